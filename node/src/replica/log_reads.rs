//! Reads of the binlog for clients, made beside the core, a few at a time.

use std::collections::VecDeque;

use anyhow::Result;
use xashard_client::Error;
use xashard_client::limits::{DEFAULT_SCAN_ROWS, SCAN_ROWS};
use xashard_client::wire::{EventList, Reply};

use super::effect::{Completed, Effect};
use crate::format::Ledger;
use crate::store::binlog::History;
use crate::store::disk::Disk;
use crate::txn::Ticket;

/// Each takes a thread, and holds a frame and its answer in memory.
const RUNNING_READS: usize = 4;
const WAITING_READS: usize = 256;

/// A failure is the request's, not the replica's.
pub type Read = Box<dyn FnOnce(&dyn Disk) -> Result<Reply> + Send>;

#[derive(Default)]
pub struct LogReads {
    /// Each with the term in which this replica must still be the primary to answer it, if any.
    waiting: VecDeque<(Ticket, Option<u64>, Read)>,
    running: usize,
}

impl LogReads {
    pub fn check_room(&self) -> Result<(), Error> {
        if self.waiting.len() < WAITING_READS {
            return Ok(());
        }
        Err(Error::overloaded(format!(
            "{WAITING_READS} reads of the binlog wait already: try again later"
        )))
    }

    pub fn add(&mut self, ticket: Ticket, term: Option<u64>, read: Read) {
        self.waiting.push_back((ticket, term, read));
    }

    pub fn start_due(&mut self, effects: &mut Vec<Effect>) {
        while self.running < RUNNING_READS
            && let Some((ticket, term, read)) = self.waiting.pop_front()
        {
            self.running += 1;
            effects.push(Effect::job(move |disk| {
                let answer = read(disk).map_err(|cause| Error::unavailable(format!("{cause:#}")));
                Ok(Completed::LogRead(ticket, term, Box::new(answer)))
            }));
        }
    }

    pub fn done(&mut self) {
        self.running -= 1;
    }
}

/// For `GET /v1/binlog`.
pub fn listing(
    from: Option<u64>,
    limit: Option<usize>,
    history: &History,
    ledger: &Ledger,
) -> Read {
    let (history, lineage, applied) = (history.clone(), ledger.lineage.clone(), ledger.applied);
    let from = from.unwrap_or_default().max(history.first_retained());
    let limit = limit.unwrap_or(DEFAULT_SCAN_ROWS).min(SCAN_ROWS);
    let to = applied.min(from.saturating_add(limit as u64 - 1));
    Box::new(move |disk| {
        let mut events = Vec::new();
        history.read(disk, from, to, |record| {
            events.push(record.summary(&lineage)?);
            Ok(true)
        })?;
        Ok(EventList { events, more: to < applied }.into())
    })
}
