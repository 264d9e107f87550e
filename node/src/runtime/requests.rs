//! The requests that wait for the core. They reach it in the order in which they came.
//!
//! While pages come from the disk, other threads prefetch the rows of the next few. The disk then
//! serves those at once, and the core's thread stays free for the peers.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use super::input::{Input, Inputs};
use super::prefetch::Prefetch;
use crate::store::State;

/// A page that comes faster than this costs less than the way to another thread and back.
const SLOW_PAGE: Duration = Duration::from_micros(50);
/// While pages are fast, the core's thread times a few lookups of one request in so many.
const SAMPLED_EVERY: usize = 64;
const SAMPLED_LOOKUPS: usize = 4;
/// The mean is of about so many requests.
const MEAN_OF: u32 = 16;
/// So many requests are prefetched at a time, each on a thread.
const AHEAD: usize = 32;
/// After this long the core reads for itself. A disk that hangs must stop it, so that another
/// replica takes over.
const PATIENCE: Duration = Duration::from_millis(250);

/// With the time at which it came.
type Came = (Input, Instant);
/// Once it has ended, the time that a page took.
type Running = Arc<OnceLock<Duration>>;

pub struct Requests {
    /// The oldest, each with its prefetch if it has one.
    ahead: VecDeque<(Came, Option<Running>)>,
    rest: VecDeque<Came>,
    threads: Arc<Semaphore>,
    mean_page: Duration,
    since_sample: usize,
    inputs: Inputs,
}

impl Requests {
    /// [`Input::Prefetched`] is sent to `inputs` whenever a prefetch ends.
    pub fn new(inputs: Inputs) -> Self {
        let (ahead, rest, mean_page, since_sample) = Default::default();
        let threads = Arc::new(Semaphore::new(AHEAD));
        Self { ahead, rest, threads, mean_page, since_sample, inputs }
    }

    pub fn push(&mut self, input: Input, now: Instant) {
        self.rest.push_back((input, now));
    }

    /// The oldest, unless it waits for its rows.
    pub fn pop(&mut self, state: &State, is_primary: bool, now: Instant) -> Option<Came> {
        let prefetch_of = |(input, _): &Came| match input {
            Input::Request(request, ..) => Prefetch::of(request, state, is_primary),
            _ => None,
        };
        while self.mean_page >= SLOW_PAGE
            && self.ahead.len() < AHEAD
            && let Some(request) = self.rest.pop_front()
        {
            let running = prefetch_of(&request).and_then(|prefetch| self.start(prefetch));
            self.ahead.push_back((request, running));
        }
        if let Some(((_, came), running)) = self.ahead.front() {
            match running.as_ref().map(|running| running.get().copied()) {
                Some(Some(page)) => self.note(page),
                Some(None) if now - *came < PATIENCE => return None,
                _ => {}
            }
            return self.ahead.pop_front().map(|(request, _)| request);
        }
        let request = self.rest.pop_front()?;
        self.since_sample += 1;
        if self.since_sample >= SAMPLED_EVERY
            && let Some(prefetch) = prefetch_of(&request)
        {
            self.since_sample = 0;
            self.note(prefetch.first(SAMPLED_LOOKUPS).run());
        }
        Some(request)
    }

    fn start(&self, prefetch: Prefetch) -> Option<Running> {
        let thread = self.threads.clone().try_acquire_owned().ok()?;
        let running = Running::default();
        let (ended, inputs) = (running.clone(), self.inputs.clone());
        spawn_blocking(move || {
            let page = prefetch.run();
            drop(thread);
            ended.set(page).ok();
            inputs.send(Input::Prefetched).ok();
        });
        Some(running)
    }

    fn note(&mut self, page: Duration) {
        self.mean_page = (self.mean_page * (MEAN_OF - 1) + page) / MEAN_OF;
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::{mpsc, oneshot};
    use xashard_client::wire::{Op, Request, Transact};

    use super::*;
    use crate::format::EngineKind;
    use crate::store::{self, disk::Folder};
    use crate::txn::Authority;

    /// Prefetches have one thread, which is held up until `resume` is dropped.
    fn with_held_disk(
        test: impl AsyncFnOnce(Requests, &State, oneshot::Sender<()>, mpsc::UnboundedReceiver<Input>),
    ) {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::create(dir.path(), 1 << 20).unwrap();
        let mut state = store::open(&folder, "east", 7, 4096).unwrap().state;
        let table = state.ledger.create_table("t", EngineKind::Btree);
        state.rows.set(table, b"in memory", Some(b"1"));
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.max_blocking_threads(1).build().unwrap().block_on(async {
            let ((resume, held), (inputs, woken)) = (oneshot::channel(), mpsc::unbounded_channel());
            spawn_blocking(move || held.blocking_recv());
            let requests = Requests { mean_page: Duration::from_secs(1), ..Requests::new(inputs) };
            test(requests, &state, resume, woken).await
        });
    }

    fn request(op: Op) -> Input {
        let request = Request::Transact(Transact { ops: vec![op], lock_wait_ms: None });
        Input::Request(request, Authority::Admin.into(), oneshot::channel().0)
    }

    fn op_of((input, _): Came) -> Op {
        let Input::Request(request, ..) = input else { panic!("only requests were pushed") };
        request.ops()[0].clone()
    }

    #[test]
    fn no_request_overtakes_one_that_waits_for_its_rows() {
        with_held_disk(async |mut requests, state, resume, mut woken| {
            let now = Instant::now();
            let pair = |number| [Op::get("t", format!("k{number}")), Op::put("t", "k", number)];
            let sent = Vec::from_iter((0..100).flat_map(pair));
            sent.iter().for_each(|op| requests.push(request(op.clone()), now));
            assert!(requests.pop(state, true, now).is_none());
            drop(resume);
            let mut popped = Vec::new();
            while popped.len() < sent.len() {
                match requests.pop(state, true, now) {
                    Some(request) => popped.push(op_of(request)),
                    None => drop(woken.recv().await),
                }
            }
            assert_eq!(popped, sent);
        });
    }

    #[test]
    fn a_request_waits_only_for_stored_rows_that_this_replica_reads_and_not_for_long() {
        with_held_disk(async |mut requests, state, _resume, _| {
            let now = Instant::now();
            let mut waits = |op: Op, is_primary: bool| {
                requests.push(request(op), now);
                let waits = requests.pop(state, is_primary, now).is_none();
                assert_eq!(requests.pop(state, is_primary, now + PATIENCE).is_some(), waits);
                waits
            };
            for op in [Op::get("t", "in memory"), Op::put("t", "stored", 1), Op::get("none", "k")] {
                assert!(!waits(op, true));
            }
            let stored = || Op::add("t", "stored", 1);
            assert!(!waits(stored(), false));
            assert_eq!((0..100).filter(|_| waits(stored(), true)).count(), AHEAD);
        });
    }

    #[test]
    fn prefetching_ends_when_pages_are_fast_and_begins_at_a_slow_one() {
        with_held_disk(async |mut requests, state, _resume, _| {
            (0..200).for_each(|_| requests.note(Duration::from_micros(2)));
            let now = Instant::now();
            (0..2).for_each(|_| requests.push(request(Op::get("t", "stored")), now));
            assert!(requests.pop(state, true, now).is_some());
            requests.note(Duration::from_millis(1));
            assert!(requests.pop(state, true, now).is_none());
        });
    }
}
