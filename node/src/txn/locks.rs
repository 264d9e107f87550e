//! Strict two-phase locking on keys and ranges.
//!
//! A request gets all its locks at once or waits holding none of them, so one-request transactions
//! cannot deadlock. Requests are served in turn, except that one may jump the queue when only the
//! queue's order would make a deadlock.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use bytes::Bytes;
use foldhash::fast::FixedState;

use crate::format::{Lock, Mode};

pub type Owner = u64;

/// The turn of a claim that is granted. It comes before every waiting one.
const HELD: u64 = 0;

#[derive(Clone, Copy)]
struct Claim {
    owner: Owner,
    mode: Mode,
    turn: u64,
}

#[derive(Default)]
struct Holder {
    locks: Vec<Lock>,
    awaits_home: bool,
}

struct Wait {
    locks: Vec<Lock>,
    /// It waits for conflicting claims with an earlier turn than this.
    behind: u64,
    /// One of those. The wait is looked at again when that owner lets go.
    blocked_by: Owner,
}

#[derive(Debug, PartialEq)]
pub enum Acquired {
    Granted,
    Waiting,
    /// The owner stays queued until it is released.
    Deadlock,
}

#[derive(Default)]
pub struct Locks {
    keys: BTreeMap<Bytes, Vec<Claim>>,
    ranges: Vec<(Lock, Claim)>,
    holders: HashMap<Owner, Holder, FixedState>,
    waits: BTreeMap<Owner, Wait>,
    granted: VecDeque<Owner>,
    turns: u64,
}

impl Locks {
    /// With `urgent`, it waits for holders but not for its turn.
    pub fn acquire(&mut self, owner: Owner, mut locks: Vec<Lock>, urgent: bool) -> Acquired {
        locks.sort_unstable_by(|a, b| (&a.start, &a.end, b.mode).cmp(&(&b.start, &b.end, a.mode)));
        locks.dedup_by(|weaker, kept| (&weaker.start, &weaker.end) == (&kept.start, &kept.end));
        let holds_some = !self.held(owner).is_empty();
        if holds_some {
            locks.retain(|lock| !self.holds(owner, lock));
        }
        self.turns += 1;
        let behind = if urgent { HELD + 1 } else { self.turns };
        let Some(blocked_by) = self.last_blocker(owner, &locks, behind) else {
            self.hold(owner, locks);
            return Acquired::Granted;
        };
        self.claim(owner, &locks, self.turns);
        self.waits.insert(owner, Wait { locks, behind, blocked_by });
        // Last in the queue and holding nothing, it is waited for by nobody.
        if holds_some && self.is_deadlocked(owner) { Acquired::Deadlock } else { Acquired::Waiting }
    }

    /// Grants locks without asking: they were granted before, by an earlier primary.
    pub fn hold(&mut self, owner: Owner, mut locks: Vec<Lock>) {
        self.claim(owner, &locks, HELD);
        match &mut self.holders.entry(owner).or_default().locks {
            held if held.is_empty() => *held = locks,
            held => held.append(&mut locks),
        }
    }

    /// From now on plain reads wait for the owner's exclusive locks.
    pub fn await_home(&mut self, owner: Owner) {
        self.holders.entry(owner).or_default().awaits_home = true;
    }

    /// Frees all that the owner holds and waits for.
    pub fn release(&mut self, owner: Owner) {
        let held = self.holders.remove(&owner).map(|holder| holder.locks);
        let wanted = self.waits.remove(&owner).map(|wait| wait.locks);
        for locks in [held, wanted].into_iter().flatten() {
            self.unclaim(&locks, |claim| claim.owner == owner);
        }
        let woken = self.waits.iter().filter(|(_, wait)| wait.blocked_by == owner);
        for waiter in woken.map(|(&waiter, _)| waiter).collect::<Vec<_>>() {
            self.reconsider(waiter);
        }
    }

    /// An owner whose wait has ended.
    pub fn next_granted(&mut self) -> Option<Owner> {
        self.granted.pop_front()
    }

    pub fn held(&self, owner: Owner) -> &[Lock] {
        self.holders.get(&owner).map_or(&[], |holder| &holder.locks)
    }

    pub fn range_count(&self) -> usize {
        self.ranges.len()
    }

    pub fn waiter_count(&self) -> usize {
        self.waits.len()
    }

    /// Each lock that keeps `waiter` waiting, with an owner that it waits for and whether that owner holds it yet.
    pub fn obstacles(&self, waiter: Owner) -> impl Iterator<Item = (&Lock, Owner, bool)> {
        self.waits.get(&waiter).into_iter().flat_map(move |wait| {
            let blockers = self.blockers(waiter, &wait.locks, wait.behind);
            blockers.map(|(lock, claim)| (lock, claim.owner, claim.turn == HELD))
        })
    }

    /// The owners that hold what `waiter` waits for, each with the lock that it wants.
    pub fn holders_in_the_way(&self, waiter: Owner) -> impl Iterator<Item = (Owner, &Lock)> {
        self.obstacles(waiter).filter(|(.., holds)| *holds).map(|(lock, holder, _)| (holder, lock))
    }

    fn holds(&self, owner: Owner, lock: &Lock) -> bool {
        let suffices = |claim: &Claim| claim.owner == owner && claim.mode >= lock.mode;
        match lock.end {
            None => self.keys.get(&lock.start).is_some_and(|claims| claims.iter().any(suffices)),
            Some(_) => self.ranges.iter().any(|(range, claim)| suffices(claim) && range == lock),
        }
    }

    fn blockers<'a>(
        &'a self,
        owner: Owner,
        locks: &'a [Lock],
        behind: u64,
    ) -> impl Iterator<Item = (&'a Lock, Claim)> {
        locks.iter().flat_map(move |lock| {
            let on_key = lock.end.is_none().then(|| self.keys.get(&lock.start)).flatten();
            let in_range = lock.end.iter().flat_map(|end| {
                self.keys.range::<Bytes, _>(&lock.start..end).map(|(_, claims)| claims)
            });
            let on_ranges = self
                .ranges
                .iter()
                .filter(|(range, _)| range.overlaps(lock))
                .map(|(_, claim)| claim);
            let claims = on_key.into_iter().chain(in_range).flatten().chain(on_ranges);
            claims
                .filter(move |claim| {
                    claim.owner != owner && claim.turn < behind && self.conflicts(lock.mode, claim)
                })
                .map(move |claim| (lock, *claim))
        })
    }

    fn conflicts(&self, wanted: Mode, claim: &Claim) -> bool {
        match wanted {
            Mode::Exclusive => true,
            Mode::Shared => claim.mode == Mode::Exclusive,
            Mode::Peek => {
                claim.mode == Mode::Exclusive
                    && self.holders.get(&claim.owner).is_some_and(|holder| holder.awaits_home)
            }
        }
    }

    /// Waiting on the latest makes a queue a chain, in which each release wakes one waiter.
    fn last_blocker(&self, owner: Owner, locks: &[Lock], behind: u64) -> Option<Owner> {
        self.blockers(owner, locks, behind)
            .max_by_key(|(_, claim)| claim.turn)
            .map(|(_, claim)| claim.owner)
    }

    fn reconsider(&mut self, waiter: Owner) {
        let Some(wait) = self.waits.remove(&waiter) else { return };
        if let Some(blocked_by) = self.last_blocker(waiter, &wait.locks, wait.behind) {
            self.waits.insert(waiter, Wait { blocked_by, ..wait });
        } else {
            self.unclaim(&wait.locks, |claim| claim.owner == waiter && claim.turn != HELD);
            self.hold(waiter, wait.locks);
            self.granted.push_back(waiter);
        }
    }

    fn is_deadlocked(&mut self, owner: Owner) -> bool {
        while let Some(cycle) = self.cycle_through(owner) {
            let Some(&(jumper, _)) = cycle.iter().find(|(_, for_holder)| !for_holder) else {
                return true;
            };
            self.waits.entry(jumper).and_modify(|wait| wait.behind = HELD + 1);
            self.reconsider(jumper);
        }
        false
    }

    /// A shortest cycle of waiters, each with whether it waits for a holder rather than for its turn.
    fn cycle_through(&self, owner: Owner) -> Option<Vec<(Owner, bool)>> {
        let mut reached_from = BTreeMap::new();
        let mut frontier = VecDeque::from([owner]);
        while !reached_from.contains_key(&owner) {
            let waiter = frontier.pop_front()?;
            let blockers: BTreeSet<_> =
                self.obstacles(waiter).map(|(_, blocker, holds)| (!holds, blocker)).collect();
            for (queued, blocker) in blockers {
                if let Entry::Vacant(unseen) = reached_from.entry(blocker) {
                    unseen.insert((waiter, !queued));
                    frontier.push_back(blocker);
                }
            }
        }
        let mut cycle = vec![reached_from[&owner]];
        while cycle[cycle.len() - 1].0 != owner {
            cycle.push(reached_from[&cycle[cycle.len() - 1].0]);
        }
        Some(cycle)
    }

    fn claim(&mut self, owner: Owner, locks: &[Lock], turn: u64) {
        for lock in locks {
            let claim = Claim { owner, mode: lock.mode, turn };
            match lock.end {
                None => self
                    .keys
                    .entry(lock.start.clone())
                    .or_insert_with(|| Vec::with_capacity(1))
                    .push(claim),
                Some(_) => self.ranges.push((lock.clone(), claim)),
            }
        }
    }

    fn unclaim(&mut self, locks: &[Lock], unwanted: impl Fn(&Claim) -> bool) {
        if locks.iter().any(|lock| lock.end.is_some()) {
            self.ranges.retain(|(_, claim)| !unwanted(claim));
        }
        for lock in locks.iter().filter(|lock| lock.end.is_none()) {
            if let Entry::Occupied(mut claims) = self.keys.entry(lock.start.clone()) {
                claims.get_mut().retain(|claim| !unwanted(claim));
                if claims.get().is_empty() {
                    claims.remove();
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Acquired::{Deadlock, Granted, Waiting};
    use super::*;
    use crate::format::Mode::{Exclusive, Peek, Shared};

    fn key(key: &'static str, mode: Mode) -> Vec<Lock> {
        vec![Lock::key(key.into(), mode)]
    }

    fn range(start: &'static str, end: &'static str) -> Vec<Lock> {
        vec![Lock::range(start.into()..end.into(), Shared)]
    }

    #[test]
    fn a_reader_queues_behind_a_waiting_writer() {
        let mut locks = Locks::default();
        assert_eq!(locks.acquire(1, key("k", Shared), false), Granted);
        assert_eq!(locks.acquire(2, key("k", Exclusive), false), Waiting);
        assert_eq!(locks.acquire(3, key("k", Shared), false), Waiting);
        locks.release(1);
        assert_eq!((locks.next_granted(), locks.next_granted()), (Some(2), None));
        locks.release(2);
        assert_eq!(locks.next_granted(), Some(3));
    }

    #[test]
    fn a_range_keeps_writers_out_of_it_and_nowhere_else() {
        let mut locks = Locks::default();
        assert_eq!(locks.acquire(1, range("b", "d"), false), Granted);
        let asked = [(2, "a"), (3, "b"), (4, "c"), (5, "d")]
            .map(|(owner, k)| locks.acquire(owner, key(k, Exclusive), false));
        assert_eq!(asked, [Granted, Waiting, Waiting, Granted]);
    }

    #[test]
    fn an_upgrade_jumps_the_queue_but_two_upgrades_deadlock() {
        let mut locks = Locks::default();
        locks.acquire(1, key("k", Shared), false);
        locks.acquire(2, key("k", Shared), false);
        assert_eq!(locks.acquire(3, key("k", Exclusive), false), Waiting);
        assert_eq!(locks.acquire(1, key("k", Exclusive), false), Waiting);
        assert_eq!(locks.acquire(2, key("k", Exclusive), false), Deadlock);
        locks.release(2);
        assert_eq!((locks.next_granted(), locks.next_granted()), (Some(1), None));
    }

    #[test]
    fn a_plain_read_waits_only_for_a_branch_that_awaits_its_home() {
        let mut locks = Locks::default();
        locks.acquire(1, key("k", Exclusive), false);
        assert_eq!(locks.acquire(2, key("k", Peek), false), Granted);
        locks.release(2);
        locks.await_home(1);
        assert_eq!(locks.acquire(3, key("k", Peek), false), Waiting);
    }

    /// Owners take random locks and let go when they can. All must get through, and no two may ever conflict.
    #[test]
    fn random_owners_never_conflict_and_never_hang() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut locks = Locks::default();
            let mut steps_left: BTreeMap<Owner, u32> = (1..=6).map(|owner| (owner, 4)).collect();
            while !steps_left.is_empty() {
                let running = steps_left.keys().filter(|owner| !locks.waits.contains_key(owner));
                let owner = random
                    .choice(running.copied().collect::<Vec<_>>())
                    .expect("a deadlock was missed");
                let name = ["a", "b", "c", "d"][random.usize(..4)];
                let wanted = [key(name, Shared), key(name, Exclusive), range(name, "e")]
                    [random.usize(..3)]
                .clone();
                if steps_left[&owner] == 0 || locks.acquire(owner, wanted, false) == Deadlock {
                    locks.release(owner);
                    steps_left.remove(&owner);
                }
                steps_left.entry(owner).and_modify(|steps| *steps -= 1);
                let held: Vec<_> = (1..=6)
                    .flat_map(|owner| locks.held(owner).iter().map(move |lock| (owner, lock)))
                    .collect();
                for (writer, written) in held.iter().filter(|(_, lock)| lock.mode == Exclusive) {
                    assert!(
                        held.iter().all(|(other, lock)| other == writer || !lock.overlaps(written)),
                        "seed {seed}"
                    );
                }
            }
            assert!(locks.keys.is_empty() && locks.ranges.is_empty());
        }
    }
}
