//! Who waits for which locks, in turn, and whose release wakes whom.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::ops::ControlFlow;

use foldhash::fast::FixedState;

use super::intervals::{Claim, Intervals, Search};
use super::{Owner, conflicting_modes};
use crate::format::{Lock, Mode};

pub struct Wait {
    pub locks: Vec<Lock>,
    pub turn: u64,
    /// It waits for holders, but not for its turn.
    pub jumps: bool,
    /// A plain read that later writers need not wait for.
    pub is_passive: bool,
    /// The position in `locks` of the one that was last found taken.
    pub blocked_at: usize,
    /// Only this owner's release makes it look again.
    pub parked_on: Option<Owner>,
    pub times_parked: u32,
}

#[derive(Default)]
pub struct Queue {
    waits: HashMap<Owner, Wait, FixedState>,
    /// By mode. The plain reads here are those that hold back later writers.
    claims: [Intervals; 3],
    passive_reads: Intervals,
    /// Each as the owner waited for, the waiter's rank, and the waiter.
    parked: BTreeSet<(Owner, u64, Owner)>,
    woken: VecDeque<Owner>,
    turns: u64,
    ranges: usize,
}

impl Wait {
    pub fn new(locks: Vec<Lock>, jumps: bool) -> Self {
        let is_passive = locks.first().is_some_and(|lock| lock.mode == Mode::Peek);
        let (turn, blocked_at, parked_on, times_parked) = (u64::MAX, 0, None, 0);
        Self { locks, turn, jumps, is_passive, blocked_at, parked_on, times_parked }
    }

    pub fn is_read(&self) -> bool {
        self.locks.first().is_some_and(|lock| lock.mode == Mode::Peek)
    }

    /// One that jumps wakes first, or the head of the queue would take the lock and close a new cycle.
    fn waking_rank(&self) -> u64 {
        if self.jumps { 0 } else { self.turn }
    }
}

impl Queue {
    pub fn len(&self) -> usize {
        self.waits.len()
    }

    pub fn range_count(&self) -> usize {
        self.ranges
    }

    pub fn get(&self, owner: Owner) -> Option<&Wait> {
        self.waits.get(&owner)
    }

    pub fn all(&self) -> impl Iterator<Item = (Owner, &Wait)> {
        self.waits.iter().map(|(owner, wait)| (*owner, wait))
    }

    /// Puts it last.
    pub fn push(&mut self, owner: Owner, mut wait: Wait) {
        self.turns += 1;
        (wait.turn, wait.parked_on) = (self.turns, None);
        for lock in &wait.locks {
            self.ranges += usize::from(lock.end.is_some());
            self.index(lock, &wait).insert(Claim { lock: lock.clone(), owner, turn: wait.turn });
        }
        self.waits.insert(owner, wait);
    }

    /// Those that are parked on it stay so.
    pub fn remove(&mut self, owner: Owner) -> Option<Wait> {
        self.unpark(owner);
        let wait = self.waits.remove(&owner)?;
        for lock in &wait.locks {
            self.ranges -= usize::from(lock.end.is_some());
            self.index(lock, &wait).remove(&Claim { lock: lock.clone(), owner, turn: wait.turn });
        }
        Some(wait)
    }

    pub fn park(&mut self, waiter: Owner, blocked_at: usize, blocker: Owner) {
        self.unpark(waiter);
        let Some(wait) = self.waits.get_mut(&waiter) else { return };
        (wait.blocked_at, wait.parked_on) = (blocked_at, Some(blocker));
        wait.times_parked += 1;
        self.parked.insert((blocker, wait.waking_rank(), waiter));
    }

    /// In turn.
    pub fn those_minding_turns(&self) -> Vec<Owner> {
        let minding = self.waits.iter().filter(|(_, wait)| !wait.jumps);
        let mut waiters = Vec::from_iter(minding.map(|(owner, _)| *owner));
        waiters.sort_unstable_by_key(|owner| self.waits[owner].turn);
        waiters
    }

    /// From now on it waits only for holders.
    pub fn let_jump(&mut self, waiter: Owner) {
        self.wake(waiter);
        self.waits.entry(waiter).and_modify(|wait| wait.jumps = true);
    }

    pub fn wake(&mut self, waiter: Owner) {
        self.unpark(waiter);
        self.woken.push_back(waiter);
    }

    /// Wakes, by rank, those that are parked on `blocker`.
    pub fn wake_behind(&mut self, blocker: Owner) {
        while let Some(&(_, _, waiter)) =
            self.parked.range((blocker, 0, 0)..).next().filter(|(on, ..)| *on == blocker)
        {
            self.wake(waiter);
        }
    }

    pub fn next_woken(&mut self) -> Option<Owner> {
        self.woken.pop_front()
    }

    pub fn has_woken(&self) -> bool {
        !self.woken.is_empty()
    }

    /// Each waiting claim that conflicts with the lock searched for, less those of plain reads.
    pub fn visit<B>(
        &self,
        search: &Search<'_>,
        each: &mut impl FnMut(&Claim) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let mut modes = conflicting_modes(search.lock.mode).iter();
        modes.try_for_each(|&mode| self.claims[mode as usize].visit(search, each))
    }

    /// Each plain read that waits within an exclusive lock, of the passive ones or of the others.
    pub fn visit_reads<B>(
        &self,
        passive: bool,
        search: &Search<'_>,
        each: &mut impl FnMut(&Claim) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        match search.lock.mode {
            Mode::Exclusive if passive => self.passive_reads.visit(search, each),
            Mode::Exclusive => self.claims[Mode::Peek as usize].visit(search, each),
            Mode::Shared | Mode::Peek => ControlFlow::Continue(()),
        }
    }

    /// A waiter that is ahead for this lock. Taking the latest makes a queue a chain, in which
    /// each release wakes one.
    pub fn last_ahead(&self, lock: &Lock, owner: Owner, turn: u64) -> Option<Owner> {
        let search = Search { lock, except: owner, turns: 0..turn, backwards: true };
        let mut first_found = |claim: &Claim| ControlFlow::Break((claim.turn, claim.owner));
        let read = self.visit_reads(false, &search, &mut first_found).break_value();
        let others = conflicting_modes(lock.mode).iter().filter_map(|&mode| {
            self.claims[mode as usize].visit(&search, &mut first_found).break_value()
        });
        others.chain(read).max().map(|(_, owner)| owner)
    }

    fn unpark(&mut self, waiter: Owner) {
        if let Some(wait) = self.waits.get_mut(&waiter)
            && let Some(blocker) = wait.parked_on.take()
        {
            self.parked.remove(&(blocker, wait.waking_rank(), waiter));
        }
    }

    fn index(&mut self, lock: &Lock, wait: &Wait) -> &mut Intervals {
        if wait.is_passive { &mut self.passive_reads } else { &mut self.claims[lock.mode as usize] }
    }
}
