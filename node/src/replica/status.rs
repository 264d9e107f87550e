//! What a replica says of itself and of its peers. It only reads.

use xashard_client::wire::{self, Role, Status};

use super::Replica;
use super::effect::{Gauges, RoutingState};
use crate::consensus::Health;
use crate::format::{Ledger, Member};

pub fn routing_state(replica: &Replica) -> RoutingState {
    let ledger = &replica.state.ledger;
    let role = match role(replica) {
        Role::Primary if replica.switchover.is_some() => Role::Replica,
        role => role,
    };
    let primary = primary(replica).filter(|it| it.id != replica.id() || role == Role::Primary);
    RoutingState {
        uid: ledger.lineage.uid().cloned(),
        role,
        primary_url: primary.map(|member| member.url.clone()),
        member_url: ledger.membership.member(replica.id()).map(|member| member.url.clone()),
        ready: is_ready(replica),
        may_be_copy: replica.may_be_copy,
        directory: ledger.directory.clone(),
        level: ledger.level(),
        layout: ledger.layout().clone(),
    }
}

pub fn status(replica: &Replica) -> Status {
    let (ledger, standing) = (&replica.state.ledger, replica.consensus.standing());
    let prepared = replica.prepared.with_home.summary(replica.now.wall_ms());
    let prepared_external = replica.prepared.external.summary(replica.now.wall_ms());
    let transactions = replica.transactions.as_ref();
    Status {
        shard: replica.shard.clone(),
        uid: ledger.lineage.uid().map(ToString::to_string),
        id: replica.id(),
        name: replica.config.name.clone(),
        role: role(replica),
        term: standing.term,
        primary: primary(replica).map(|member| member.name.clone()),
        ready: is_ready(replica),
        applied: ledger.applied,
        last_event: standing.last_event,
        last_term: standing.last_term,
        first_retained: replica.consensus.history().first_retained(),
        checkpoint: replica.checkpoints.last(),
        members: ledger.membership.members.iter().map(|it| describe(replica, it)).collect(),
        heuristic_branches: ledger.branches.len() - prepared.count - prepared_external.count,
        prepared,
        prepared_external,
        open_branches: transactions.map_or(0, |it| it.open_branches()),
        lock_waiters: transactions.map_or(0, |it| it.lock_waiters()),
        disk_low: replica.spare_bytes() < 0,
        directory: replica.directory_digest.clone(),
        started_ms: replica.started_ms,
        version: env!("CARGO_PKG_VERSION").into(),
    }
}

pub fn directory_digest(ledger: &Ledger) -> String {
    wire::Directory::from((*ledger.directory).clone()).digest()
}

pub fn gauges(replica: &Replica) -> Gauges {
    let segments = replica.consensus.history().segments.len() as u64;
    Gauges {
        binlog_bytes: segments * replica.config.segment_bytes,
        spare_bytes: replica.spare_bytes(),
        checkpoint: replica.checkpoints.last(),
        term: replica.consensus.standing().term,
    }
}

fn role(replica: &Replica) -> Role {
    let ledger = &replica.state.ledger;
    match ledger.membership.member(replica.id()) {
        _ if replica.transactions.is_some() => Role::Primary,
        _ if ledger.lineage.uid().is_none() => Role::Blank,
        Some(Member { voter: true, .. }) => Role::Replica,
        _ => Role::Learner,
    }
}

/// A leader is not yet the primary while it applies earlier terms.
fn primary(replica: &Replica) -> Option<&Member> {
    let leader = replica.consensus.standing().leader?;
    let member = replica.state.ledger.membership.member(leader);
    member.filter(|_| leader != replica.id() || replica.transactions.is_some())
}

fn is_ready(replica: &Replica) -> bool {
    matches!(role(replica), Role::Primary | Role::Replica)
        && primary(replica).is_some()
        && replica.state.ledger.membership.forming == 0
        && !replica.consensus.standing().is_far_behind
}

fn describe(replica: &Replica, member: &Member) -> wire::Member {
    let role = match member.voter {
        true if primary(replica) == Some(member) => Role::Primary,
        true => Role::Replica,
        false => Role::Learner,
    };
    let is_reachable = replica.consensus.health(member.id) != Health::Unreachable;
    wire::Member {
        id: member.id,
        name: member.name.clone(),
        url: member.url.clone(),
        role,
        lag: replica.consensus.lag(member.id),
        reachable: replica.transactions.is_some().then_some(is_reachable),
    }
}
