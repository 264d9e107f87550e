//! Looks a request's rows up on other threads before the core does, while lookups wait for the disk.
//!
//! The core then finds their pages cached. So the disk serves many requests at once, and none of them
//! holds up the core's thread. Nothing that is read here is used, so no answer depends on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::spawn_blocking;
use xashard_client::wire::{Action, Request, Scan};

use super::input::{Input, Inputs};
use crate::store::{Lookup, State};

/// A lookup that is faster than this costs less than its way to another thread and back.
const SLOW_LOOKUP_NS: u64 = 50_000;
/// While lookups are fast, one request in so many is prefetched, to notice when they no longer are.
const SAMPLED_EVERY: usize = 256;
/// The mean is of about so many requests.
const MEAN_OF: u64 = 16;
const THREADS: usize = 16;
/// Any more go straight to the core.
const WAITING_REQUESTS: usize = 1_024;
/// Of a longer request, the first pages could leave the cache before the core comes to them.
const PREFETCHED_OPS: usize = 1_000;

pub struct Prefetcher {
    places: Arc<Semaphore>,
    shared: Arc<Shared>,
    requests_since_prefetch: usize,
}

struct Shared {
    threads: Semaphore,
    mean_lookup_ns: AtomicU64,
}

pub struct Prefetch {
    lookups: Vec<Lookup>,
    shared: Arc<Shared>,
    _place: OwnedSemaphorePermit,
}

impl Prefetcher {
    pub fn new() -> Self {
        let shared = Shared { threads: Semaphore::new(THREADS), mean_lookup_ns: 0.into() };
        let places = Arc::new(Semaphore::new(WAITING_REQUESTS));
        Self { places, shared: Arc::new(shared), requests_since_prefetch: 0 }
    }

    /// `None` if the request should go straight to the core.
    pub fn plan(&mut self, request: &Request, state: &State) -> Option<Prefetch> {
        self.requests_since_prefetch += 1;
        let is_slow = self.shared.mean_lookup_ns.load(Relaxed) >= SLOW_LOOKUP_NS;
        if !is_slow && self.requests_since_prefetch < SAMPLED_EVERY {
            return None;
        }
        let lookups = keys_read(request).filter_map(|(table, key)| state.lookup(table, key));
        let lookups = Vec::from_iter(lookups);
        if lookups.is_empty() {
            return None;
        }
        self.requests_since_prefetch = 0;
        let place = self.places.clone().try_acquire_owned().ok()?;
        Some(Prefetch { lookups, shared: self.shared.clone(), _place: place })
    }
}

impl Prefetch {
    /// Sends `request` once its rows are cached.
    pub fn start(self, request: Input, inputs: Inputs) {
        tokio::spawn(async move {
            let shared = self.shared.clone();
            let _thread = shared.threads.acquire().await;
            spawn_blocking(move || self.run()).await.ok();
            inputs.send(request).ok();
        });
    }

    fn run(self) {
        let began = Instant::now();
        self.lookups.iter().for_each(Lookup::fill_cache);
        self.shared.note_lookup(began.elapsed().as_nanos() as u64 / self.lookups.len() as u64);
    }
}

impl Shared {
    fn note_lookup(&self, took_ns: u64) {
        let with_it = |mean_ns: u64| (mean_ns * (MEAN_OF - 1) + took_ns) / MEAN_OF;
        self.mean_lookup_ns.update(Relaxed, Relaxed, with_it);
    }
}

/// Each with its table. Of a scan it gives only the start, since the kernel reads ahead from there.
fn keys_read(request: &Request) -> impl Iterator<Item = (&str, &str)> {
    let plain = match request {
        Request::Get { table, key, .. } | Request::Delete { table, key } => {
            Some((&**table, &**key))
        }
        Request::Scan { table, scan, .. } => Some((&**table, start_of(scan))),
        _ => None,
    };
    let of_ops = request.ops().iter().take(PREFETCHED_OPS).filter_map(|op| match &op.action {
        Action::Put { .. } => None,
        Action::Scan(scan) => Some((&*op.table, start_of(scan))),
        action => Some((&*op.table, action.key()?)),
    });
    plain.into_iter().chain(of_ops)
}

fn start_of(scan: &Scan) -> &str {
    scan.after.as_deref().max(scan.prefix.as_deref()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use xashard_client::wire::{Op, Transact};

    use super::*;
    use crate::format::EngineKind;
    use crate::store::{self, disk::Folder};

    #[test]
    fn stored_rows_are_all_prefetched_while_lookups_are_slow_and_otherwise_sampled() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::create(dir.path(), 1 << 20).unwrap();
        let mut state = store::open(&folder, "east", 7, 4096).unwrap().state;
        let table = state.ledger.create_table("t", EngineKind::Btree);
        state.rows.set(table, b"in memory", Some(b"1"));
        let mut prefetcher = Prefetcher::new();
        let shared = prefetcher.shared.clone();
        let mut planned = |op: Op, times: usize| {
            let request = Request::Transact(Transact { ops: vec![op], lock_wait_ms: None });
            Vec::from_iter((0..times).filter_map(|_| prefetcher.plan(&request, &state))).len()
        };
        let stored = || Op::add("t", "stored", 1);
        assert_eq!(planned(stored(), 3 * SAMPLED_EVERY), 3);

        shared.note_lookup(1_000_000);
        assert_eq!(planned(stored(), 100), 100);
        assert_eq!(planned(stored(), 2 * WAITING_REQUESTS), WAITING_REQUESTS);
        for op in [Op::get("t", "in memory"), Op::put("t", "stored", 1), Op::get("none", "k")] {
            assert_eq!(planned(op, 1), 0);
        }

        (0..MEAN_OF).for_each(|_| shared.note_lookup(2_000));
        assert_eq!(planned(stored(), SAMPLED_EVERY), 1);
    }
}
