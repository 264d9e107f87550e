//! Finds a cycle of waiters through the one that has just begun to wait.
//!
//! Either direction finds it: following whom the waiter waits for, or who waits for it. One is
//! usually far shorter. The last in a long queue waits for many, yet nobody waits for it; with the
//! holder of a hot key it is the other way round. So both are tried, with more steps each time.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::ops::ControlFlow;

use foldhash::fast::FixedState;

use super::holders::{Holders, Standing};
use super::intervals::Search;
use super::queue::Queue;
use super::{Owner, count_step};
use crate::format::Lock;

const FIRST_STEPS: usize = 16;
/// A search that needs more is given up, and a wait limit ends the deadlock if there is one.
const MOST_STEPS: usize = 1 << 20;

/// One waiter of a cycle, and what it waits for from the next.
#[derive(Clone, Copy)]
pub struct Edge {
    pub waiter: Owner,
    /// Rather than for a lock that the next one holds.
    pub for_its_turn: bool,
}

/// In the order of waiting. It adds the steps that it takes to `steps`.
pub fn cycle_through(
    start: Owner,
    holders: &Holders,
    queue: &Queue,
    steps: &mut usize,
) -> Option<Vec<Edge>> {
    let budgets = (0..).map(|round| FIRST_STEPS << (2 * round));
    for steps_left in budgets.take_while(|&steps| steps <= MOST_STEPS) {
        for backwards in [true, false] {
            let (reached, frontier, searched) = Default::default();
            let mut walk =
                Walk { holders, queue, start, backwards, steps_left, reached, frontier, searched };
            let ended = walk.run();
            *steps += steps_left - walk.steps_left;
            match ended {
                ControlFlow::Continue(()) => return None,
                ControlFlow::Break(Stop::Closed) => return Some(walk.cycle()),
                ControlFlow::Break(Stop::OutOfSteps) => {}
            }
        }
    }
    None
}

enum Stop {
    Closed,
    OutOfSteps,
}

/// One breadth-first search.
struct Walk<'a> {
    holders: &'a Holders,
    queue: &'a Queue,
    start: Owner,
    backwards: bool,
    steps_left: usize,
    /// Each waiter with the one from which it was reached, and whether that edge is for a turn.
    reached: HashMap<Owner, (Owner, bool), FixedState>,
    frontier: VecDeque<Owner>,
    /// For a lock, and whether its queue is meant: the turn up to or from which that has been
    /// searched. So a queue is walked once, however many of its waiters are reached.
    searched: HashMap<(&'a Lock, bool), u64, FixedState>,
}

impl<'a> Walk<'a> {
    fn run(&mut self) -> ControlFlow<Stop> {
        self.frontier.push_back(self.start);
        while let Some(owner) = self.frontier.pop_front() {
            self.follow_holding(owner)?;
            self.follow_turns(owner)?;
        }
        ControlFlow::Continue(())
    }

    fn follow_holding(&mut self, owner: Owner) -> ControlFlow<Stop> {
        let (holders, queue) = (self.holders, self.queue);
        let wanted = queue.get(owner).map_or(&[][..], |wait| &wait.locks);
        for lock in if self.backwards { holders.locks(owner) } else { wanted } {
            self.step()?;
            let search = Search::new(lock, owner);
            match self.note_searched(owner, lock, false, 0) {
                Some(_) => {}
                None if self.backwards => {
                    queue.visit(&search, &mut |claim| self.reach(owner, claim.owner, false))?
                }
                // A prepared branch waits for nothing.
                None => holders
                    .visit(&[Standing::Plain], &search, &mut |it| self.reach(owner, it, false))?,
            }
        }
        ControlFlow::Continue(())
    }

    fn follow_turns(&mut self, owner: Owner) -> ControlFlow<Stop> {
        let (queue, backwards) = (self.queue, self.backwards);
        let Some(wait) = queue.get(owner).filter(|wait| backwards || !wait.jumps) else {
            return ControlFlow::Continue(());
        };
        for lock in &wait.locks {
            self.step()?;
            let searched = self.note_searched(owner, lock, true, wait.turn);
            let turns = match backwards {
                true => wait.turn..searched.unwrap_or(u64::MAX),
                false => searched.unwrap_or(0)..wait.turn,
            };
            if turns.is_empty() {
                continue;
            }
            queue.visit(&Search { turns, ..Search::new(lock, owner) }, &mut |claim| {
                let minds_turns = queue.get(claim.owner).is_some_and(|later| !later.jumps);
                if backwards && !minds_turns {
                    self.step()
                } else {
                    self.reach(owner, claim.owner, true)
                }
            })?;
        }
        ControlFlow::Continue(())
    }

    /// Gives what was noted before. A search leaves its own owner out, so that of the start is
    /// not noted: the others must still find the start.
    fn note_searched(
        &mut self,
        by: Owner,
        lock: &'a Lock,
        of_queue: bool,
        turn: u64,
    ) -> Option<u64> {
        let before = self.searched.get(&(lock, of_queue)).copied();
        if by != self.start {
            let widest = if self.backwards { u64::min } else { u64::max };
            self.searched.insert((lock, of_queue), before.map_or(turn, |it| widest(it, turn)));
        }
        before
    }

    fn reach(&mut self, from: Owner, to: Owner, for_its_turn: bool) -> ControlFlow<Stop> {
        if let Entry::Vacant(unseen) = self.reached.entry(to) {
            unseen.insert((from, for_its_turn));
            self.frontier.push_back(to);
        }
        if to == self.start { ControlFlow::Break(Stop::Closed) } else { self.step() }
    }

    fn step(&mut self) -> ControlFlow<Stop> {
        count_step();
        self.steps_left -= 1;
        if self.steps_left == 0 {
            ControlFlow::Break(Stop::OutOfSteps)
        } else {
            ControlFlow::Continue(())
        }
    }

    fn cycle(&self) -> Vec<Edge> {
        let (mut cycle, mut to) = (Vec::new(), self.start);
        while cycle.is_empty() || to != self.start {
            let (from, for_its_turn) = self.reached[&to];
            cycle.push(Edge { waiter: if self.backwards { to } else { from }, for_its_turn });
            to = from;
        }
        if !self.backwards {
            cycle.reverse();
        }
        cycle
    }
}
