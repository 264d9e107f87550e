//! The requests that wait for the core. They reach it in the order in which they came.
//!
//! While lookups wait for the disk, other threads prefetch the rows of the next few requests. The
//! disk then serves those at once, and the core's thread stays free for the peers.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use super::input::{Input, Inputs};
use super::prefetch::Prefetch;
use crate::store::State;
use crate::store::disk::Folder;

/// A lookup that is faster than this costs less than the way to another thread and back.
const SLOW_LOOKUP: Duration = Duration::from_micros(50);
/// No lookup counts as longer, so that one thread that lost its processor is not taken for a disk.
const LONGEST_LOOKUP: Duration = Duration::from_micros(500);
/// While lookups are fast, the core's thread times a few of one request in so many.
const SAMPLED_EVERY: usize = 64;
const SAMPLED_LOOKUPS: usize = 4;
/// The mean is of about so many requests.
const MEAN_OF: u32 = 16;
/// So many requests are prefetched at a time. Each takes a thread, and 3 MiB for the largest value.
const AHEAD: usize = 16;
/// A request that is this old waits for no prefetch. A disk that hangs must stop the core, so that
/// another replica takes over.
const PATIENCE: Duration = Duration::from_millis(250);

pub struct Queued {
    pub input: Input,
    pub came: Instant,
    /// Present if it is prefetched, and filled when that ends.
    lookup_time: Option<Arc<OnceLock<Duration>>>,
}

pub struct Requests {
    /// The oldest, whose prefetches have started.
    ahead: VecDeque<Queued>,
    rest: VecDeque<Queued>,
    threads: Arc<Semaphore>,
    mean_lookup: Duration,
    since_sample: usize,
    folder: Arc<Folder>,
    inputs: Inputs,
}

impl Queued {
    fn prefetch(&self, state: &State, is_primary: bool) -> Option<Prefetch> {
        match &self.input {
            Input::Request(request, _, asker) if !asker.is_closed() => {
                Prefetch::of(request, state, is_primary)
            }
            _ => None,
        }
    }

    fn waits(&self, now: Instant) -> bool {
        let is_running = self.lookup_time.as_ref().is_some_and(|time| time.get().is_none());
        is_running && now - self.came < PATIENCE
    }
}

impl Requests {
    /// [`Input::Prefetched`] is sent to `inputs` whenever a prefetch ends.
    pub fn new(folder: Arc<Folder>, inputs: Inputs) -> Self {
        let (ahead, rest, mean_lookup, since_sample) = Default::default();
        let threads = Arc::new(Semaphore::new(AHEAD));
        Self { ahead, rest, threads, mean_lookup, since_sample, folder, inputs }
    }

    pub fn push(&mut self, input: Input, came: Instant) {
        self.rest.push_back(Queued { input, came, lookup_time: None });
    }

    /// The oldest, unless it waits for its rows.
    pub fn pop(&mut self, state: &State, is_primary: bool, now: Instant) -> Result<Option<Queued>> {
        while self.mean_lookup >= SLOW_LOOKUP
            && self.ahead.len() < AHEAD
            && let Some(request) = self.rest.pop_front()
        {
            let prefetch = request.prefetch(state, is_primary);
            let lookup_time = prefetch.and_then(|prefetch| self.start(prefetch, state));
            self.ahead.push_back(Queued { lookup_time, ..request });
        }
        if self.ahead.is_empty() {
            self.sample(state, is_primary)?;
            return Ok(self.rest.pop_front());
        }
        let oldest = self.ahead.pop_front_if(|oldest| !oldest.waits(now));
        if let Some(&time) = oldest.as_ref().and_then(|it| it.lookup_time.as_ref()?.get()) {
            self.note(time);
        }
        Ok(oldest)
    }

    fn sample(&mut self, state: &State, is_primary: bool) -> Result<()> {
        let Some(oldest) = self.rest.front() else { return Ok(()) };
        self.since_sample += 1;
        if self.since_sample >= SAMPLED_EVERY
            && let Some(prefetch) = oldest.prefetch(state, is_primary)
        {
            self.since_sample = 0;
            self.note(prefetch.first(SAMPLED_LOOKUPS).run()?);
        }
        Ok(())
    }

    fn start(&self, prefetch: Prefetch, state: &State) -> Option<Arc<OnceLock<Duration>>> {
        let thread = self.threads.clone().try_acquire_owned().ok()?;
        let (lookup_time, generation) =
            (Arc::<OnceLock<_>>::default(), state.rows.engines().generation);
        let (filled, folder, inputs) =
            (lookup_time.clone(), self.folder.clone(), self.inputs.clone());
        spawn_blocking(move || {
            let outcome = prefetch.run();
            // The folder stays locked for as long as an engine may be open.
            drop((thread, folder));
            let outcome = outcome.map(|time| filled.set(time).expect("it is filled once"));
            inputs.send(Input::Prefetched { generation, outcome }).ok();
        });
        Some(lookup_time)
    }

    fn note(&mut self, lookup: Duration) {
        let sum = self.mean_lookup * (MEAN_OF - 1) + lookup.min(LONGEST_LOOKUP);
        self.mean_lookup = sum / MEAN_OF;
    }
}

#[cfg(test)]
mod tests;
