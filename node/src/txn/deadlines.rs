//! When each branch next needs attention, in order, so that a tick looks only at those that are due.

use std::collections::BTreeSet;

use super::ByOwner;
use super::locks::Owner;

#[derive(Default)]
pub struct Deadlines {
    in_order: BTreeSet<(u64, Owner)>,
    by_owner: ByOwner<u64>,
}

impl Deadlines {
    /// In place of any that the owner had.
    pub fn set(&mut self, owner: Owner, at_ms: u64) {
        self.cancel(owner);
        self.by_owner.insert(owner, at_ms);
        self.in_order.insert((at_ms, owner));
    }

    pub fn cancel(&mut self, owner: Owner) {
        if let Some(at_ms) = self.by_owner.remove(&owner) {
            self.in_order.remove(&(at_ms, owner));
        }
    }

    pub fn first_due(&self, now_ms: u64) -> Option<Owner> {
        self.in_order.first().filter(|(at_ms, _)| *at_ms <= now_ms).map(|(_, owner)| *owner)
    }
}
