//! When to call an election: after a silence, at once when the primary's connection closes, or
//! when the primary's disk hangs.

use std::ops::Range;

use raft::{INVALID_ID, StateRole};

use super::Node;

/// A silence of 1 to 1.5 seconds starts an election.
pub const ELECTION_TICKS: Range<usize> = 20..30;
/// A disk that takes 3 seconds over one sync is taken to hang.
pub const HUNG_TICKS: usize = 60;
/// How far apart the voters stand for election after a closed connection, so as not to split the vote.
const STAGGER_TICKS: usize = 3;

pub struct Elections {
    /// Raft's own timeouts are drawn from no seed, so a simulation would not replay.
    random: fastrand::Rng,
    timeout_ticks: Option<usize>,
    early_in_ticks: Option<usize>,
    /// The last event on this replica's disk, at the last tick.
    synced: u64,
    /// For how long it has stayed the last, with later ones committed.
    stuck_ticks: usize,
}

impl Elections {
    pub fn new(seed: u64) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        Self { random, timeout_ticks: None, early_in_ticks: None, synced: 0, stuck_ticks: 0 }
    }

    pub fn peer_closed(&mut self, node: &mut Node, member: u64) {
        let raft = &mut node.raft;
        if raft.state == StateRole::Follower && raft.leader_id == member {
            // With no leader it grants pre-votes. A primary that the others still hear keeps its role.
            raft.become_follower(raft.term, INVALID_ID);
            let voters = raft.prs().conf().to_conf_state().voters;
            let ahead = voters.iter().filter(|&&id| id != member && id < raft.id).count();
            self.early_in_ticks = Some(1 + STAGGER_TICKS * ahead);
        }
    }

    pub fn tick(&mut self, node: &mut Node, is_all_synced: bool) {
        let is_alone = node.raft.prs().is_singleton() && node.raft.promotable();
        // A lone voter wins at once, and Raft requires that a new leader's log is all on disk.
        if is_alone && node.raft.state != StateRole::Leader && (!is_all_synced || node.has_ready())
        {
            return;
        }
        let raft = &mut node.raft;
        let timeout = self.timeout_ticks.filter(|_| raft.election_elapsed > 0);
        let timeout = timeout.unwrap_or_else(|| self.random.usize(ELECTION_TICKS));
        self.timeout_ticks = Some(timeout);
        raft.set_randomized_election_timeout(timeout);
        raft.tick();

        let is_leaderless = raft.leader_id == INVALID_ID && raft.state != StateRole::Candidate;
        let early = self.early_in_ticks.filter(|_| is_leaderless);
        self.early_in_ticks = early.map(|ticks| ticks - 1).filter(|&ticks| ticks > 0);
        if (early == Some(1) || is_alone) && is_leaderless && raft.promotable() {
            // It fails only for a replica that may not stand.
            node.campaign().ok();
        }
        self.step_down_if_disk_hangs(node);
    }

    /// The primary answers only what it has synced, yet its heartbeats would keep the role here.
    fn step_down_if_disk_hangs(&mut self, node: &mut Node) {
        let raft = &mut node.raft;
        let synced = raft.raft_log.persisted;
        let is_stuck = synced == self.synced && raft.raft_log.committed > synced;
        self.synced = synced;
        self.stuck_ticks = if is_stuck { self.stuck_ticks + 1 } else { 0 };
        if raft.state == StateRole::Leader && self.stuck_ticks >= HUNG_TICKS {
            tracing::warn!(synced, "giving up the primary's role: check why the disk hangs");
            raft.become_follower(raft.term, INVALID_ID);
        }
    }
}
