//! Handing the primary's role to another voter without failing a write.
//!
//! The primary stops taking requests, lets those in the log finish, and only then asks Raft to transfer.

use raft::{INVALID_ID, StateRole};
use xashard_client::wire::{Answer, MemberId};
use xashard_client::{Code, Error};

use super::Replica;
use super::work::Work;
use crate::txn::Ticket;

const SWITCHOVER_MS: u64 = 2_500;

pub struct Switchover {
    ticket: Option<Ticket>,
    /// `None` once Raft has been asked.
    to: Option<MemberId>,
    deadline_ms: u64,
}

impl Replica {
    pub(super) fn switch_over(&mut self, ticket: Ticket, name: Option<&str>) {
        if name == Some(&self.config.name) {
            return self.work.push(Work::Answer(ticket, Ok(Answer::default().into())));
        }
        let voters = self
            .state
            .ledger
            .membership
            .voters()
            .filter(|seat| name.is_none_or(|name| seat.name == name));
        let others: Vec<MemberId> =
            voters.map(|seat| seat.id).filter(|&id| id != self.id()).collect();
        let error = match (self.best_successor(&others), name) {
            (Some(to), _) => return self.begin_switchover(Some(ticket), to),
            (None, _) if !others.is_empty() => {
                Error::unavailable("no successor is reachable and up to date yet: try again")
            }
            (None, Some(name)) => {
                Error::new(Code::NotFound, format!("no voter is named {name:?}: see /v1/status"))
            }
            (None, None) => {
                Error::new(Code::Protocol, "the primary is the only voter: add replicas first")
            }
        };
        self.refuse(ticket, error);
    }

    pub(super) fn best_successor(&self, among: &[MemberId]) -> Option<MemberId> {
        among.iter().copied().filter(|&id| self.is_up_to_date(id)).min_by_key(|&id| self.lag(id))
    }

    pub(super) fn begin_switchover(&mut self, ticket: Option<Ticket>, to: MemberId) {
        tracing::info!(%to, "handing the primary's role over");
        self.switchover = Some(Switchover {
            ticket,
            to: Some(to),
            deadline_ms: self.now.steady_ms + SWITCHOVER_MS,
        });
    }

    pub(super) fn continue_switchover(&mut self) {
        let Some(switchover) = &mut self.switchover else { return };
        let raft = &mut self.raft.raft;
        let answer = if raft.state == StateRole::Follower && raft.leader_id != INVALID_ID {
            Ok(Answer::default().into())
        } else if self.now.steady_ms >= switchover.deadline_ms {
            raft.abort_leader_transfer();
            Err(Error::outcome_unknown(
                "the role has not moved in time: see /v1/status, and try again",
            )
            .into())
        } else {
            let is_drained = self.primary.as_ref().is_some_and(|primary| primary.is_drained());
            if let Some(to) = switchover.to.take_if(|_| is_drained) {
                self.raft.transfer_leader(to.0);
            }
            return;
        };
        self.work.extend(switchover.ticket.map(|ticket| Work::Answer(ticket, answer)));
        self.switchover = None;
    }
}
