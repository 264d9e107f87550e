//! Slows the clock of elections while a branch of very many keys is about.
//!
//! An event is applied in one turn, so that nobody sees half of it. With most of a million keys
//! that turn can take a second, first on the primary and then on the others. Each side knows that
//! it is coming, and so does not take the other's silence for a failure.

use crate::format::{Ledger, Logged};
use crate::store::Changed;

const MANY_KEYS: usize = 150_000;
/// The least that an event of so many keys takes. A replica knows no more until it applies one.
const MANY_KEYS_BYTES: usize = MANY_KEYS * 8;
const AFTERWARDS_MS: u64 = 4_000;
const SLOWER_BY: u32 = 4;

#[derive(Default)]
pub struct Patience {
    large_prepared: usize,
    until_ms: u64,
    ticks: u32,
}

impl Patience {
    pub fn of(ledger: &Ledger) -> Self {
        let large_prepared = ledger.branches.values().filter(|logged| is_large(logged)).count();
        Self { large_prepared, ..Self::default() }
    }

    pub fn note_received(&mut self, event_bytes: usize, now_ms: u64) {
        if event_bytes >= MANY_KEYS_BYTES {
            self.until_ms = now_ms + AFTERWARDS_MS;
        }
    }

    pub fn follow(&mut self, changed: &Changed, now_ms: u64) {
        match changed {
            Changed::Prepared(logged) if is_large(logged) => self.large_prepared += 1,
            Changed::Finished(logged, _) if is_large(logged) => self.large_prepared -= 1,
            Changed::CommittedInOnePhase(writes) if writes.len() >= MANY_KEYS => {}
            _ => return,
        }
        self.until_ms = now_ms + AFTERWARDS_MS;
    }

    /// Whether this tick counts for consensus.
    pub fn tick(&mut self, now_ms: u64) -> bool {
        self.ticks = (self.ticks + 1) % SLOWER_BY;
        self.ticks == 0 || (self.large_prepared == 0 && now_ms >= self.until_ms)
    }
}

fn is_large(Logged { prepared, .. }: &Logged) -> bool {
    prepared.writes.len() + prepared.other_locks.len() >= MANY_KEYS
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::format::{Outcome, Prepared};

    fn branch(keys: usize) -> Logged {
        let (xid, writes) = ("x".parse().unwrap(), vec![Default::default(); keys]);
        let prepared = Prepared { xid, home: None, prepared_ms: 0, writes, other_locks: vec![] };
        Logged { event: 1, prepared: Arc::new(prepared), forced: None }
    }

    fn counted_of_twenty(patience: &mut Patience, now_ms: u64) -> usize {
        (0..20).filter(|_| patience.tick(now_ms)).count()
    }

    #[test]
    fn elections_are_slower_only_from_a_large_prepare_until_shortly_after_its_end() {
        let mut patience = Patience::default();
        patience.follow(&Changed::Prepared(branch(MANY_KEYS - 1)), 0);
        assert_eq!(counted_of_twenty(&mut patience, 0), 20);
        patience.follow(&Changed::Prepared(branch(MANY_KEYS)), 0);
        assert_eq!(counted_of_twenty(&mut patience, 60_000), 5);
        patience.follow(&Changed::Finished(branch(MANY_KEYS), Outcome::Committed), 60_000);
        assert_eq!(counted_of_twenty(&mut patience, 61_000), 5);
        assert_eq!(counted_of_twenty(&mut patience, 60_000 + AFTERWARDS_MS), 20);
    }
}
