//! What a primary writes beside an event, from level 2 on, for those who read the log later.
//! Applying the event needs none of it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Prepared, Record};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    /// The primary's wall clock, since 1970. It may be wrong, and may go back.
    pub wall_us: u64,
    /// A reader has just asked for this event. Every replica keeps it a while, since any may be
    /// the next primary.
    pub read_from: Option<u64>,
    /// With a `Finish`, which names only an XID.
    pub ended: Option<Ended>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ended {
    /// The event that prepared the branch.
    pub prepare: u64,
    pub home: Option<String>,
    /// For a commit so late that the prepare may be purged.
    pub restated: Option<Arc<Prepared>>,
}

/// Committed events, as a primary gives them to the feed and the archive.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LogPage {
    pub uid: String,
    /// The event that was asked for. There are no records unless it is among those kept.
    pub from: u64,
    pub first_retained: u64,
    /// All that was acknowledged before the request is up to this event.
    pub last: u64,
    /// After `last` the shard had no table, slot or branch of its own.
    pub is_vacant: bool,
    pub wall_us: u64,
    pub records: Vec<Record>,
}

impl LogPage {
    pub fn reaches_end(&self) -> bool {
        self.from.saturating_add(self.records.len() as u64) > self.last
    }
}

/// What the log tells of the branches that were prepared at some moment.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FoundBranches {
    /// Each by the event that prepared it: the one asked for, if it was among them, and some others.
    pub prepared: Vec<(u64, Arc<Prepared>)>,
    /// The log no longer tells of the one asked for.
    pub is_lost: bool,
}
