//! One client of the benchmark.

use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;
use xashard_client::wire::{Finish, Request, Verb};
use xashard_client::{Client, Code, Error, Transport};

use super::accounts::{AccountKey, Accounts, Move};
use super::connection::BareConnection;

const HOT_ACCOUNTS: u32 = 8;
const FAILURE_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Workload {
    /// One request moves 1 between two accounts and prepares; a second commits
    Branches,
    /// One request moves 1 to an account of another shard
    Transfers,
    /// As branches, but half of all picks fall on 16 accounts
    HotKeys,
    /// One request moves 1 between two accounts and commits
    Transactions,
    /// As transactions, each with an Idempotency-Key of its own
    KeyedTransactions,
    /// As transfers, each with an Idempotency-Key of its own
    KeyedTransfers,
}

impl Workload {
    pub fn spans_shards(self) -> bool {
        matches!(self, Self::Transfers | Self::KeyedTransfers)
    }
}

#[derive(Default)]
pub struct Tally {
    pub latencies_us: Vec<u32>,
    pub moved: Vec<Move>,
    pub unknown: Vec<Move>,
    /// How many certainly did not commit.
    pub failed: usize,
}

/// How long all tellers together go on.
pub struct Quota {
    until: Instant,
    transactions: u64,
    taken: AtomicU64,
}

impl Quota {
    pub fn new(until: Instant, transactions: Option<u64>) -> Self {
        Self { until, transactions: transactions.unwrap_or(u64::MAX), taken: AtomicU64::new(0) }
    }

    fn take(&self, now: Instant) -> bool {
        now < self.until && self.taken.fetch_add(1, Relaxed) < self.transactions
    }
}

pub struct Teller {
    connection: BareConnection,
    client: Client,
    shard: String,
    workload: Workload,
    halves: [std::ops::Range<u32>; 2],
    /// The JSON of the debit and of the credit, up to the key.
    op_heads: [String; 2],
    random: fastrand::Rng,
    xid: String,
    body: String,
}

impl Teller {
    pub fn new(
        connection: BareConnection,
        client: &Client,
        accounts: &Accounts,
        workload: Workload,
    ) -> Self {
        let op_head = |side: usize, by: i32| {
            let quoted = |text: &str| serde_json::Value::from(text);
            let shard = if workload.spans_shards() {
                format!(r#""shard":{},"#, quoted(accounts.shards[side]))
            } else {
                String::new()
            };
            format!(r#"{{{shard}"op":"add","table":{},"by":{by},"key":"#, quoted(accounts.table))
        };
        Self {
            connection,
            client: client.clone(),
            shard: accounts.shards[0].into(),
            workload,
            halves: accounts.halves(),
            op_heads: [op_head(0, -1), op_head(1, 1)],
            random: fastrand::Rng::new(),
            xid: String::new(),
            body: String::new(),
        }
    }

    pub async fn run(mut self, quota: Arc<Quota>) -> Result<Tally> {
        let mut tally = Tally::default();
        let mut began = Instant::now();
        while quota.take(began) {
            let accounts = [self.pick(0), self.pick(1)];
            match self.transfer(accounts).await {
                Ok(()) => {
                    let ended = Instant::now();
                    tally.latencies_us.push((ended - began).as_micros() as u32);
                    tally.moved.push(accounts);
                    began = ended;
                    continue;
                }
                Err(error) if error.is_outcome_unknown() => tally.unknown.push(accounts),
                Err(error) if error.safe_to_retry || error.code.is_rollback() => tally.failed += 1,
                Err(error) => return Err(error.into()),
            }
            tokio::time::sleep(FAILURE_PAUSE).await;
            began = Instant::now();
        }
        Ok(tally)
    }

    fn pick(&mut self, side: usize) -> u32 {
        let mut half = self.halves[side].clone();
        if self.workload == Workload::HotKeys && self.random.bool() {
            half.end = half.end.min(half.start + HOT_ACCOUNTS);
        }
        self.random.u32(half)
    }

    async fn transfer(&mut self, [from, to]: Move) -> Result<(), Error> {
        let [debit, credit] = &self.op_heads;
        self.body.clear();
        let _ = write!(
            self.body,
            r#"{{"ops":[{debit}"{}"}},{credit}"{}"}}]"#,
            AccountKey(from),
            AccountKey(to)
        );
        let key = match self.workload {
            Workload::Branches | Workload::HotKeys => return self.prepare_and_commit().await,
            Workload::Transactions | Workload::Transfers => None,
            Workload::KeyedTransactions | Workload::KeyedTransfers => Some(self.random.u128(..)),
        };
        self.body.push('}');
        let query = if key.is_some() { "?conditional=1" } else { "" };
        self.connection.post(&["/v1/transactions", query], key, &self.body).await
    }

    async fn prepare_and_commit(&mut self) -> Result<(), Error> {
        self.body.push_str(r#","then":"prepare"}"#);
        self.xid.clear();
        let _ = write!(self.xid, "bench-{:x}", self.random.u64(..));
        match self.connection.post(&["/v1/xa/", &self.xid, "/start"], None, &self.body).await {
            Err(error) if error.is_outcome_unknown() => {
                self.insist(Verb::Rollback(Finish::default())).await?;
                return Err(error.with(|error| error.safe_to_retry = true));
            }
            prepared => prepared?,
        }
        match self.connection.post(&["/v1/xa/", &self.xid, "/commit"], None, "").await {
            Err(error) if error.code == Code::Unavailable => {
                self.insist(Verb::Commit(Finish::default())).await
            }
            committed => committed,
        }
    }

    /// Ends the branch after a failover, as its transaction manager must.
    async fn insist(&mut self, verb: Verb) -> Result<(), Error> {
        let request = Request::Xa(self.xid.parse()?, verb);
        loop {
            match self.client.call(&self.shard, request.clone()).await {
                Err(error) if error.code == Code::Unavailable => {
                    tokio::time::sleep(FAILURE_PAUSE).await
                }
                Err(error) if error.code != Code::NoBranch => return Err(error),
                _ => return Ok(()),
            }
        }
    }
}

impl FromIterator<Tally> for Tally {
    fn from_iter<I: IntoIterator<Item = Tally>>(tallies: I) -> Self {
        let mut all = Self::default();
        for tally in tallies {
            all.latencies_us.extend(tally.latencies_us);
            all.moved.extend(tally.moved);
            all.unknown.extend(tally.unknown);
            all.failed += tally.failed;
        }
        all
    }
}
