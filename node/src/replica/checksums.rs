//! Checksums of the whole state at a given event, worked out beside the core.

use std::collections::BTreeMap;

use anyhow::Result;
use xashard_client::wire::Checksum;
use xashard_client::{Code, Error};

use super::effect::{Completed, Effect};
use super::waitlist::{WAITING_REQUESTS, Waitlist};
use crate::store::{State, snapshot};
use crate::txn::Ticket;

/// Each takes a thread and holds a copy of the state.
const RUNNING_CHECKSUMS: usize = 2;

#[derive(Default)]
pub struct Checksums {
    waiting: Waitlist<()>,
    /// By event. All who ask for one event share one job.
    running: BTreeMap<u64, Vec<Ticket>>,
}

impl Checksums {
    pub fn request(&mut self, ticket: Ticket, event: u64, now_ms: u64) -> Result<(), Error> {
        self.waiting.add(ticket, event, (), now_ms)
    }

    /// Call it after each request and each event: a checksum is of that very state.
    pub fn start_due(&mut self, state: &State, effects: &mut Vec<Effect>) {
        let applied = state.ledger.applied;
        while let Some(due) = self.waiting.next_due(applied) {
            if let Err(error) = self.start(due.ticket, due.event, state, effects) {
                effects.push(Effect::refuse(due.ticket, error));
            }
        }
    }

    fn start(
        &mut self,
        ticket: Ticket,
        event: u64,
        state: &State,
        effects: &mut Vec<Effect>,
    ) -> Result<(), Error> {
        let (applied, jobs) = (state.ledger.applied, self.running.len());
        match self.running.get_mut(&event) {
            Some(tickets) if tickets.len() < WAITING_REQUESTS => tickets.push(ticket),
            None if event < applied => {
                let message = format!(
                    "this replica is at event {applied}, past {event}: ask for a later one"
                );
                return Err(Error::new(Code::Protocol, message));
            }
            None if jobs < RUNNING_CHECKSUMS => {
                self.running.insert(event, vec![ticket]);
                let state = state.clone();
                effects.push(Effect::job(move |_| {
                    Ok(Completed::Checksum(event, snapshot::checksum(&state)))
                }));
            }
            _ => return Err(Error::overloaded("other checksums are under way: try again later")),
        }
        Ok(())
    }

    /// A failure is the requests', not the replica's.
    pub fn done(&mut self, event: u64, checksum: Result<Checksum>, effects: &mut Vec<Effect>) {
        for ticket in self.running.remove(&event).unwrap_or_default() {
            effects.push(match &checksum {
                Ok(checksum) => Effect::Answer(ticket, Ok(checksum.clone().into())),
                Err(cause) => Effect::refuse(ticket, Error::unavailable(format!("{cause:#}"))),
            });
        }
    }

    pub fn expire(&mut self, state: &State, now_ms: u64, effects: &mut Vec<Effect>) {
        self.waiting.expire(state.ledger.applied, now_ms, effects);
    }
}
