use std::ops::Range;
use std::sync::Mutex;
use std::thread;

use anyhow::ensure;
use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use xashard_client::wire::{Consistency, Op, Request, Transact};

use super::*;
use crate::format::{EngineKind, Ledger};
use crate::runtime::Charged;
use crate::store::Rows;
use crate::store::engine::{Change, Engine, Engines, EntryIter};
use crate::txn::Authority;

/// The end of a key tells how its lookup goes.
#[derive(Default)]
struct Scripted {
    readers: Mutex<Vec<thread::ThreadId>>,
    hang: Mutex<()>,
}

impl Engine for Scripted {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.readers.lock().unwrap().push(thread::current().id());
        ensure!(!key.ends_with(b"damaged"), "the page is damaged");
        if key.ends_with(b"slow") {
            thread::sleep(2 * LONGEST_LOOKUP);
        }
        if key.ends_with(b"hung") {
            drop(self.hang.lock());
        }
        Ok(key.ends_with(b"large").then(|| vec![0; 1 << 20].into()))
    }

    fn applied(&self) -> u64 {
        0
    }

    fn scan(&self, _: Range<&[u8]>) -> Result<EntryIter<'_>> {
        unreachable!()
    }

    fn copy_bytes(&self, _: usize) -> u64 {
        0
    }

    fn write(&self, _: &[Change<'_>], _: &[Range<Vec<u8>>], _: u64) -> Result<Arc<dyn Engine>> {
        unreachable!()
    }
}

struct Rig {
    requests: Requests,
    state: State,
    engine: Arc<Scripted>,
    woken: mpsc::UnboundedReceiver<Input>,
    askers: Vec<oneshot::Receiver<Charged>>,
    now: Instant,
    _dir: tempfile::TempDir,
}

fn transact(ops: Vec<Op>) -> Request {
    Request::Transact(Transact { ops, lock_wait_ms: None })
}

fn gets(name: &str, count: usize) -> Vec<Request> {
    let get = |number| transact(vec![Op::get("t", format!("{number} {name}"))]);
    (0..count).map(get).collect()
}

impl Rig {
    fn new() -> Self {
        let (engine, dir) = (Arc::<Scripted>::default(), tempfile::tempdir().unwrap());
        let engines = Engines { generation: 0, views: [engine.clone(), engine.clone()] };
        let mut state = State { ledger: Ledger::default(), rows: Rows::new(engines) };
        let table = state.ledger.create_table("t", EngineKind::Btree);
        state.rows.set(table, b"in memory", Some(b"1"));
        let (inputs, woken) = mpsc::unbounded_channel();
        let requests = Requests::new(Folder::create(dir.path(), 1 << 20).unwrap().into(), inputs);
        Self { requests, state, engine, woken, askers: vec![], now: Instant::now(), _dir: dir }
    }

    async fn on_a_slow_disk() -> Self {
        let mut rig = Self::new();
        rig.pass(gets("slow", 4 * SAMPLED_EVERY)).await.unwrap();
        rig
    }

    fn push(&mut self, request: Request) {
        let (asker, answer) = oneshot::channel();
        self.askers.push(answer);
        self.requests.push(Input::Request(request, Authority::Admin.into(), asker), self.now);
    }

    /// Checks their order, and gives the number of lookups that other threads made.
    async fn pass(&mut self, sent: Vec<Request>) -> Result<usize> {
        self.engine.readers.lock().unwrap().clear();
        sent.iter().for_each(|request| self.push(request.clone()));
        let mut popped = Vec::new();
        while popped.len() < sent.len() {
            match self.requests.pop(&self.state, true, self.now)?.map(|queued| queued.input) {
                Some(Input::Request(request, ..)) => popped.push(request),
                _ => match timeout(Duration::from_secs(60), self.woken.recv()).await.unwrap() {
                    Some(Input::Prefetched { outcome, .. }) => outcome?,
                    _ => unreachable!(),
                },
            }
        }
        assert_eq!(popped, sent);
        let readers = self.engine.readers.lock().unwrap();
        Ok(readers.iter().filter(|&&reader| reader != thread::current().id()).count())
    }
}

#[tokio::test]
async fn prefetching_follows_the_speed_of_lookups_and_no_request_overtakes_another() {
    let mut rig = Rig::on_a_slow_disk().await;
    let with_a_put = |get| [get, transact(vec![Op::put("t", "k", 1)])];
    let mixed = gets("slow", 100).into_iter().flat_map(with_a_put).collect();
    assert_eq!(rig.pass(mixed).await.unwrap(), 100);
    let prefetched = rig.pass(gets("fast", 5_000)).await.unwrap();
    assert!((AHEAD..2_500).contains(&prefetched), "{prefetched}");
}

#[tokio::test]
async fn a_long_request_is_prefetched_only_in_part() {
    for (key, lookups) in [("small", 500), ("large", 2)] {
        let long = transact(vec![Op::get("t", key); 2_000]);
        assert_eq!(Rig::on_a_slow_disk().await.pass(vec![long]).await.unwrap(), lookups);
    }
}

#[tokio::test]
async fn damage_that_a_prefetch_finds_is_a_failure() {
    for mut rig in [Rig::new(), Rig::on_a_slow_disk().await] {
        let failure = rig.pass(gets("damaged", SAMPLED_EVERY)).await.unwrap_err();
        assert_eq!(failure.to_string(), "the page is damaged");
    }
}

#[tokio::test]
async fn a_request_waits_only_for_stored_rows_that_this_replica_reads_and_not_for_long() {
    let mut rig = Rig::on_a_slow_disk().await;
    let engine = rig.engine.clone();
    let _hung = engine.hang.lock().unwrap();
    let mut waits = |request: Request, is_primary: bool| {
        rig.push(request);
        let mut pops = |at| rig.requests.pop(&rig.state, is_primary, at).unwrap().is_some();
        let waits = !pops(rig.now);
        assert_eq!(pops(rig.now + PATIENCE), waits);
        waits
    };
    for op in [Op::get("t", "in memory"), Op::put("t", "hung", 1), Op::get("none", "hung")] {
        assert!(!waits(transact(vec![op]), true));
    }
    let get = |consistency| Request::Get { table: "t".into(), key: "hung".into(), consistency };
    assert!(!waits(get(Consistency::Linearizable), false));
    assert!(waits(get(Consistency::Stale { min_gtid: None }), false));
    let waited = (0..100).filter(|_| waits(get(Consistency::Linearizable), true)).count();
    assert_eq!(1 + waited, AHEAD);
}
