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
pub use frame::Place;
use xashard_client::wire::EventSummary;

use crate::format::{Event, Lineage};
pub use crate::format::{Frame, Header, History, Record, Vote};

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
