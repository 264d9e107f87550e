//! What a replica knows of itself and of its peers.

use raft::{ProgressState, StateRole};
use xashard_client::wire::{self, MemberId, PreparedSummary, Role, Status};

use super::Replica;
use super::work::{Gauges, RoutingState};
use crate::format::Member;

const REACHABLE_MS: u64 = 1_000;
/// Under load a healthy replica is always a few groups behind.
const UP_TO_DATE_EVENTS: u64 = 5_000;

impl Replica {
    pub fn routing_state(&self) -> RoutingState {
        let ledger = &self.state.ledger;
        let role = match self.role() {
            Role::Primary if self.switchover.is_some() => Role::Replica,
            role => role,
        };
        let primary =
            self.primary_seat().filter(|seat| seat.id != self.id() || role == Role::Primary);
        RoutingState {
            uid: ledger.lineage.uid().cloned(),
            role,
            primary_url: primary.map(|seat| seat.url.clone()),
            ready: self.is_ready(),
            directory: ledger.directory.clone(),
        }
    }

    pub fn status(&self) -> Status {
        let (ledger, raft) = (&self.state.ledger, &self.raft.raft);
        let (mut prepared, mut prepared_external) =
            (PreparedSummary::default(), PreparedSummary::default());
        for logged in ledger.branches.values().filter(|logged| logged.forced.is_none()) {
            let summary =
                if logged.prepared.home.is_some() { &mut prepared } else { &mut prepared_external };
            summary.count += 1;
            summary.oldest_age_ms = summary
                .oldest_age_ms
                .max(self.now.wall_ms.saturating_sub(logged.prepared.prepared_ms));
            summary.newest_event = summary.newest_event.max(logged.event);
        }
        Status {
            shard: self.shard.clone(),
            uid: ledger.lineage.uid().map(ToString::to_string),
            id: self.id(),
            name: self.config.name.clone(),
            role: self.role(),
            term: raft.term,
            primary: self.primary_seat().map(|seat| seat.name.clone()),
            ready: self.is_ready(),
            applied: ledger.applied,
            last_event: raft.raft_log.last_index(),
            last_term: raft.raft_log.last_term(),
            first_retained: self.raft.store().history.first_retained(),
            checkpoint: self.checkpoints.last,
            members: ledger.membership.members.iter().map(|seat| self.member(seat)).collect(),
            heuristic_branches: ledger.branches.len() - prepared.count - prepared_external.count,
            prepared,
            prepared_external,
            open_branches: self.primary.as_ref().map_or(0, |primary| primary.open_branches()),
            lock_waiters: self.primary.as_ref().map_or(0, |primary| primary.lock_waiters()),
            disk_low: self.spare_bytes() < 0,
            directory: wire::Directory::from((*ledger.directory).clone()).digest(),
            started_ms: self.started_ms,
            version: env!("CARGO_PKG_VERSION").into(),
        }
    }

    pub fn gauges(&self) -> Gauges {
        let segments = self.raft.store().history.segments.len() as u64;
        Gauges {
            binlog_bytes: segments * self.config.segment_bytes,
            spare_bytes: self.spare_bytes(),
            checkpoint: self.checkpoints.last,
            term: self.raft.raft.term,
        }
    }

    fn role(&self) -> Role {
        match self.state.ledger.membership.member(self.id()) {
            _ if self.primary.is_some() => Role::Primary,
            _ if self.state.ledger.lineage.uid().is_none() => Role::Blank,
            Some(Member { voter: true, .. }) => Role::Replica,
            _ => Role::Learner,
        }
    }

    fn primary_seat(&self) -> Option<&Member> {
        let leader = MemberId(self.raft.raft.leader_id);
        self.state
            .ledger
            .membership
            .member(leader)
            .filter(|_| leader != self.id() || self.primary.is_some())
    }

    fn is_ready(&self) -> bool {
        matches!(self.role(), Role::Primary | Role::Replica)
            && self.primary_seat().is_some()
            && self.state.ledger.membership.forming == 0
            && self.state.ledger.applied + UP_TO_DATE_EVENTS >= self.primary_commit
    }

    fn member(&self, seat: &Member) -> wire::Member {
        let role = match seat.voter {
            true if self.primary_seat() == Some(seat) => Role::Primary,
            true => Role::Replica,
            false => Role::Learner,
        };
        let reachable = self.primary.is_some().then(|| self.is_reachable(seat.id.0));
        wire::Member {
            id: seat.id,
            name: seat.name.clone(),
            url: seat.url.clone(),
            role,
            lag: self.lag(seat.id),
            reachable,
        }
    }

    pub(super) fn is_reachable(&self, member: u64) -> bool {
        member == self.id().0
            || self
                .heard_ms
                .get(&member)
                .is_some_and(|heard_ms| self.now.steady_ms - heard_ms < REACHABLE_MS)
    }

    pub(super) fn lag(&self, member: MemberId) -> Option<u64> {
        let raft = &self.raft.raft;
        let progress = raft.prs().get(member.0).filter(|_| raft.state == StateRole::Leader)?;
        Some(raft.raft_log.committed.saturating_sub(progress.matched))
    }

    pub(super) fn is_up_to_date(&self, member: MemberId) -> bool {
        let is_streaming = self.raft.raft.prs().get(member.0).is_some_and(|progress| {
            progress.state == ProgressState::Replicate
                || (progress.matched > 0 && self.lag(member) == Some(0))
        });
        is_streaming
            && self.is_reachable(member.0)
            && self.lag(member).is_some_and(|lag| lag <= UP_TO_DATE_EVENTS)
    }
}
