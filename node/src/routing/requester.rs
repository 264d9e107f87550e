//! Who sent a request, and on what conditions.

use std::time::Duration;

use http::HeaderMap;
use xashard_client::SHARD_HEADER;

use crate::txn::Conditions;

/// Marks a request that a replica has forwarded. It goes no further, so there are no loops.
pub const FORWARDED_HEADER: &str = "xashard-forwarded";

pub struct Requester {
    pub conditions: Conditions,
    pub sender: Sender,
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
