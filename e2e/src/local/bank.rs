//! Transfers between the shards `east` and `west`, and an audit of them.
//!
//! Each transfer also writes a receipt on both shards, so the audit can tell exactly which ones
//! committed where.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use xashard_client::wire::{Consistency, Op, Page, Request, Scan, Transact};
use xashard_client::{Client, Code, Coordinator, Endpoint, Error, Transport};

use super::{Cluster, Replica, eventually};

const ACCOUNTS: i64 = 50;
const SIDES: [(&str, i64); 2] = [("east", -1), ("west", 1)];

pub struct Bank {
    tally: Arc<Tally>,
    tellers: JoinSet<()>,
    client: Client,
}

#[derive(Default)]
struct Tally {
    closed: AtomicBool,
    /// Each transfer's number, and whether it was said to commit. Unknown outcomes are left out.
    answers: Mutex<BTreeMap<i64, bool>>,
    /// When a transfer last committed, and the longest time between two.
    pace: Mutex<(Option<Instant>, Duration)>,
}

impl Bank {
    /// Starts `tellers` clients. Half coordinate for themselves; the others ask any replica to.
    pub fn open(cluster: &Cluster, tellers: i64) -> Self {
        Self::across(&cluster.replicas, cluster.client(), tellers)
    }

    pub fn across(replicas: &[Replica], client: Client, tellers: i64) -> Self {
        let mut bank = Self { tally: Arc::default(), tellers: JoinSet::new(), client };
        for teller in 0..tellers {
            let endpoints = replicas.iter().map(|replica| replica.endpoint.clone()).collect();
            bank.tellers.spawn(serve(teller, endpoints, bank.client.clone(), bank.tally.clone()));
        }
        bank
    }

    /// Waits until `more` further transfers are acknowledged.
    pub async fn wait_for(&self, more: usize) {
        let acknowledged =
            || self.tally.answers.lock().unwrap().values().filter(|&&committed| committed).count();
        let wanted = acknowledged() + more;
        eventually("more transfers", async || (acknowledged() >= wanted).then_some(())).await;
    }

    /// The longest time between two acknowledged transfers since the last call.
    pub fn take_gap(&self) -> Duration {
        std::mem::take(&mut self.tally.pace.lock().unwrap().1)
    }

    /// Lets each client finish its transfer, and stops it.
    pub async fn close(&mut self) {
        self.tally.closed.store(true, Ordering::Relaxed);
        std::mem::take(&mut self.tellers).join_all().await;
    }

    /// The transfers that are acknowledged by now.
    pub fn acknowledged(&self) -> Vec<i64> {
        let answers = self.tally.answers.lock().unwrap();
        answers.iter().filter(|(_, committed)| **committed).map(|(number, _)| *number).collect()
    }

    /// Checks that each transfer is on both shards or neither, as it was answered, and exactly once.
    pub async fn audit(&self) {
        self.audit_at(&self.client, &self.acknowledged()).await;
    }

    /// The same of a copy, which may lack all but the transfers that are `due`. Gives those it has.
    pub async fn audit_at(&self, client: &Client, due: &[i64]) -> Vec<i64> {
        let receipts = table(client, "east", "receipts").await;
        assert_eq!(
            receipts,
            table(client, "west", "receipts").await,
            "a transfer is on one shard only"
        );
        for number in due {
            assert!(
                receipts.contains_key(number),
                "transfer {number} was acknowledged, and is lost"
            );
        }
        for number in receipts.keys() {
            let answer = self.tally.answers.lock().unwrap().get(number).copied();
            assert_ne!(answer, Some(false), "transfer {number} was refused, and is there");
        }
        for (shard, sign) in SIDES {
            let mut balances: BTreeMap<i64, i64> = BTreeMap::new();
            for (number, amount) in &receipts {
                *balances.entry(number % ACCOUNTS).or_default() += sign * amount;
            }
            assert_eq!(table(client, shard, "accounts").await, balances, "the balances of {shard}");
        }
        receipts.into_keys().collect()
    }
}

async fn table(client: &Client, shard: &str, table: &str) -> BTreeMap<i64, i64> {
    let (mut rows, mut scan) = (BTreeMap::new(), Scan::default());
    loop {
        let consistency = Consistency::Linearizable;
        let request = Request::Scan { table: table.into(), scan: scan.clone(), consistency };
        let page = Page::try_from(client.call(shard, request).await.unwrap()).unwrap();
        rows.extend(
            page.rows
                .iter()
                .map(|row| (row.key.parse::<i64>().unwrap(), row.value.to::<i64>().unwrap())),
        );
        if !page.more {
            return rows;
        }
        scan.after = page.rows.last().map(|row| row.key.clone());
    }
}

async fn serve(teller: i64, endpoints: Vec<Endpoint>, client: Client, tally: Arc<Tally>) {
    let coordinator = Coordinator::new(client);
    let mut random = fastrand::Rng::with_seed(teller as u64);
    while !tally.closed.load(Ordering::Relaxed) {
        let (number, amount) = (random.i64(0..i64::MAX), random.i64(1..100));
        let result = if teller % 2 == 0 {
            through_replica(&endpoints[random.usize(..endpoints.len())], number, amount).await
        } else {
            interactively(&coordinator, number, amount).await
        };
        if !result.as_ref().is_err_and(Error::is_outcome_unknown) {
            tally.answers.lock().unwrap().insert(number, result.is_ok());
        }
        if result.is_ok() {
            let (last, gap) = &mut *tally.pace.lock().unwrap();
            *gap = last.replace(Instant::now()).map_or(*gap, |last| last.elapsed().max(*gap));
        }
        if let Err(error) = result {
            assert!(error.code == Code::Unavailable || error.code.is_rollback(), "{error}");
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}

fn ops(number: i64, amount: i64, sign: i64) -> [Op; 2] {
    let account = (number % ACCOUNTS).to_string();
    [Op::add("accounts", account, sign * amount), Op::put("receipts", number.to_string(), amount)]
}

async fn through_replica(endpoint: &Endpoint, number: i64, amount: i64) -> Result<(), Error> {
    let ops = SIDES.map(|(shard, sign)| ops(number, amount, sign).map(|op| op.on(shard))).concat();
    endpoint.call(Request::Transact(Transact { ops, lock_wait_ms: Some(3_000) })).await.map(drop)
}

async fn interactively(
    coordinator: &Coordinator<Client>,
    number: i64,
    amount: i64,
) -> Result<(), Error> {
    let mut transaction = coordinator.begin();
    transaction.set_lock_wait(Duration::from_secs(3));
    transaction.set_timeout(Duration::from_secs(10));
    for (shard, sign) in SIDES {
        transaction.run(shard, ops(number, amount, sign).into()).await?;
    }
    transaction.commit().await.map(drop)
}
