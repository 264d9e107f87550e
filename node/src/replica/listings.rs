//! Listings of the binlog, read beside the core, a few at a time.

use std::collections::VecDeque;

use anyhow::Result;
use xashard_client::Error;
use xashard_client::limits::{DEFAULT_SCAN_ROWS, SCAN_ROWS};
use xashard_client::wire::{EventList, Reply};

use super::effect::{Completed, Effect};
use crate::format::Ledger;
use crate::store::binlog::History;
use crate::txn::Ticket;

/// Each takes a thread and holds a segment in memory.
const RUNNING_LISTINGS: usize = 2;
const WAITING_LISTINGS: usize = 256;

#[derive(Default)]
pub struct Listings {
    /// Each with its first event and its limit.
    waiting: VecDeque<(Ticket, u64, usize)>,
    running: usize,
}

impl Listings {
    pub fn request(
        &mut self,
        ticket: Ticket,
        from: Option<u64>,
        limit: Option<usize>,
    ) -> Result<(), Error> {
        if self.waiting.len() >= WAITING_LISTINGS {
            return Err(Error::overloaded(format!(
                "{WAITING_LISTINGS} listings of the binlog wait already: try again later"
            )));
        }
        let limit = limit.unwrap_or(DEFAULT_SCAN_ROWS).min(SCAN_ROWS);
        self.waiting.push_back((ticket, from.unwrap_or_default(), limit));
        Ok(())
    }

    pub fn start_due(&mut self, history: &History, ledger: &Ledger, effects: &mut Vec<Effect>) {
        while self.running < RUNNING_LISTINGS
            && let Some((ticket, from, limit)) = self.waiting.pop_front()
        {
            self.running += 1;
            let (history, lineage, applied) =
                (history.clone(), ledger.lineage.clone(), ledger.applied);
            let from = from.max(history.first_retained());
            let to = applied.min(from.saturating_add(limit as u64 - 1));
            effects.push(Effect::job(move |disk| {
                let mut events = Vec::new();
                let read = history.read(disk, from, to, |record| {
                    events.push(record.summary(&lineage)?);
                    Ok(true)
                });
                let list = read.map(|()| EventList { events, more: to < applied });
                Ok(Completed::Listing(ticket, list))
            }));
        }
    }

    /// A failure is the request's, not the replica's.
    pub fn done(&mut self, list: Result<EventList>) -> Result<Reply, Error> {
        self.running -= 1;
        list.map(Reply::from).map_err(|cause| Error::unavailable(format!("{cause:#}")))
    }
}
