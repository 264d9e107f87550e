//! Bounds on what many requests take together: memory, and the time of the core's thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use tokio::sync::Semaphore;

/// Work on up to this many bytes takes less than handing it to another thread would.
const INLINE_BYTES: usize = 64 << 10;
/// With less than this left, a full page of a scan may not fit.
const SCARCE_BYTES: usize = 8 << 20;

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

    pub fn is_scarce(&self) -> bool {
        self.left() < SCARCE_BYTES
    }

    /// For memory that is in use already, so it may overdraw the budget.
    pub fn charge(&self, bytes: usize) -> Share {
        self.0.fetch_sub(bytes as isize, Relaxed);
        Share { budget: self.clone(), bytes: bytes as isize }
    }
}

impl Share {
    pub fn bytes(&self) -> usize {
        self.bytes as usize
    }

    /// Both must be of one budget.
    pub fn join(mut self, mut other: Self) -> Self {
        self.bytes += std::mem::take(&mut other.bytes);
        self
    }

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

/// Does large jobs on another thread, one at a time, since each needs a second copy of its data.
pub struct Offload(Semaphore);

impl Default for Offload {
    fn default() -> Self {
        Self(Semaphore::new(1))
    }
}

impl Offload {
    pub async fn run<T: Send + 'static>(
        &self,
        bytes: usize,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        if bytes <= INLINE_BYTES {
            return job();
        }
        let _turn = self.0.acquire().await;
        tokio::task::spawn_blocking(job).await.expect("the job does not panic")
    }
}
