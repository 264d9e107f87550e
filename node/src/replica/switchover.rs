//! Handing the primary's role to another voter without failing a write.
//!
//! The primary stops taking requests, lets those in the log finish, and only then tells its successor.

use xashard_client::wire::{Answer, MemberId};
use xashard_client::{Code, Error};

use super::Effect;
use crate::consensus::{Consensus, Health};
use crate::format::Membership;
use crate::txn::Ticket;

const SWITCHOVER_MS: u64 = 2_500;

pub struct Switchover {
    ticket: Option<Ticket>,
    to: MemberId,
    /// No other successor will do.
    is_named: bool,
    is_told: bool,
    deadline_ms: u64,
}

impl Switchover {
    /// To the voter of that name, or else to the best.
    pub fn requested(
        ticket: Ticket,
        name: Option<&str>,
        membership: &Membership,
        consensus: &Consensus,
        now_ms: u64,
    ) -> Result<Self, Error> {
        let voters = membership.voters().filter(|voter| name.is_none_or(|name| voter.name == name));
        let others: Vec<MemberId> =
            voters.map(|voter| voter.id).filter(|&id| id != consensus.id()).collect();
        match (Self::to_best_of(&others, consensus, now_ms), name) {
            (Some(best), _) => Ok(Self { ticket: Some(ticket), is_named: name.is_some(), ..best }),
            (None, _) if !others.is_empty() => {
                Err(Error::unavailable("no successor is reachable and up to date yet: try again"))
            }
            (None, Some(name)) => Err(Error::new(
                Code::NotFound,
                format!("no voter is named {name:?}: see /v1/status"),
            )),
            (None, None) => {
                Err(Error::new(Code::Protocol, "the primary is the only voter: add replicas first"))
            }
        }
    }

    /// `None` if none of them is up to date.
    pub fn to_best_of(among: &[MemberId], consensus: &Consensus, now_ms: u64) -> Option<Self> {
        let able = among.iter().copied().filter(|&id| consensus.health(id) == Health::UpToDate);
        let to = able.min_by_key(|&id| consensus.lag(id))?;
        tracing::info!(%to, "handing the primary's role over");
        let deadline_ms = now_ms + SWITCHOVER_MS;
        Some(Self { ticket: None, to, is_named: false, is_told: false, deadline_ms })
    }

    /// True once it has ended, well or badly. `is_drained` says that the primary owes no answer.
    pub fn advance(
        &mut self,
        consensus: &mut Consensus,
        is_drained: bool,
        now_ms: u64,
        effects: &mut Vec<Effect>,
    ) -> bool {
        let failure = match consensus.standing().leader.filter(|&id| id != consensus.id()) {
            Some(leader) if leader == self.to || !self.is_named => None,
            Some(_) => Some("another voter than the one named has taken the role"),
            None if now_ms >= self.deadline_ms => {
                consensus.cancel_hand_over();
                Some("the role has not moved in time")
            }
            None => {
                if is_drained && !self.is_told {
                    self.is_told = true;
                    consensus.hand_over(self.to);
                }
                return false;
            }
        };
        let answer = match failure.map(|what| format!("{what}: see /v1/status, and try again")) {
            None => Ok(Answer::default().into()),
            Some(message) if self.is_told => Err(Error::outcome_unknown(message).into()),
            Some(message) => Err(Error::unavailable(message).into()),
        };
        effects.extend(self.ticket.map(|ticket| Effect::Answer(ticket, answer)));
        true
    }
}
