//! Who holds which locks, by owner and by key.

use std::collections::{BTreeSet, HashMap};
use std::mem;
use std::ops::ControlFlow;

use bytes::Bytes;
use foldhash::fast::FixedState;

use super::intervals::{Claim, Intervals, Search};
use super::{Owner, conflicting_modes, count_step};
use crate::format::{Lock, Mode};

/// A branch can hold most of a million keys. Looking each up would take longer than an election's
/// timeout, so one with so many, and a fair share of all, is moved in one pass over the index.
const MANY_KEYS: usize = if cfg!(test) { 3 } else { 20_000 };
const STEPS_PER_LOOKUP: usize = 8;

/// What waiters must know of a holder. Each has an index of its own, so that a search for one
/// kind of holder never walks the others.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Standing {
    /// Not prepared, or prepared for an outside manager.
    #[default]
    Plain,
    /// Prepared a moment ago, with a home.
    AwaitsHome,
    /// Prepared with a home for longer than a commit takes.
    Lingers,
    /// It lingers, and someone has waited for it.
    Contended,
}

impl Standing {
    pub const ALL: [Self; 4] = [Self::Contended, Self::Lingers, Self::AwaitsHome, Self::Plain];
}

#[derive(Default)]
pub struct Holders {
    by_owner: HashMap<Owner, (Standing, Vec<Lock>), FixedState>,
    /// By standing, and then by mode.
    indexes: [[Index; 3]; 4],
    ranges: usize,
}

/// Most locks are on keys, for which an ordered set is several times quicker.
#[derive(Default)]
struct Index {
    keys: BTreeSet<(Bytes, Owner)>,
    ranges: Intervals,
}

impl Holders {
    /// Sorting all keys at once is several times quicker than adding each.
    pub fn of(all: impl Iterator<Item = (Owner, Standing, Vec<Lock>)>) -> Self {
        let mut holders = Self::default();
        let mut keys: [[Vec<(Bytes, Owner)>; 3]; 4] = Default::default();
        for (owner, standing, locks) in all {
            for lock in &locks {
                let (standing, mode) = (standing as usize, lock.mode as usize);
                if lock.end.is_none() {
                    keys[standing][mode].push((lock.start.clone(), owner));
                } else {
                    holders.indexes[standing][mode].ranges.insert(held(lock, owner));
                    holders.ranges += 1;
                }
            }
            holders.by_owner.insert(owner, (standing, locks));
        }
        for (index, keys) in holders.indexes.iter_mut().flatten().zip(keys.into_iter().flatten()) {
            index.keys = BTreeSet::from_iter(keys);
        }
        holders
    }

    pub fn locks(&self, owner: Owner) -> &[Lock] {
        self.by_owner.get(&owner).map_or(&[], |(_, locks)| locks)
    }

    pub fn range_count(&self) -> usize {
        self.ranges
    }

    /// Whether an owner that is not prepared has this very lock, or a stronger one.
    pub fn has(&self, owner: Owner, lock: &Lock) -> bool {
        let strong_enough = &self.indexes[Standing::Plain as usize][lock.mode as usize..];
        strong_enough.iter().any(|index| match lock.end {
            None => index.keys.contains(&(lock.start.clone(), owner)),
            Some(_) => index.ranges.contains(&held(lock, owner)),
        })
    }

    pub fn add(&mut self, owner: Owner, mut locks: Vec<Lock>) {
        let (standing, held_locks) = self.by_owner.entry(owner).or_default();
        for lock in &locks {
            count_step();
            let index = &mut self.indexes[*standing as usize][lock.mode as usize];
            if lock.end.is_none() {
                index.keys.insert((lock.start.clone(), owner));
            } else {
                index.ranges.insert(held(lock, owner));
                self.ranges += 1;
            }
        }
        if held_locks.is_empty() { *held_locks = locks } else { held_locks.append(&mut locks) }
    }

    pub fn remove(&mut self, owner: Owner) {
        if let Some((standing, locks)) = self.by_owner.remove(&owner) {
            self.ranges -= locks.iter().filter(|lock| lock.end.is_some()).count();
            transfer(&mut self.indexes[standing as usize], None, owner, &locks);
        }
    }

    pub fn set_standing(&mut self, owner: Owner, standing: Standing) {
        if let Some((present, locks)) = self.by_owner.get_mut(&owner)
            && let Ok([from, to]) =
                self.indexes.get_disjoint_mut([*present as usize, standing as usize])
        {
            *present = standing;
            transfer(from, Some(to), owner, locks);
        }
    }

    /// One holder of these standings that conflicts with the lock.
    pub fn find(&self, standings: &[Standing], search: &Search<'_>) -> Option<Owner> {
        self.visit(standings, search, &mut ControlFlow::Break).break_value()
    }

    /// The holder of each lock that conflicts with the one searched for.
    pub fn visit<B>(
        &self,
        standings: &[Standing],
        search: &Search<'_>,
        each: &mut impl FnMut(Owner) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        for &standing in standings {
            for &mode in conflicting_modes(search.lock.mode) {
                let index = &self.indexes[standing as usize][mode as usize];
                index.visit_keys(search, each)?;
                index.ranges.visit(search, &mut |claim| each(claim.owner))?;
            }
        }
        ControlFlow::Continue(())
    }
}

impl Index {
    fn visit_keys<B>(
        &self,
        search: &Search<'_>,
        each: &mut impl FnMut(Owner) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        if self.keys.is_empty() {
            return ControlFlow::Continue(());
        }
        let Lock { start, end, .. } = search.lock;
        let end = end.clone().map_or_else(|| (start.clone(), Owner::MAX), |end| (end, Owner::MIN));
        let owners = self.keys.range((start.clone(), Owner::MIN)..end).map(|(_, owner)| *owner);
        let mut others = owners.inspect(|_| count_step()).filter(|&owner| owner != search.except);
        if search.backwards { others.rev().try_for_each(each) } else { others.try_for_each(each) }
    }
}

/// Takes the owner's locks out of one standing's indexes, and puts them into another's, if any.
fn transfer(from: &mut [Index; 3], mut to: Option<&mut [Index; 3]>, owner: Owner, locks: &[Lock]) {
    let all_keys: usize = from.iter().map(|index| index.keys.len()).sum();
    let in_one_pass = locks.len() >= MANY_KEYS && locks.len() * STEPS_PER_LOOKUP >= all_keys;
    for lock in locks.iter().filter(|lock| !in_one_pass || lock.end.is_some()) {
        count_step();
        let (from, to) =
            (&mut from[lock.mode as usize], to.as_mut().map(|to| &mut to[lock.mode as usize]));
        if lock.end.is_some() {
            from.ranges.remove(&held(lock, owner));
            to.into_iter().for_each(|to| to.ranges.insert(held(lock, owner)));
        } else if let Some((key, to)) = from.keys.take(&(lock.start.clone(), owner)).zip(to) {
            to.keys.insert(key);
        }
    }
    for (mode, from) in from.iter_mut().enumerate().filter(|_| in_one_pass) {
        let (own, others): (Vec<_>, _) =
            mem::take(&mut from.keys).into_iter().partition(|(_, holder)| *holder == owner);
        from.keys = BTreeSet::from_iter(others);
        if let Some(to) = &mut to {
            to[mode].keys.append(&mut BTreeSet::from_iter(own));
        }
    }
}

fn held(lock: &Lock, owner: Owner) -> Claim {
    debug_assert_ne!(lock.mode, Mode::Peek, "a plain read holds nothing");
    Claim { lock: lock.clone(), owner, turn: 0 }
}
