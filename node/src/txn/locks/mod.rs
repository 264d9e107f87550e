//! The lock table: strict two-phase locking on keys and ranges.
//!
//! - A request gets all its locks at once, or waits with none of them. So one-request
//!   transactions cannot deadlock.
//! - Waiters are served in turn. One jumps the queue only where the queue's order alone would
//!   make a deadlock, as in an upgrade.
//! - A waiter is parked on one owner that is in its way, and costs nothing until that one lets go.
//! - A plain read holds nothing. It waits only for the writes of a branch that awaits its home,
//!   since the home may have committed them. Writers pass it, unless such branches keep
//!   overtaking it: then they wait behind it, but only until one that it waits for lingers.
//!
//! The table has no clock. Its user says when a branch lingers, and ends waits at their limits.

mod deadlock;
mod holders;
mod intervals;
mod queue;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::ops::ControlFlow;

use self::holders::{Holders, Standing};
use self::intervals::{Claim, Search};
use self::queue::{Queue, Wait};
use crate::format::{Lock, Mode};

pub type Owner = u64;

/// Each jump costs a search. After so many, all waiters that hold locks jump at once.
const SINGLE_JUMPS: usize = 3;

#[derive(Debug, PartialEq)]
pub enum Acquired {
    Granted,
    Waiting,
    /// The owner stays queued until it is released.
    Deadlock,
}

#[derive(Default)]
pub struct LockTable {
    holders: Holders,
    queue: Queue,
    newly_contended: VecDeque<Owner>,
    search_steps: usize,
}

impl LockTable {
    /// With the locks that an earlier primary granted. Those owners that await a home linger already.
    pub fn restored(held: impl Iterator<Item = (Owner, bool, Vec<Lock>)>) -> Self {
        let standing = |awaits_home| if awaits_home { Standing::Lingers } else { Standing::Plain };
        let held = held.map(|(owner, awaits_home, locks)| (owner, standing(awaits_home), locks));
        Self { holders: Holders::of(held), ..Self::default() }
    }

    /// With `urgent`, it waits for holders but not for its turn. A plain read asks for one lock.
    pub fn acquire(&mut self, owner: Owner, locks: Vec<Lock>, urgent: bool) -> Acquired {
        let mut wait = Wait::new(without_overlaps(locks), urgent);
        let holds_some = !self.held(owner).is_empty();
        if holds_some {
            wait.locks.retain(|lock| !self.holders.has(owner, lock));
        }
        let Some((blocked_at, blocker)) = self.blocker(owner, &wait) else {
            self.grant(owner, wait);
            return Acquired::Granted;
        };
        for lock in &wait.locks {
            while let Some(holder) =
                self.holders.find(&[Standing::Lingers], &Search::new(lock, owner))
            {
                self.holders.set_standing(holder, Standing::Contended);
                self.newly_contended.push_back(holder);
            }
        }
        self.queue.push(owner, wait);
        self.queue.park(owner, blocked_at, blocker);
        // Last in the queue and holding nothing, it is waited for by nobody.
        if holds_some && self.is_deadlocked(owner) { Acquired::Deadlock } else { Acquired::Waiting }
    }

    /// Frees all that the owner holds and waits for.
    pub fn release(&mut self, owner: Owner) {
        self.holders.remove(owner);
        self.queue.remove(owner);
        self.queue.wake_behind(owner);
    }

    /// Frees the owner's locks on rows. Those on decisions, receipts and slots stay.
    pub fn release_rows(&mut self, owner: Owner) {
        let kept =
            Vec::from_iter(self.held(owner).iter().filter(|lock| !lock.is_of_rows()).cloned());
        self.release(owner);
        if !kept.is_empty() {
            self.holders.add(owner, kept);
        }
    }

    /// An owner whose wait has ended. Waits end only here, one for each call.
    pub fn next_granted(&mut self) -> Option<Owner> {
        while let Some(waiter) = self.queue.next_woken() {
            let Some(wait) = self.queue.get(waiter) else { continue };
            let Some((blocked_at, blocker)) = self.blocker(waiter, wait) else {
                let wait = self.queue.remove(waiter)?;
                self.grant(waiter, wait);
                return Some(waiter);
            };
            self.search_steps += 1;
            if wait.is_read() {
                self.set_passive(waiter, self.lingering_blocker(waiter, &wait.locks[0]).is_some());
            }
            self.queue.park(waiter, blocked_at, blocker);
        }
        None
    }

    /// From now on plain reads wait for the owner's exclusive locks.
    pub fn await_home(&mut self, owner: Owner) {
        self.holders.set_standing(owner, Standing::AwaitsHome);
    }

    /// The owner has awaited its home for longer than a commit takes. Returns whether anyone waits
    /// for it; if not, [`Self::next_contended`] names it once someone does.
    pub fn linger(&mut self, owner: Owner) -> bool {
        let is_contended = !self.waiters_for(owner, true, 1).is_empty();
        let standing = if is_contended { Standing::Contended } else { Standing::Lingers };
        self.holders.set_standing(owner, standing);
        for at in (0..self.held(owner).len()).filter(|_| is_contended) {
            while let ControlFlow::Break(read) = self.queue.visit_reads(
                false,
                &Search::new(&self.held(owner)[at], owner),
                &mut |claim| ControlFlow::Break(claim.owner),
            ) {
                self.set_passive(read, true);
                self.queue.wake(read);
            }
        }
        is_contended
    }

    pub fn next_contended(&mut self) -> Option<Owner> {
        self.newly_contended.pop_front()
    }

    pub fn held(&self, owner: Owner) -> &[Lock] {
        self.holders.locks(owner)
    }

    /// A lock that keeps the owner waiting.
    pub fn awaited(&self, owner: Owner) -> Option<&Lock> {
        self.queue.get(owner).map(|wait| &wait.locks[wait.blocked_at])
    }

    /// Up to `most` owners that wait for a lock of `holder`, each with the lock that it wants.
    pub fn waiters_for(
        &self,
        holder: Owner,
        awaits_home: bool,
        most: usize,
    ) -> BTreeMap<Owner, Lock> {
        let mut waiters = BTreeMap::new();
        // One waiter may want many of the holder's locks, so the claims seen need a bound too.
        let mut claims_left = most.saturating_mul(16);
        let mut note = |claim: &Claim| {
            waiters.entry(claim.owner).or_insert_with(|| claim.lock.clone());
            claims_left -= 1;
            let goes_on = waiters.len() < most && claims_left > 0;
            if goes_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let locks = if self.queue.len() == 0 { &[] } else { self.held(holder) };
        let _stopped = locks.iter().try_for_each(|lock| {
            let search = Search::new(lock, holder);
            self.queue.visit(&search, &mut note)?;
            let mut kinds = [true, false].into_iter().filter(|_| awaits_home);
            kinds.try_for_each(|passive| self.queue.visit_reads(passive, &search, &mut note))
        });
        waiters
    }

    /// In no order, and less the plain reads, for which nobody waits long.
    pub fn waiters(&self) -> impl Iterator<Item = Owner> {
        self.queue.all().filter(|(_, wait)| !wait.is_read()).map(|(owner, _)| owner)
    }

    /// A waiter's turn, the holders in its way that so many steps find, and a waiter that it is
    /// behind only for its turn.
    pub fn obstacles(
        &self,
        waiter: Owner,
        mut steps: usize,
    ) -> Option<(u64, Vec<Owner>, Option<Owner>)> {
        let (wait, mut holders) = (self.queue.get(waiter)?, Vec::new());
        let mut step = || {
            steps = steps.saturating_sub(1);
            if steps > 0 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let (passed, unpassed) = wait.locks.split_at(wait.blocked_at);
        let _stopped = unpassed.iter().chain(passed).try_for_each(|lock| {
            self.holders.visit(&Standing::ALL, &Search::new(lock, waiter), &mut |holder| {
                holders.push(holder);
                step()
            })?;
            step()
        });
        holders.sort_unstable();
        holders.dedup();
        let behind = wait.parked_on.filter(|ahead| holders.binary_search(ahead).is_err());
        Some((wait.turn, holders, behind))
    }

    pub fn turn(&self, waiter: Owner) -> Option<u64> {
        self.queue.get(waiter).map(|wait| wait.turn)
    }

    /// From now on it waits for holders, but not for its turn.
    pub fn let_jump(&mut self, waiter: Owner) {
        self.queue.let_jump(waiter);
    }

    /// The work done since the last call that no request's size accounts for.
    pub fn take_search_steps(&mut self) -> usize {
        std::mem::take(&mut self.search_steps)
    }

    pub fn has_woken(&self) -> bool {
        self.queue.has_woken()
    }

    pub fn range_count(&self) -> usize {
        self.holders.range_count() + self.queue.range_count()
    }

    pub fn waiter_count(&self) -> usize {
        self.queue.len()
    }

    /// A lock of the wait that is taken, and by whom. The search goes on from the last such lock,
    /// so that a request for many does not start over each time that it wakes.
    fn blocker(&self, owner: Owner, wait: &Wait) -> Option<(usize, Owner)> {
        (wait.blocked_at..wait.locks.len()).chain(0..wait.blocked_at).find_map(|at| {
            let lock = &wait.locks[at];
            // Holders often end in the order of their keys, so it tries each end in turn.
            let search = Search {
                backwards: wait.times_parked.is_multiple_of(2),
                ..Search::new(lock, owner)
            };
            let blocker = if lock.mode == Mode::Peek {
                let lingering = self.lingering_blocker(owner, lock);
                lingering.or_else(|| self.holders.find(&[Standing::AwaitsHome], &search))
            } else {
                let ahead = (!wait.jumps).then(|| self.queue.last_ahead(lock, owner, wait.turn));
                ahead.flatten().or_else(|| self.holders.find(&Standing::ALL, &search))
            };
            blocker.map(|blocker| (at, blocker))
        })
    }

    fn lingering_blocker(&self, owner: Owner, lock: &Lock) -> Option<Owner> {
        self.holders.find(&[Standing::Contended, Standing::Lingers], &Search::new(lock, owner))
    }

    fn grant(&mut self, owner: Owner, wait: Wait) {
        if wait.is_read() {
            self.queue.wake_behind(owner)
        } else {
            self.holders.add(owner, wait.locks)
        }
    }

    /// A read that changes goes last in the queue, and is parked no more.
    fn set_passive(&mut self, read: Owner, is_passive: bool) {
        if self.queue.get(read).is_some_and(|wait| wait.is_passive != is_passive)
            && let Some(mut wait) = self.queue.remove(read)
        {
            wait.is_passive = is_passive;
            self.queue.push(read, wait);
            self.queue.wake_behind(read);
        }
    }

    fn is_deadlocked(&mut self, owner: Owner) -> bool {
        let mut jumps = 0;
        while let Some(cycle) =
            deadlock::cycle_through(owner, &self.holders, &self.queue, &mut self.search_steps)
        {
            // Turns only go back, so a cycle with a wait for a turn has one by a holder.
            let mut pairs = cycle.iter().zip(cycle.iter().cycle().skip(1));
            match pairs.find(|(before, edge)| !before.for_its_turn && edge.for_its_turn) {
                None => return true,
                Some((_, edge)) if jumps < SINGLE_JUMPS => self.queue.let_jump(edge.waiter),
                Some(_) => {
                    let mut waiters = self.queue.those_minding_turns();
                    self.search_steps += waiters.len();
                    waiters.retain(|waiter| !self.held(*waiter).is_empty());
                    waiters.into_iter().for_each(|holder| self.queue.let_jump(holder));
                }
            }
            jumps += 1;
        }
        false
    }
}

fn conflicting_modes(wanted: Mode) -> &'static [Mode] {
    match wanted {
        Mode::Exclusive => &[Mode::Exclusive, Mode::Shared],
        Mode::Shared | Mode::Peek => &[Mode::Exclusive],
    }
}

/// Keeps the strongest lock on each key, and joins ranges of one mode that overlap.
fn without_overlaps(mut locks: Vec<Lock>) -> Vec<Lock> {
    let range_mode = |lock: &Lock| lock.end.as_ref().map(|_| lock.mode);
    locks.sort_unstable_by(|a, b| {
        (range_mode(a), &a.start, b.mode).cmp(&(range_mode(b), &b.start, a.mode))
    });
    locks.dedup_by(|next, kept| {
        let is_alike = range_mode(next) == range_mode(kept);
        let joins = is_alike && (next.start == kept.start || kept.reaches(&next.start));
        if joins && next.end > kept.end {
            kept.end = next.end.take();
        }
        joins
    });
    locks
}

/// Lets the tests count work, which a clock would measure poorly.
fn count_step() {
    #[cfg(test)]
    tests::STEPS.with(|steps| steps.update(|steps| steps + 1));
}
