//! Who sent a request, and on what conditions.

use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use xashard_client::SHARD_HEADER;
use xashard_client::wire::{Extras, Request};

use crate::txn::{At, Conditions, Tags};

/// Marks a request that a replica has forwarded. It goes no further, so there are no loops.
pub const FORWARDED_HEADER: &str = "xashard-forwarded";

#[derive(Clone)]
pub struct Requester {
    pub conditions: Conditions,
    pub sender: Sender,
    /// The shard that `?shard=` names. A request that names one goes to no other.
    pub named_shard: Option<String>,
    /// The same, if that is another.
    pub other_shard: Option<String>,
    /// The `Authorization` of a limited token, to forward with.
    pub limited_token: Option<HeaderValue>,
}

impl Requester {
    /// What must go with `request` if it is sent on.
    pub fn extras(&self, request: &Request) -> Extras {
        let Conditions { precondition, keyed, scans, snapshot, .. } = &self.conditions;
        let mut extras = Extras::from(scans.clone());
        extras.idempotency_key = keyed.as_ref().map(|keyed| keyed.key.clone());
        extras.snapshot = snapshot.and_then(At::taken).map(|id| id.to_string());
        extras.shard = self.named_shard.clone();
        // A read's precondition is judged on its answer.
        if let Some(wanted) = precondition.as_ref().filter(|_| !request.only_reads()) {
            extras.if_match = wanted.if_match.as_ref().map(Tags::header);
            extras.if_none_match = wanted.if_none_match.as_ref().map(Tags::header);
        }
        extras
    }
}

/// The node's own request.
impl From<Conditions> for Requester {
    fn from(conditions: Conditions) -> Self {
        Self {
            conditions,
            sender: Sender::Program,
            named_shard: None,
            other_shard: None,
            limited_token: None,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Sender {
    /// May know no other replica, and may not retry.
    Program,
    /// Names the shard it means, and tries the other replicas by itself.
    Client,
    Replica,
}

impl Sender {
    pub fn of(headers: &HeaderMap) -> Self {
        match (headers.contains_key(FORWARDED_HEADER), headers.contains_key(SHARD_HEADER)) {
            (true, _) => Self::Replica,
            (false, true) => Self::Client,
            (false, false) => Self::Program,
        }
    }

    /// How long its request waits for a primary. A replica that is cut off must not hold up a
    /// client that could ask another.
    pub fn patience(self) -> Duration {
        match self {
            Self::Program => Duration::from_secs(3),
            Self::Client => Duration::from_millis(250),
            Self::Replica => Duration::ZERO,
        }
    }
}
