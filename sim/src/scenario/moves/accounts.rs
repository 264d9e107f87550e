//! The work on the sharded table, and what must hold of its rows at every instant.
//!
//! Accounts add up to zero. Each of some tokens is under exactly one of its two keys, so a lost
//! deletion shows. Each transfer leaves a note, and the accounts are what the notes add up to.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use xashard::format::slots::{LAYOUT_KEY, Layout, SYSTEM_TABLE};
use xashard::slots::placement::{Placement, Routes};
use xashard::txn::SnapshotId;
use xashard_client::wire::{
    Action, Answer, Consistency, Finish, FullOp, FullTransact, Op, OpResult, Outcome, Request,
    Scan, Then, Verb, Work,
};
use xashard_client::{Code, Coordinator, Error, Json, Transport, Xid};

use crate::client::Client;
use crate::clock::{self, chance, eventually, pick, sleep};
use crate::scenario::world::World;
use crate::snapshots;

pub const TABLE: &str = "s";
const ACCOUNTS: usize = 24;
const TOKENS: usize = 8;

pub type Rows = BTreeMap<String, Json>;

#[derive(Default)]
pub struct Accounts {
    /// By its note's number, whether each transfer is known to have committed, or not to.
    outcomes: RefCell<Vec<Option<bool>>>,
    /// By key, the last value that an outside manager is known to have committed.
    counters: RefCell<BTreeMap<String, i64>>,
}

impl Accounts {
    pub async fn open(world: &World) {
        let tokens =
            Vec::from_iter((0..TOKENS).map(|token| Op::put(TABLE, format!("token {token} a"), 0)));
        eventually("the tokens", async || one_request(world, tokens.clone()).await.ok()).await;
    }

    pub async fn transfer(self: Rc<Self>, world: Rc<World>) {
        let number = self.outcomes.borrow().len();
        self.outcomes.borrow_mut().push(None);
        let [from, to] = [(); 2].map(|()| format!("account {}", fastrand::usize(..ACCOUNTS)));
        let note = Json::of(&[&from, &to]).expect("it is JSON");
        let mut ops = vec![
            Op::add(TABLE, from, -1),
            Op::add(TABLE, to, 1),
            Op::put(TABLE, format!("note {number}"), note),
        ];
        if chance(0.4) {
            let (token, (old, new)) = (fastrand::usize(..TOKENS), pick(&[("a", "b"), ("b", "a")]));
            let insert = Action::Insert { key: format!("token {token} {new}"), value: 0.into() };
            ops.extend([Op::new(TABLE, insert), Op::delete(TABLE, format!("token {token} {old}"))]);
        }
        let (known, scans) = (self.acknowledged(), chance(0.1));
        ops.extend(scans.then(scan_all));
        let result = if chance(0.5) {
            one_request(&world, ops).await
        } else {
            interactive(&world, ops).await
        };
        self.outcomes.borrow_mut()[number] = match &result {
            Err(error) if error.last_outcome == Some(Outcome::Committed) => Some(true),
            Err(error) if error.is_outcome_unknown() => None,
            result => Some(result.is_ok()),
        };
        if let Some(scanned) = result.ok().and_then(|mut results| results.pop()).filter(|_| scans) {
            self.check(&rows_of(scanned), &[known, vec![number]].concat());
        }
    }

    /// An outside manager's branch, which stays prepared for a while, perhaps in a slot that is to move.
    pub async fn count_outside(&self, world: &World, number: i64) {
        let (key, xid): (_, Xid) = (
            format!("counter {}", number % 6),
            format!("outside-{number}").parse().expect("it is an XID"),
        );
        let mut shard = world.any_shard().name.to_owned();
        let work = Work {
            ops: vec![Op::put(TABLE, &key, number)],
            then: Some(Then::Prepare),
            ..Work::default()
        };
        let start = Request::Xa(xid.clone(), Verb::Start(work));
        let mut prepared = Client::APPLICATION.call(&shard, start.clone()).await;
        if let Some(owner) = prepared.as_ref().err().and_then(Error::owner) {
            shard = owner.into();
            prepared = Client::APPLICATION.call(&shard, start).await;
        }
        sleep(pick(&[0, 100, 1_500])).await;
        let end = if prepared.is_ok() { Verb::Commit } else { Verb::Rollback };
        eventually("the end of an outside branch", async || {
            let ended = Client::APPLICATION
                .call(&shard, Request::Xa(xid.clone(), end(Finish::default())))
                .await;
            ended.err().is_none_or(|error| error.code == Code::NoBranch).then_some(())
        })
        .await;
        if prepared.is_ok() {
            self.counters.borrow_mut().insert(key, number);
        }
    }

    /// A plain read of any shard either gives the last value or a later one, or names the owner.
    pub async fn read_counter(&self, world: &World) {
        let Some((key, least)) = fastrand::choice(self.counters.borrow().clone()) else { return };
        let request = Request::Get {
            table: TABLE.into(),
            key: key.clone(),
            consistency: Consistency::Linearizable,
        };
        match Client::APPLICATION
            .call(world.any_shard().name, request)
            .await
            .and_then(Json::try_from)
        {
            Ok(value) => assert!(
                value.to::<i64>().is_ok_and(|it| it >= least),
                "{key} is {value}, after {least}"
            ),
            Err(error) => assert_ne!(error.code, Code::NotFound, "{key} is lost"),
        }
    }

    /// The transfers that are known to have committed.
    pub fn acknowledged(&self) -> Vec<usize> {
        let outcomes = self.outcomes.borrow();
        (0..outcomes.len()).filter(|number| outcomes[*number] == Some(true)).collect()
    }

    /// `rows` must be the whole table at one instant, which is after the `due` transfers.
    pub fn check(&self, rows: &Rows, due: &[usize]) {
        let mut balances: BTreeMap<String, i64> = BTreeMap::new();
        for (number, outcome) in self.outcomes.borrow().iter().enumerate() {
            let note = rows.get(&format!("note {number}"));
            assert!(note.is_some() || !due.contains(&number), "transfer {number} is lost");
            assert!(note.is_none() || *outcome != Some(false), "transfer {number} was refused");
            if let Some([from, to]) =
                note.map(|note| note.to::<[String; 2]>().expect("it is a note"))
            {
                *balances.entry(from).or_default() -= 1;
                *balances.entry(to).or_default() += 1;
            }
        }
        let accounts = rows.iter().filter(|(key, _)| key.starts_with("account"));
        let found = BTreeMap::from_iter(
            accounts.map(|(key, value)| (key.clone(), value.to().expect("it is a number"))),
        );
        assert_eq!(found, balances, "the accounts are not what the notes add up to");
        for token in 0..TOKENS {
            let places =
                ["a", "b"].map(|place| rows.contains_key(&format!("token {token} {place}")));
            assert!(places[0] != places[1], "token {token} is at {places:?}");
        }
    }

    pub fn check_counters(&self, rows: &Rows) {
        for (key, value) in self.counters.borrow().iter() {
            assert_eq!(rows.get(key), Some(&Json::from(*value)), "{key}");
        }
    }
}

pub fn scan_all() -> Op {
    Op::new(TABLE, Action::Scan(Scan::default()))
}

pub fn rows_of(result: OpResult) -> Rows {
    let rows = result.rows.expect("a scan has rows");
    assert!(result.more == Some(false) && rows.is_sorted_by(|a, b| a.key < b.key), "{rows:?}");
    rows.into_iter().map(|row| (row.key, row.value)).collect()
}

/// As some replica has them, which may be far behind.
fn any_routes(world: &World) -> Result<Routes, Error> {
    let layout = pick(world.any_shard().members()).look(|replica| replica.routing_state().layout);
    let layout = layout.filter(|layout| layout.is_sharded(TABLE));
    layout.map(Routes::new).ok_or_else(|| Error::unavailable("the replica is down"))
}

pub async fn one_request(world: &World, ops: Vec<Op>) -> Result<Vec<OpResult>, Error> {
    let (mut routes, ops) = (any_routes(world)?, Vec::from_iter(ops.into_iter().map(FullOp::from)));
    loop {
        let (placement, placed) = Placement::new(&ops, &routes.layout, "")?;
        let transact = FullTransact::new(placed, Some(world.any_lock_wait_ms()));
        let (result, second_phase) =
            Coordinator::new(Client::ADMIN).transact_full("", transact).await;
        if chance(0.95) {
            clock::spawn(second_phase.run());
        }
        match result.as_ref().err().and_then(|error| placement.refuser(error)) {
            Some(refuser) => routes.renew(&Client::ADMIN, &refuser, None).await?,
            None => {
                return result
                    .map(|Answer { results, .. }| placement.gather(results.unwrap_or_default()));
            }
        }
    }
}

async fn interactive(world: &World, ops: Vec<Op>) -> Result<Vec<OpResult>, Error> {
    let (mut routes, mut results) = (any_routes(world)?, Vec::new());
    let mut transaction = Coordinator::new(Client::ADMIN).begin();
    transaction.set_timeout(Duration::from_millis(1_500));
    transaction.set_lock_wait(Duration::from_millis(world.any_lock_wait_ms()));
    for some in ops.chunks(pick(&[1, 3, 9])) {
        let some = some.iter().cloned().map(FullOp::from).collect();
        match routes.run_in(&mut transaction, &Client::ADMIN, "", some).await {
            Ok(more) => results.extend(more),
            Err(error) => {
                transaction.rollback().await;
                return Err(error);
            }
        }
    }
    transaction.commit().await.map(|_| results)
}

/// The whole table at a snapshot, read in no hurry.
pub async fn read_at(world: &World, id: SnapshotId) -> Result<Rows, Error> {
    let mut row =
        snapshots::read(id, world.any_shard().name, vec![Op::get(SYSTEM_TABLE, LAYOUT_KEY)])
            .await?;
    let layout: Layout = row.remove(0).value.expect("there is a layout").to()?;
    let (placement, placed) = Placement::new(&[scan_all().into()], &layout, "")?;
    let mut results = Vec::new();
    for FullOp { op, .. } in placed {
        sleep(pick(&[0, 0, 300])).await;
        let read = snapshots::read(id, &op.shard.clone().expect("it is placed"), vec![op]).await;
        read.as_ref()
            .err()
            .inspect(|error| assert_eq!(error.owner(), None, "the snapshot has two layouts"));
        results.extend(read?);
    }
    Ok(rows_of(placement.gather(results).remove(0)))
}
