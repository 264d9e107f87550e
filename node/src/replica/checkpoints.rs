//! When to checkpoint, what to purge, and how much room is left.

use std::mem;

use raft::StateRole;
use xashard_client::limits;
use xashard_client::wire::Answer;

use super::Replica;
use super::work::{Completed, Work};
use crate::store::Checkpoint;
use crate::store::engine::Engines;
use crate::txn::{ROW_OVERHEAD_BYTES, Ticket, disk_cost};

/// How many more segments are kept for a replica that is catching up, before it is cloned again.
const CATCH_UP_SEGMENTS: usize = 64;
/// What an event takes in the binlog beyond its own bytes.
const RECORD_BYTES: u64 = 8;

pub struct Checkpoints {
    /// The event of the last one finished.
    pub last: u64,
    /// The event of the one being written, and who waits for it.
    running: Option<(u64, Vec<Ticket>)>,
    requested: Vec<Ticket>,
    bytes_since: u64,
    free_bytes: i64,
}

impl Checkpoints {
    pub fn new(last: u64) -> Self {
        Self { last, running: None, requested: Vec::new(), bytes_since: 0, free_bytes: i64::MAX }
    }

    pub fn request(&mut self, ticket: Ticket) {
        self.requested.push(ticket);
    }

    pub fn note_applied(&mut self, bytes: usize) {
        self.bytes_since += bytes as u64 + RECORD_BYTES;
        self.free_bytes -= bytes as i64;
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// For a log that starts afresh at `last`.
    pub fn restarted(self, last: u64) -> Self {
        Self { last, bytes_since: 0, ..self }
    }
}

impl Replica {
    /// How much of the disk is free. Tell it every few ticks.
    pub fn set_free_bytes(&mut self, free_bytes: u64) {
        self.checkpoints.free_bytes = free_bytes.try_into().unwrap_or(i64::MAX);
    }

    /// What is free beyond the reserve, once all that was accepted has reached the engines.
    pub(super) fn spare_bytes(&self) -> i64 {
        let unfinished = self.primary.as_ref().map_or(0, |primary| primary.unfinished_bytes());
        // The next request counts too: it may be small, and yet change a row in every page.
        let more_rows = unfinished / ROW_OVERHEAD_BYTES + limits::OPS;
        self.room_after_checkpoint(more_rows)
            - self.config.reserve_bytes as i64
            - disk_cost(unfinished)
    }

    fn room_after_checkpoint(&self, more_rows: usize) -> i64 {
        self.checkpoints.free_bytes - self.state.rows.checkpoint_disk_bytes(more_rows) as i64
    }

    /// No more events are taken while this holds, which bounds memory when the engines fall behind.
    pub(super) fn memtable_is_full(&self) -> bool {
        self.checkpoints.is_running()
            && self.state.rows.active_bytes() >= self.config.memtable_bytes
    }

    /// The first event that a reachable member still lacks, as far as the leader knows.
    pub(super) fn needed_by_replicas(&self) -> Option<u64> {
        let raft = &self.raft.raft;
        let reachable = raft
            .prs()
            .iter()
            .filter(|(id, _)| raft.state == StateRole::Leader && self.is_reachable(**id));
        reachable
            .map(|(_, progress)| match progress.state {
                raft::ProgressState::Snapshot => progress.pending_snapshot + 1,
                raft::ProgressState::Probe => progress.next_idx.max(1),
                raft::ProgressState::Replicate => progress.matched + 1,
            })
            .min()
    }

    pub(super) fn continue_checkpoints(&mut self) {
        if self.checkpoints.is_running() || self.restarting.is_some() {
            return;
        }
        let Checkpoints { requested, bytes_since, last, .. } = &self.checkpoints;
        let history = &self.raft.store().history;
        let active_bytes = self.state.rows.active_bytes();
        let segment = history.position_of(self.state.ledger.applied + 1);
        let frees_room = segment > 0 || active_bytes > self.config.memtable_bytes / 16;
        let is_due = !requested.is_empty()
            || active_bytes >= self.config.memtable_bytes
            || *bytes_since >= self.config.segment_bytes
            || segment > history.position_of(last + 1) + 1
            || (frees_room && self.spare_bytes() < 0 && self.room_after_checkpoint(0) > 0);
        if is_due {
            self.start_checkpoint();
        }
    }

    fn start_checkpoint(&mut self) {
        let applied = self.state.ledger.applied;
        let purged = self.segments_to_purge();
        let log = self.raft.mut_store();
        log.history.purge(purged);
        log.first = log.first.max(log.history.first_retained());

        let (shard, history, ledger) =
            (self.shard.clone(), log.history.clone(), self.state.ledger.clone());
        let flush = self.state.rows.freeze(applied);
        self.checkpoints.running = Some((applied, mem::take(&mut self.checkpoints.requested)));
        self.checkpoints.bytes_since = 0;
        self.work.push(Work::job(move |disk| {
            let engines = flush()?;
            Checkpoint::new(shard, history, ledger, &engines).write(disk)?;
            Ok(Completed::Checkpoint(engines))
        }));
    }

    /// Prepared branches keep no segment: the checkpoint holds them.
    fn segments_to_purge(&self) -> usize {
        let history = &self.raft.store().history;
        let behind_checkpoint = history.position_of(self.state.ledger.applied + 1);
        if self.spare_bytes() < 0 {
            return behind_checkpoint;
        }
        let unretained = behind_checkpoint.saturating_sub(self.config.retain_segments);
        let unneeded =
            self.needed_by_replicas().map_or(unretained, |needed| history.position_of(needed));
        unneeded.clamp(unretained.saturating_sub(CATCH_UP_SEGMENTS), unretained)
    }

    pub(super) fn checkpointed(&mut self, engines: Engines) {
        self.state.rows.thaw(engines);
        let (event, tickets) =
            self.checkpoints.running.take().expect("only a checkpoint that was started ends");
        self.checkpoints.last = event;
        let answer =
            Answer { gtid: Some(self.state.ledger.lineage.gtid(event)), ..Answer::default() };
        self.work.extend(
            tickets.into_iter().map(|ticket| Work::Answer(ticket, Ok(answer.clone().into()))),
        );
    }
}
