//! A set of claims on keys and ranges, in which those that overlap a lock are found in
//! logarithmic time, however many others there are.
//!
//! It is a treap in the order of the claims' starts. Each node sums up its subtree, so a search
//! skips the subtrees that end too early, are all of one owner, or have none of the turns wanted.

use std::cmp::Ordering;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::{Owner, count_step};
use crate::format::Lock;

pub struct Claim {
    pub lock: Lock,
    pub owner: Owner,
    pub turn: u64,
}

/// The claims that overlap `lock`, of other owners than `except`.
pub struct Search<'a> {
    pub lock: &'a Lock,
    pub except: Owner,
    pub turns: Range<u64>,
    /// From the last start to the first; on one key, from the latest turn to the earliest.
    pub backwards: bool,
}

#[derive(Default)]
pub struct Intervals {
    root: Link,
    inserted: u64,
}

type Link = Option<Box<Node>>;

struct Node {
    claim: Arc<Claim>,
    priority: u64,
    left: Link,
    right: Link,
    /// The subtree's claim that reaches furthest, and the furthest of any other owner.
    furthest: (Arc<Claim>, Option<Arc<Claim>>),
    /// The subtree's earliest and latest turn.
    turns: (u64, u64),
}

impl<'a> Search<'a> {
    pub fn new(lock: &'a Lock, except: Owner) -> Self {
        Self { lock, except, turns: 0..u64::MAX, backwards: false }
    }
}

impl Intervals {
    pub fn insert(&mut self, claim: Claim) {
        self.inserted += 1;
        let (turns, claim) = ((claim.turn, claim.turn), Arc::new(claim));
        let priority = xxh3_64(&self.inserted.to_le_bytes());
        let furthest = (claim.clone(), None);
        let node = Node { claim, priority, left: None, right: None, furthest, turns };
        insert(&mut self.root, Box::new(node));
    }

    pub fn remove(&mut self, claim: &Claim) {
        remove(&mut self.root, claim);
    }

    pub fn contains(&self, claim: &Claim) -> bool {
        let mut link = &self.root;
        while let Some(node) = link {
            link = match claim.order(&node.claim) {
                Ordering::Less => &node.left,
                Ordering::Equal => return true,
                Ordering::Greater => &node.right,
            };
        }
        false
    }

    pub fn visit<B>(
        &self,
        search: &Search<'_>,
        each: &mut impl FnMut(&Claim) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        visit(&self.root, search, each)
    }
}

impl Claim {
    fn order(&self, other: &Self) -> Ordering {
        let by_start = self.lock.start.cmp(&other.lock.start);
        by_start.then_with(|| {
            (self.turn, self.owner, &self.lock.end).cmp(&(other.turn, other.owner, &other.lock.end))
        })
    }

    /// A key reaches further than a range that ends at it.
    fn reach(&self) -> (&[u8], bool) {
        (self.lock.end.as_ref().unwrap_or(&self.lock.start), self.lock.end.is_none())
    }
}

impl Node {
    fn sum_up(&mut self) {
        count_step();
        let (mut furthest, mut of_another) = (&self.claim, None::<&Arc<Claim>>);
        let mut turns = (self.claim.turn, self.claim.turn);
        for child in [&self.left, &self.right].into_iter().flatten() {
            turns = (turns.0.min(child.turns.0), turns.1.max(child.turns.1));
            for claim in [Some(&child.furthest.0), child.furthest.1.as_ref()].into_iter().flatten()
            {
                let is_another = claim.owner != furthest.owner;
                if claim.reach() > furthest.reach() {
                    of_another = if is_another { Some(furthest) } else { of_another };
                    furthest = claim;
                } else if is_another && of_another.is_none_or(|it| claim.reach() > it.reach()) {
                    of_another = Some(claim);
                }
            }
        }
        (self.furthest, self.turns) = ((furthest.clone(), of_another.cloned()), turns);
    }

    fn may_have(&self, Search { lock, except, turns, .. }: &Search<'_>) -> bool {
        let (furthest, of_another) = &self.furthest;
        let furthest = if furthest.owner == *except { of_another.as_ref() } else { Some(furthest) };
        self.turns.0 < turns.end
            && self.turns.1 >= turns.start
            && furthest.is_some_and(|claim| claim.lock.reaches(&lock.start))
    }
}

fn insert(link: &mut Link, mut new: Box<Node>) {
    match link {
        Some(top) if top.priority >= new.priority => {
            let goes_left = new.claim.order(&top.claim).is_lt();
            insert(if goes_left { &mut top.left } else { &mut top.right }, new);
            top.sum_up();
        }
        _ => {
            (new.left, new.right) = split(link.take(), &new.claim);
            new.sum_up();
            *link = Some(new);
        }
    }
}

fn remove(link: &mut Link, claim: &Claim) {
    let Some(top) = link else { return };
    match claim.order(&top.claim) {
        Ordering::Less => remove(&mut top.left, claim),
        Ordering::Equal => return *link = join(top.left.take(), top.right.take()),
        Ordering::Greater => remove(&mut top.right, claim),
    }
    top.sum_up();
}

/// Into the claims before `at`, and the rest.
fn split(link: Link, at: &Claim) -> (Link, Link) {
    let Some(mut top) = link else { return (None, None) };
    if top.claim.order(at).is_lt() {
        let (before, rest) = split(top.right.take(), at);
        top.right = before;
        top.sum_up();
        (Some(top), rest)
    } else {
        let (before, rest) = split(top.left.take(), at);
        top.left = rest;
        top.sum_up();
        (before, Some(top))
    }
}

fn join(before: Link, after: Link) -> Link {
    let mut top = match (before, after) {
        (Some(mut before), Some(after)) if before.priority >= after.priority => {
            before.right = join(before.right.take(), Some(after));
            before
        }
        (before @ Some(_), Some(mut after)) => {
            after.left = join(before, after.left.take());
            after
        }
        (before, after) => return before.or(after),
    };
    top.sum_up();
    Some(top)
}

fn visit<B>(
    link: &Link,
    search: &Search<'_>,
    each: &mut impl FnMut(&Claim) -> ControlFlow<B>,
) -> ControlFlow<B> {
    let Some(node) = link.as_deref().filter(|node| node.may_have(search)) else {
        return ControlFlow::Continue(());
    };
    count_step();
    let Node { claim, left, right, .. } = node;
    if !search.lock.reaches(&claim.lock.start) {
        return visit(left, search, each);
    }
    let (first, last) = if search.backwards { (right, left) } else { (left, right) };
    visit(first, search, each)?;
    let is_wanted = claim.owner != search.except && search.turns.contains(&claim.turn);
    if is_wanted && claim.lock.reaches(&search.lock.start) {
        each(claim)?;
    }
    visit(last, search, each)
}
