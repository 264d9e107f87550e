//! A bound on the memory that many requests hold together.

use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

/// The bytes that may still be taken. Clones share them.
#[derive(Clone)]
pub struct Budget(Arc<AtomicIsize>);

/// One request's part of a budget, given back when it is dropped.
pub struct Share {
    budget: Budget,
    bytes: isize,
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(isize::try_from(bytes).unwrap_or(isize::MAX).into()))
    }

    pub fn left(&self) -> usize {
        self.0.load(Relaxed).try_into().unwrap_or(0)
    }

    /// For memory that is in use already, so it may overdraw the budget.
    pub fn charge(&self, bytes: usize) -> Share {
        self.0.fetch_sub(bytes as isize, Relaxed);
        Share { budget: self.clone(), bytes: bytes as isize }
    }
}

impl Share {
    /// False, with no change, if the budget has too little left.
    pub fn try_grow_to(&mut self, bytes: usize) -> bool {
        let more = bytes as isize - self.bytes;
        let take = |left: isize| (more <= left.max(0)).then_some(left - more);
        let fits = self.budget.0.fetch_update(Relaxed, Relaxed, take).is_ok();
        self.bytes += if fits { more } else { 0 };
        fits
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.budget.0.fetch_add(self.bytes, Relaxed);
    }
}
