//! When to checkpoint, and who waits for one.

use std::mem;

use xashard_client::Error;
use xashard_client::wire::Answer;

use super::effect::{Completed, Config, Effect};
use crate::format::Level;
use crate::store::binlog::History;
use crate::store::engine::Engines;
use crate::store::{Checkpoint, State};
use crate::txn::Ticket;

/// What an event takes in the binlog beyond its own bytes.
const RECORD_BYTES: u64 = 8;
const WAITING_REQUESTS: usize = 1_024;

pub struct Checkpoints {
    /// The event of the last one finished.
    last: u64,
    /// The event of the one being written, and who waits for it.
    running: Option<(u64, Vec<Ticket>)>,
    requested: Vec<Ticket>,
    bytes_since: u64,
}

impl Checkpoints {
    pub fn new(last: u64) -> Self {
        Self { last, running: None, requested: Vec::new(), bytes_since: 0 }
    }

    pub fn last(&self) -> u64 {
        self.last
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// All who ask during one checkpoint share the next.
    pub fn request(&mut self, ticket: Ticket) -> Result<(), Error> {
        if self.requested.len() >= WAITING_REQUESTS {
            return Err(Error::overloaded(format!(
                "{WAITING_REQUESTS} requests wait for a checkpoint already: try again later"
            )));
        }
        self.requested.push(ticket);
        Ok(())
    }

    pub fn note_applied(&mut self, bytes: usize) {
        self.bytes_since += bytes as u64 + RECORD_BYTES;
    }

    /// For a log that starts afresh at `last`.
    pub fn reset(&mut self, last: u64) {
        (self.last, self.bytes_since) = (last, 0);
    }

    /// `wants_room` says that the disk is short of space, though not of that for a checkpoint.
    pub fn is_due(
        &self,
        state: &State,
        history: &History,
        config: &Config,
        wants_room: bool,
    ) -> bool {
        let active_bytes = state.rows.active_bytes();
        let segment = history.position_of(state.ledger.applied + 1);
        let frees_room =
            segment > 0 || active_bytes > config.memtable_bytes / 16 || state.rows.has_new_drops();
        !self.requested.is_empty()
            || state.rows.has_dropped_rows()
            || active_bytes >= config.memtable_bytes
            || self.bytes_since >= config.segment_bytes
            || segment > history.position_of(self.last + 1) + 1
            || (frees_room && wants_room)
    }

    pub fn start(
        &mut self,
        shard: String,
        history: History,
        level: Level,
        state: &mut State,
    ) -> Effect {
        let ledger = state.ledger.clone();
        let flush = state.rows.freeze(ledger.applied);
        self.running = Some((ledger.applied, mem::take(&mut self.requested)));
        self.bytes_since = 0;
        Effect::job(move |disk| {
            let engines = flush()?;
            Checkpoint { level, ..Checkpoint::new(shard, history, ledger, &engines) }
                .write(disk)?;
            Ok(Completed::Checkpoint(engines))
        })
    }

    pub fn done(&mut self, engines: Engines, state: &mut State, effects: &mut Vec<Effect>) {
        state.rows.thaw(engines);
        let (event, tickets) =
            self.running.take().expect("only a checkpoint that was started ends");
        self.last = event;
        let answer = Answer { gtid: Some(state.ledger.lineage.gtid(event)), ..Answer::default() };
        let answer = |ticket| Effect::Answer(ticket, Ok(answer.clone().into()));
        effects.extend(tickets.into_iter().map(answer));
    }
}
