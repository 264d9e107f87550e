//! The counts and ages of prepared branches, kept up event by event so that a status walks none.

use std::collections::BTreeSet;

use xashard_client::wire::PreparedSummary;

use crate::format::{Ledger, Logged};
use crate::store::Changed;

#[derive(Default)]
pub struct PreparedTally {
    pub with_home: Tally,
    pub external: Tally,
}

#[derive(Default)]
pub struct Tally {
    events: BTreeSet<u64>,
    /// When each was prepared, and by which event. Primaries' clocks differ, so the order does too.
    times: BTreeSet<(u64, u64)>,
}

impl PreparedTally {
    pub fn of(ledger: &Ledger) -> Self {
        let mut tally = Self::default();
        ledger.branches.values().for_each(|logged| tally.add(logged));
        tally
    }

    pub fn follow(&mut self, changed: &Changed) {
        match changed {
            Changed::Prepared(logged) => self.add(logged),
            Changed::Finished(logged, _) => self.remove(logged),
            _ => {}
        }
    }

    fn add(&mut self, logged: &Logged) {
        if logged.forced.is_none() {
            let tally = self.of_kind(logged);
            tally.events.insert(logged.event);
            tally.times.insert((logged.prepared.prepared_ms, logged.event));
        }
    }

    fn remove(&mut self, logged: &Logged) {
        let tally = self.of_kind(logged);
        tally.events.remove(&logged.event);
        tally.times.remove(&(logged.prepared.prepared_ms, logged.event));
    }

    fn of_kind(&mut self, logged: &Logged) -> &mut Tally {
        if logged.prepared.home.is_some() { &mut self.with_home } else { &mut self.external }
    }
}

impl Tally {
    pub fn summary(&self, wall_ms: u64) -> PreparedSummary {
        PreparedSummary {
            count: self.events.len(),
            oldest_age_ms: self.times.first().map_or(0, |(ms, _)| wall_ms.saturating_sub(*ms)),
            newest_event: self.events.last().copied().unwrap_or(0),
        }
    }
}
