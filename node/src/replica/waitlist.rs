//! Requests that wait for this replica to apply an event.

use std::collections::{BTreeMap, BTreeSet};

use xashard_client::Error;
use xashard_client::limits::DEFAULT_LOCK_WAIT_MS;

use super::Effect;
use crate::txn::Ticket;

pub const WAITING_REQUESTS: usize = 10_000;

pub struct Waiting<T> {
    pub ticket: Ticket,
    pub event: u64,
    pub request: T,
    deadline_ms: u64,
}

pub struct Waitlist<T> {
    /// All wait equally long, so this is the order of their deadlines too.
    by_arrival: BTreeMap<u64, Waiting<T>>,
    /// Each one's event and arrival.
    by_event: BTreeSet<(u64, u64)>,
    arrivals: u64,
}

impl<T> Default for Waitlist<T> {
    fn default() -> Self {
        Self { by_arrival: BTreeMap::new(), by_event: BTreeSet::new(), arrivals: 0 }
    }
}

impl<T> Waitlist<T> {
    pub fn add(
        &mut self,
        ticket: Ticket,
        event: u64,
        request: T,
        now_ms: u64,
    ) -> Result<(), Error> {
        if self.by_arrival.len() >= WAITING_REQUESTS {
            let message =
                format!("{WAITING_REQUESTS} reads wait for a GTID already: try again later");
            return Err(Error::overloaded(message));
        }
        self.arrivals += 1;
        let deadline_ms = now_ms + DEFAULT_LOCK_WAIT_MS;
        self.by_arrival.insert(self.arrivals, Waiting { ticket, event, request, deadline_ms });
        self.by_event.insert((event, self.arrivals));
        Ok(())
    }

    pub fn has_due(&self, applied: u64) -> bool {
        self.by_event.first().is_some_and(|&(event, _)| event <= applied)
    }

    pub fn next_due(&mut self, applied: u64) -> Option<Waiting<T>> {
        if !self.has_due(applied) {
            return None;
        }
        self.by_arrival.remove(&self.by_event.pop_first()?.1)
    }

    pub fn expire(&mut self, applied: u64, now_ms: u64, effects: &mut Vec<Effect>) {
        while let Some(oldest) = self.by_arrival.first_entry()
            && oldest.get().deadline_ms <= now_ms
        {
            let (arrival, Waiting { ticket, event, .. }) = oldest.remove_entry();
            self.by_event.remove(&(event, arrival));
            let message = format!(
                "this replica is at event {applied} and has not reached {event} in time: ask again, or ask another"
            );
            effects.push(Effect::refuse(ticket, Error::unavailable(message)));
        }
    }
}
