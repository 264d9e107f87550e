//! When to call an election: after a silence, at once when the primary's connection closes, or
//! when the primary's disk hangs.

use std::ops::Range;

use raft::{INVALID_ID, StateRole};
use xashard_client::wire::MemberId;

use super::Replica;

/// A silence of 1 to 1.5 seconds starts an election.
pub const ELECTION_TICKS: Range<usize> = 20..30;
/// How far apart the voters stand for election after a closed connection, so as not to split the vote.
const STAGGER_TICKS: usize = 3;
/// How long the primary may fail to sync an event that a majority has synced without it: 3 seconds.
const HUNG_TICKS: usize = 60;

#[derive(Default)]
pub struct Elections {
    /// Drawn from our own seed, so that a simulation replays.
    timeout_ticks: Option<usize>,
    early_in_ticks: Option<usize>,
    /// The last event on this replica's disk, at the last tick.
    synced: u64,
    /// For how long it has stayed the last, with later ones committed.
    stuck_ticks: usize,
}

impl Replica {
    /// The connection on which `member` sent its messages has closed.
    pub fn peer_closed(&mut self, member: MemberId) {
        self.heard_ms.remove(&member.0);
        let raft = &mut self.raft.raft;
        if raft.state == StateRole::Follower && raft.leader_id == member.0 {
            // With no leader it grants pre-votes. A primary that the others still hear keeps its role.
            let (term, own) = (raft.term, raft.id);
            raft.become_follower(term, INVALID_ID);
            let ahead = self
                .state
                .ledger
                .membership
                .voters()
                .filter(|seat| seat.id != member && seat.id.0 < own);
            self.elections.early_in_ticks = Some(1 + STAGGER_TICKS * ahead.count());
        }
    }

    pub(super) fn tick_raft(&mut self) {
        let is_leader = self.raft.raft.state == StateRole::Leader;
        let is_alone = self.state.ledger.membership.voters().map(|seat| seat.id).eq([self.id()]);
        // A lone voter wins at once, and Raft requires that a new leader's log is all on disk.
        if is_alone && !is_leader && (!self.pipeline.is_idle() || self.raft.has_ready()) {
            return;
        }
        let raft = &mut self.raft.raft;
        let timeout = self.elections.timeout_ticks.filter(|_| raft.election_elapsed > 0);
        let timeout = timeout.unwrap_or_else(|| self.random.usize(ELECTION_TICKS));
        self.elections.timeout_ticks = Some(timeout);
        raft.set_randomized_election_timeout(timeout);
        raft.tick();

        let is_leaderless = raft.leader_id == INVALID_ID && raft.state != StateRole::Candidate;
        let early = self.elections.early_in_ticks.filter(|_| is_leaderless);
        self.elections.early_in_ticks = early.map(|ticks| ticks - 1).filter(|&ticks| ticks > 0);
        if (early == Some(1) || is_alone) && is_leaderless && raft.promotable() {
            // It fails only for a replica that may not stand.
            self.raft.campaign().ok();
        }
        self.step_down_if_disk_hangs();
        self.notice_lost_role();

        // Record what is committed, so that a restart applies it without waiting for a primary.
        if self.pipeline.is_idle() && self.pipeline.tail.vote != self.vote() {
            self.pipeline.write(std::iter::empty());
        }
        let unneeded = self.needed_by_replicas().map_or(u64::MAX, |needed| needed - 1);
        self.raft.mut_store().trim(unneeded);
    }

    /// The primary answers only what it has synced, yet its heartbeats would keep the role here.
    fn step_down_if_disk_hangs(&mut self) {
        let raft = &mut self.raft.raft;
        let (elections, synced) = (&mut self.elections, raft.raft_log.persisted);
        let is_stuck = synced == elections.synced && raft.raft_log.committed > synced;
        elections.synced = synced;
        elections.stuck_ticks = if is_stuck { elections.stuck_ticks + 1 } else { 0 };
        if raft.state == StateRole::Leader && elections.stuck_ticks >= HUNG_TICKS {
            tracing::warn!(synced, "giving up the primary's role: check why the disk hangs");
            raft.become_follower(raft.term, INVALID_ID);
        }
    }
}
