//! What one replica says of itself and of its binlog.

use std::fmt;
use std::num::NonZeroU64;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::text::as_text;
use crate::{Error, Gtid, Xid};

/// Random, and kept with a replica's data: a new volume is a new member.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct MemberId(pub u64);

impl fmt::Display for MemberId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

impl FromStr for MemberId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let id = u64::from_str_radix(text, 16).ok().and_then(NonZeroU64::new);
        id.map(|id| Self(id.get()))
            .ok_or_else(|| Error::invalid("a member id is 16 hex digits: see /v1/status"))
    }
}

as_text!(MemberId, "9b1de3a47c20f568");

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Primary,
    Replica,
    Learner,
    Blank,
}

impl fmt::Display for Role {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub shard: String,
    /// `null` on a blank replica.
    pub uid: Option<String>,
    pub id: MemberId,
    pub name: String,
    pub role: Role,
    pub term: u64,
    /// The name of the primary that this replica follows.
    pub primary: Option<String>,
    /// Whether it is a voting member that knows a primary and has applied what it knows is committed.
    pub ready: bool,
    /// The last event applied.
    pub applied: u64,
    /// The last event in the binlog, committed or not, and its term. The highest
    /// (`last_term`, `last_event`) marks the most advanced replica.
    pub last_event: u64,
    pub last_term: u64,
    pub first_retained: u64,
    /// The event up to which the engines are durable.
    pub checkpoint: u64,
    pub members: Vec<Member>,
    /// Prepared branches that have a home.
    pub prepared: PreparedSummary,
    /// Prepared branches of outside transaction managers.
    pub prepared_external: PreparedSummary,
    pub heuristic_branches: usize,
    pub open_branches: usize,
    pub lock_waiters: usize,
    /// Whether the disk is so full that new writes are refused.
    pub disk_low: bool,
    /// The digest of the directory of shards.
    pub directory: String,
    /// Changes each time the process starts.
    pub started_ms: u64,
    pub version: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct PreparedSummary {
    pub count: usize,
    pub oldest_age_ms: u64,
    /// The event that prepared the newest.
    pub newest_event: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Member {
    pub id: MemberId,
    pub name: String,
    pub url: String,
    pub role: Role,
    /// How many events it lacks. Only the primary knows.
    pub lag: Option<u64>,
    /// Whether it was heard from lately. Only the primary knows.
    pub reachable: Option<bool>,
}

/// Committed events, in order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct EventList {
    pub events: Vec<EventSummary>,
    pub more: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct EventSummary {
    pub gtid: Gtid,
    pub term: u64,
    /// Such as `prepare`, `commit`, `rollback`, `commit_one_phase` or `decision`.
    pub kind: String,
    pub xid: Option<Xid>,
    /// A few words on the rest. Never a value.
    pub detail: String,
}
