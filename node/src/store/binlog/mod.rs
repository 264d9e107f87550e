//! The binlog: the Raft log and the only write-ahead log, in numbered segment files.
//!
//! It is only ever appended to. Where Raft overwrites uncommitted events, the new ones are
//! appended with the old numbers, and readers let the later win.

mod append;
mod frame;
mod history;
pub mod segment;

use anyhow::Result;
pub use append::{Append, Tail, Writer};
use bytes::Bytes;
pub use frame::{Frame, Header, Place};
pub use history::History;
use serde::{Deserialize, Serialize};
use xashard_client::wire::EventSummary;

use crate::format::{Event, Lineage};

/// What Raft must not forget.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Vote {
    pub term: u64,
    pub voted_for: u64,
    /// The last event known to be on a majority.
    pub commit: u64,
}

/// An encoded event with its place in the log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub number: u64,
    pub term: u64,
    pub event: Bytes,
    /// For an event that changes who votes: the same change in Raft's words. Otherwise empty.
    pub raft_change: Bytes,
}

impl Record {
    pub fn summary(&self, lineage: &Lineage) -> Result<EventSummary> {
        let event = Event::decode(&self.event)?;
        Ok(EventSummary {
            gtid: lineage.gtid(self.number),
            term: self.term,
            kind: event.kind().into(),
            xid: event.xid().cloned(),
            detail: event.detail(),
        })
    }
}
