//! The table against a model that looks at every claim, and its work at two sizes.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::iter;

use super::Acquired::{Deadlock, Granted, Waiting};
use super::*;
use crate::format::Mode::{Exclusive, Peek, Shared};

thread_local! {
    pub static STEPS: Cell<u64> = const { Cell::new(0) };
}

fn key(key: &str, mode: Mode) -> Vec<Lock> {
    vec![Lock::key(key.to_owned().into(), mode)]
}

fn range(start: &str, end: &str, mode: Mode) -> Vec<Lock> {
    vec![Lock::range(start.to_owned().into()..end.to_owned().into(), mode)]
}

fn granted(locks: &mut LockTable) -> Vec<Owner> {
    iter::from_fn(|| locks.next_granted()).collect()
}

fn prepare_with_home(locks: &mut LockTable, owner: Owner, name: &str) {
    assert_eq!(locks.acquire(owner, key(name, Exclusive), false), Granted);
    locks.await_home(owner);
}

#[test]
fn a_reader_queues_behind_a_waiting_writer() {
    let mut locks = LockTable::default();
    assert_eq!(locks.acquire(1, key("k", Shared), false), Granted);
    assert_eq!(locks.acquire(2, key("k", Exclusive), false), Waiting);
    assert_eq!(locks.acquire(3, key("k", Shared), false), Waiting);
    locks.release(1);
    assert_eq!(granted(&mut locks), [2]);
    locks.release(2);
    assert_eq!(granted(&mut locks), [3]);
}

#[test]
fn a_range_keeps_writers_out_of_it_and_nowhere_else() {
    let mut locks = LockTable::default();
    assert_eq!(locks.acquire(1, range("b", "d", Shared), false), Granted);
    let asked = [(2, "a"), (3, "b"), (4, "c"), (5, "d")]
        .map(|(owner, k)| locks.acquire(owner, key(k, Exclusive), false));
    assert_eq!(asked, [Granted, Waiting, Waiting, Granted]);
}

#[test]
fn an_upgrade_jumps_the_queue_but_two_upgrades_deadlock() {
    let mut locks = LockTable::default();
    locks.acquire(1, key("k", Shared), false);
    locks.acquire(2, key("k", Shared), false);
    assert_eq!(locks.acquire(3, key("k", Exclusive), false), Waiting);
    assert_eq!(locks.acquire(1, key("k", Exclusive), false), Waiting);
    assert_eq!(locks.acquire(2, key("k", Exclusive), false), Deadlock);
    locks.release(2);
    assert_eq!(granted(&mut locks), [1]);
}

#[test]
fn a_plain_read_waits_only_for_a_branch_that_awaits_its_home() {
    let mut locks = LockTable::default();
    locks.acquire(1, key("k", Exclusive), false);
    assert_eq!(locks.acquire(2, key("k", Peek), false), Granted);
    locks.release(2);
    locks.await_home(1);
    assert_eq!(locks.acquire(3, key("k", Peek), false), Waiting);
}

#[test]
fn a_plain_scan_holds_writers_back_only_while_it_is_overtaken_and_nothing_lingers() {
    let mut locks = LockTable::default();
    prepare_with_home(&mut locks, 1, "a");
    assert_eq!(locks.acquire(2, range("a", "z", Peek), false), Waiting);
    prepare_with_home(&mut locks, 3, "b");
    locks.release(1);
    assert_eq!(granted(&mut locks), [0; 0]);

    assert_eq!(locks.acquire(4, key("c", Exclusive), false), Waiting);
    assert!(locks.linger(3));
    assert_eq!(granted(&mut locks), [4]);
    prepare_with_home(&mut locks, 5, "d");
    locks.release(5);
    locks.release(3);
    assert_eq!(granted(&mut locks), [2]);
}

#[test]
fn a_waiter_names_every_lingering_branch_in_its_way_once() {
    let mut locks = LockTable::default();
    for (owner, name) in [(1, "a"), (2, "b"), (3, "z")] {
        prepare_with_home(&mut locks, owner, name);
        assert!(!locks.linger(owner));
    }
    for waiter in [4, 5] {
        locks.acquire(waiter, range("a", "c", Shared), false);
    }
    assert_eq!(Vec::from_iter(iter::from_fn(|| locks.next_contended())), [1, 2]);
}

/// What each owner holds and wants, and nothing else.
#[derive(Default)]
struct Model {
    held: BTreeMap<Owner, Vec<Lock>>,
    awaiting_home: BTreeSet<Owner>,
    /// In turn.
    waiting: Vec<(Owner, Vec<Lock>)>,
}

fn conflict(some: &[Lock], others: &[Lock]) -> bool {
    let pair = |a: &Lock, b: &Lock| a.overlaps(b) && a.mode.max(b.mode) == Exclusive;
    some.iter().any(|a| others.iter().any(|b| pair(a, b)))
}

impl Model {
    fn holders_in_the_way(&self, owner: Owner, wanted: &[Lock]) -> Vec<Owner> {
        let minds = |holder: &Owner| wanted[0].mode != Peek || self.awaiting_home.contains(holder);
        let in_the_way = self.held.iter().filter(|(_, held)| conflict(held, wanted));
        in_the_way.map(|(holder, _)| *holder).filter(|it| *it != owner && minds(it)).collect()
    }

    fn wants(&self, owner: Owner) -> Option<&[Lock]> {
        self.waiting.iter().find(|(waiter, _)| *waiter == owner).map(|(_, locks)| &locks[..])
    }

    fn is_deadlocked(&self, owner: Owner) -> bool {
        let (mut seen, mut frontier) = (BTreeSet::new(), vec![owner]);
        while let Some(waiter) = frontier.pop() {
            let holders = self.wants(waiter).map(|wanted| self.holders_in_the_way(waiter, wanted));
            frontier.extend(holders.into_iter().flatten().filter(|holder| seen.insert(*holder)));
        }
        seen.contains(&owner)
    }

    fn has_waiter_ahead(&self, owner: Owner, reads_count: bool) -> bool {
        let wanted = self.wants(owner).unwrap();
        let mut ahead = self.waiting.iter().take_while(|(waiter, _)| *waiter != owner);
        wanted[0].mode != Peek
            && ahead
                .any(|(_, locks)| (reads_count || locks[0].mode != Peek) && conflict(locks, wanted))
    }

    fn grant(&mut self, owner: Owner) {
        let wanted = self.wants(owner).unwrap().to_vec();
        assert_eq!(self.holders_in_the_way(owner, &wanted), [0; 0], "two owners conflict");
        let may_jump = self.held.contains_key(&owner);
        assert!(may_jump || !self.has_waiter_ahead(owner, false), "it was served out of turn");
        self.waiting.retain(|(waiter, _)| *waiter != owner);
        if wanted[0].mode != Peek {
            self.held.entry(owner).or_default().extend(wanted);
        }
    }

    fn release(&mut self, owner: Owner) {
        self.held.remove(&owner);
        self.awaiting_home.remove(&owner);
        self.waiting.retain(|(waiter, _)| *waiter != owner);
    }
}

fn any_locks(random: &mut fastrand::Rng, may_peek: bool) -> Vec<Lock> {
    let peeks = may_peek && random.u8(..6) == 0;
    let locks = (0..if peeks { 1 } else { random.usize(1..4) }).flat_map(|_| {
        let start = random.u8(b'a'..b'm');
        let [first, past] = [start, start + random.u8(1..6)].map(|it| char::from(it).to_string());
        let mode = if peeks { Peek } else { [Shared, Exclusive][random.usize(..2)] };
        if random.u8(..4) == 0 { range(&first, &past, mode) } else { key(&first, mode) }
    });
    locks.collect()
}

#[test]
fn the_table_grants_waits_and_finds_deadlocks_as_a_naive_model_does() {
    let mut deadlocks = 0;
    for seed in 0..150 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut locks, mut model) = (LockTable::default(), Model::default());
        let owners = random.u64(3..30);
        for _ in 0..200 {
            let owner = random.u64(1..=owners);
            let (waits, holds) = (model.wants(owner).is_some(), model.held.contains_key(&owner));
            let is_prepared = model.awaiting_home.contains(&owner);
            let mut ends = random.u8(..5) == 0;
            match random.u8(..8) {
                _ if ends || waits => {}
                _ if is_prepared => {
                    let mut waiting = model.waiting.iter();
                    let is_wanted = waiting.any(|(_, it)| conflict(it, &model.held[&owner]));
                    assert_eq!(locks.linger(owner), is_wanted, "seed {seed}");
                }
                0 if holds => {
                    locks.await_home(owner);
                    model.awaiting_home.insert(owner);
                }
                _ => {
                    let wanted = any_locks(&mut random, !holds);
                    model.waiting.push((owner, wanted.clone()));
                    let acquired = locks.acquire(owner, wanted, false);
                    ends = model.is_deadlocked(owner);
                    assert_eq!(acquired == Deadlock, ends, "seed {seed}");
                    deadlocks += usize::from(ends);
                    if acquired == Granted {
                        model.grant(owner);
                    }
                }
            }
            if ends {
                locks.release(owner);
                model.release(owner);
            }
            granted(&mut locks).into_iter().for_each(|owner| model.grant(owner));
            for (waiter, wanted) in &model.waiting {
                let is_blocked = !model.holders_in_the_way(*waiter, wanted).is_empty();
                // A read that begins to hold writers back may have come after them.
                let reads = model.waiting.iter().filter(|(_, it)| it[0].mode == Peek);
                let is_queued = model.has_waiter_ahead(*waiter, true) || reads.count() > 0;
                assert!(is_blocked || is_queued, "seed {seed}: {waiter} waits for nothing");
            }
        }
        // With no more requests, all get through.
        while let Some(&owner) = model.held.keys().find(|owner| model.wants(**owner).is_none()) {
            locks.release(owner);
            model.release(owner);
            granted(&mut locks).into_iter().for_each(|owner| model.grant(owner));
        }
        assert!(model.waiting.is_empty(), "seed {seed}: a deadlock was missed");
        assert_eq!((locks.waiter_count(), locks.range_count()), (0, 0));
    }
    assert!(deadlocks > 100, "{deadlocks}");
}

/// A logarithm's growth is allowed for; anything quadratic takes a hundred times the steps.
#[track_caller]
fn assert_scales(load: impl Fn(&mut LockTable, u64)) {
    let [few, many] = [1_000, 10_000].map(|count| {
        STEPS.set(0);
        let mut locks = LockTable::default();
        load(&mut locks, count);
        STEPS.get()
    });
    assert!(many <= 17 * few, "{few} steps, and {many} at ten times the load");
}

fn own(owner: Owner) -> String {
    format!("own-{owner:05}")
}

/// Releases `holder`, and each waiter as it is granted.
fn drain(locks: &mut LockTable, holder: Owner) {
    locks.release(holder);
    while let Some(owner) = locks.next_granted() {
        locks.release(owner);
    }
    assert_eq!(locks.waiter_count(), 0);
}

#[test]
fn branches_that_all_want_one_key_cost_steps_in_proportion() {
    for each_is_waited_for in [false, true] {
        assert_scales(|locks, count| {
            locks.acquire(0, key("hot", Exclusive), false);
            for owner in 1..=count {
                locks.acquire(owner, key(&own(owner), Exclusive), false);
                if each_is_waited_for {
                    locks.acquire(count + owner, key(&own(owner), Exclusive), false);
                }
                assert_eq!(locks.acquire(owner, key("hot", Exclusive), false), Waiting);
            }
            drain(locks, 0);
        });
    }
}

#[test]
fn each_holder_of_a_hot_key_can_wait_again_without_walking_its_queue() {
    assert_scales(|locks, count| {
        (1..=count).for_each(|owner| _ = locks.acquire(owner, key("hot", Exclusive), false));
        for owner in 1..=count {
            locks.acquire(0, key("other", Exclusive), false);
            assert_eq!(locks.acquire(owner, key("other", Exclusive), false), Waiting);
            locks.release(0);
            locks.release(owner);
            granted(locks);
        }
    });
}

#[test]
fn waiters_that_give_up_cost_steps_in_proportion() {
    for in_turn in [true, false] {
        assert_scales(|locks, count| {
            let mode = |owner: Owner| if owner.is_multiple_of(3) { Exclusive } else { Shared };
            (0..=count).for_each(|owner| _ = locks.acquire(owner, key("hot", mode(owner)), false));
            for at in 1..=count {
                locks.release(if in_turn { at } else { count + 1 - at });
                assert_eq!(granted(locks), [0; 0]);
            }
        });
    }
}

#[test]
fn range_locks_cost_nothing_to_those_they_do_not_conflict_with() {
    assert_scales(|locks, count| {
        for owner in 1..=count {
            locks.acquire(owner, range(&own(owner), &(own(owner) + "a"), Shared), false);
            locks.acquire(owner, range("shared", "shared~", Shared), false);
        }
        for owner in 1..=count {
            let locks_wanted = [key(&(own(owner) + "b"), Exclusive), key("shared-1", Shared)];
            assert_eq!(locks.acquire(0, locks_wanted.concat(), false), Granted);
            assert_eq!(locks.acquire(count + 1, range("a", "z", Peek), false), Granted);
        }
        (0..=count).for_each(|owner| locks.release(owner));
    });
}

#[test]
fn scans_behind_many_writers_cost_steps_in_proportion_whichever_end_lets_go_first() {
    for ascending in [true, false] {
        assert_scales(|locks, count| {
            (1..=count).for_each(|it| _ = locks.acquire(it, key(&own(it), Exclusive), false));
            (1..=count)
                .for_each(|it| _ = locks.acquire(count + it, range("a", "z", Shared), false));
            for at in 1..count {
                locks.release(if ascending { at } else { count + 1 - at });
                assert_eq!(granted(locks), [0; 0]);
            }
            drain(locks, if ascending { count } else { 1 });
        });
    }
}

#[test]
fn a_large_request_passes_its_own_locks_and_many_holders_once() {
    assert_scales(|locks, count| {
        (1..=count).for_each(|it| _ = locks.acquire(it, key(&own(it), Exclusive), false));
        locks.acquire(0, (1..=count).flat_map(|it| key(&own(it), Exclusive)).collect(), false);
        for owner in 1..=count {
            locks.release(owner);
            granted(locks);
        }
        let scans = (1..=count).flat_map(|it| range(&own(it), "z", Shared));
        assert_eq!(locks.acquire(0, scans.collect(), false), Granted);
    });
}

#[test]
fn many_cycles_that_only_the_queues_order_makes_are_broken_in_proportion() {
    assert_scales(|locks, count| {
        let (scanner, wants_both) = (0, count + 1);
        locks.acquire(scanner, key("a", Exclusive), false);
        locks.acquire(wants_both, [key("a", Exclusive), key("b", Exclusive)].concat(), false);
        for owner in 1..=count {
            locks.acquire(owner, key(&own(owner), Exclusive), false);
            assert_eq!(locks.acquire(owner, key("b", Shared), false), Waiting);
        }
        assert_eq!(locks.acquire(scanner, range("own", "own~", Shared), false), Waiting);
        assert_eq!(granted(locks).len() as u64, count);
    });
}
