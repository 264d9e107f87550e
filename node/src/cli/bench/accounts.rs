//! The benchmark's accounts. Money moves from the lower half of them to the upper half.

use std::fmt;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use xashard_client::wire::{
    Consistency, CreateTable, EngineKind, Op, Page, Request, Scan, Status, TableList, Transact,
};
use xashard_client::{Client, Code, Error, Transport, limits};

use crate::cli::progress;

const OPENING_BALANCE: i64 = 1000;
const LOAD_BATCH: u32 = 2000;
const BATCHES_AT_ONCE: usize = 4;
/// Reading ten million balances twice would take longer than the run.
const WATCHED_IN_A_HALF: u32 = 50_000;

/// The account debited, and the account credited.
pub type Move = [u32; 2];

/// The watched balances of each half.
pub type Balances = [Vec<i64>; 2];

/// An account's key. Keys sort as their numbers do.
pub struct AccountKey(pub u32);

impl fmt::Display for AccountKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:08}", self.0)
    }
}

pub struct Accounts<'a> {
    client: &'a Client,
    pub table: &'a str,
    /// The shard on which each half is used.
    pub shards: [&'a str; 2],
    count: u32,
    watched: [Range<u32>; 2],
}

impl<'a> Accounts<'a> {
    pub fn new(
        client: &'a Client,
        table: &'a str,
        count: u32,
        shards: [&'a str; 2],
        watch_all: bool,
    ) -> Self {
        let limit = if watch_all { count } else { WATCHED_IN_A_HALF };
        let watched = halves(count).map(|half| half.start..half.end.min(half.start + limit));
        Self { client, table, shards, count, watched }
    }

    pub fn halves(&self) -> [Range<u32>; 2] {
        halves(self.count)
    }

    pub async fn load(&self, engine: EngineKind) -> Result<()> {
        for shard in self.shards {
            self.create_table(shard, engine).await?;
            if self.read(shard, self.count - 1..self.count).await?.is_empty() {
                self.fill(shard).await?;
            }
        }
        Ok(())
    }

    pub async fn balances(&self) -> Result<Balances> {
        let mut balances = Balances::default();
        for (side, watched) in self.watched.iter().enumerate() {
            balances[side] = self.read(self.shards[side], watched.clone()).await?;
            ensure!(
                balances[side].len() == watched.len(),
                "table {} lacks accounts: drop it, or choose another --table",
                self.table
            );
        }
        Ok(balances)
    }

    /// Checks each watched balance against the acknowledged moves, and returns how many there are.
    pub async fn check(
        &self,
        opening: Balances,
        moved: &[Move],
        unknown: &[Move],
    ) -> Result<usize> {
        let closing = self.balances().await?;
        let checked = closing.iter().map(Vec::len).sum();
        let applied = audit(&self.watched, &opening, &closing, moved, unknown)
            .context("the balances are wrong, unless something else writes to the table")?;
        ensure!(
            checked < self.count as usize || applied[0] == applied[1],
            "{} debits but {} credits were applied",
            applied[0],
            applied[1]
        );
        Ok(checked)
    }

    async fn create_table(&self, shard: &str, engine: EngineKind) -> Result<()> {
        let list: TableList = self.client.call(shard, Request::Tables).await?.try_into()?;
        match list.tables.iter().find(|table| table.name == self.table) {
            Some(table) => ensure!(
                table.engine == engine,
                "table {} of shard {shard} is a {}: choose another --table",
                table.name,
                table.engine
            ),
            None => drop(
                self.client
                    .call(shard, Request::CreateTable(self.table.into(), CreateTable { engine }))
                    .await?,
            ),
        }
        Ok(())
    }

    async fn fill(&self, shard: &str) -> Result<(), Error> {
        let (bar, last) = (progress::bar("loading accounts", self.count.into()), self.count - 1);
        let batches = stream::iter((0..last).step_by(LOAD_BATCH as usize)).map(Ok);
        let fill = async |first: u32| {
            bar.inc(LOAD_BATCH.into());
            self.write(shard, first..last.min(first + LOAD_BATCH)).await
        };
        batches.try_for_each_concurrent(BATCHES_AT_ONCE, fill).await?;
        // The last account comes last, and so proves that all are there.
        self.write(shard, last..self.count).await
    }

    async fn write(&self, shard: &str, accounts: Range<u32>) -> Result<(), Error> {
        loop {
            let ops = accounts.clone().map(|account| {
                Op::put(self.table, AccountKey(account).to_string(), OPENING_BALANCE)
            });
            match self
                .client
                .call(shard, Request::Transact(Transact { ops: ops.collect(), lock_wait_ms: None }))
                .await
            {
                // Loading may outrun the checkpoints, and be told to wait.
                Err(error)
                    if error.code == Code::Unavailable
                        && error.past_limit
                        && !self.disk_is_low(shard).await? =>
                {
                    tokio::time::sleep(std::time::Duration::from_millis(50)).await;
                }
                written => return written.map(drop),
            }
        }
    }

    async fn disk_is_low(&self, shard: &str) -> Result<bool, Error> {
        Ok(Status::try_from(self.client.call(shard, Request::Status).await?)?.disk_low)
    }

    /// The balances of `accounts`, up to the first that is missing.
    async fn read(&self, shard: &str, accounts: Range<u32>) -> Result<Vec<i64>, Error> {
        let mut balances = Vec::new();
        for first in accounts.clone().step_by(limits::SCAN_ROWS) {
            let wanted = first..accounts.end.min(first + limits::SCAN_ROWS as u32);
            let after = first.checked_sub(1).map(|before| AccountKey(before).to_string());
            let scan = Scan { prefix: None, after, limit: Some(wanted.len()) };
            let request = Request::Scan {
                table: self.table.into(),
                scan,
                consistency: Consistency::Linearizable,
            };
            let page: Page = self.client.call(shard, request).await?.try_into()?;
            for (row, account) in page.rows.iter().zip(wanted) {
                if row.key.parse() != Ok(account) {
                    return Ok(balances);
                }
                balances.push(row.value.to()?);
            }
        }
        Ok(balances)
    }
}

fn halves(count: u32) -> [Range<u32>; 2] {
    [0..count / 2, count / 2..count]
}

/// Returns how many moves were applied to the watched accounts of each half.
fn audit(
    watched: &[Range<u32>; 2],
    opening: &Balances,
    closing: &Balances,
    moved: &[Move],
    unknown: &[Move],
) -> Result<[i64; 2]> {
    let mut applied: [i64; 2] = [0, 0];
    for (side, sign) in [(0, -1), (1, 1)] {
        let count = |moves: &[Move]| {
            let mut counts: Vec<i64> = vec![0; watched[side].len()];
            for accounts in moves.iter().filter(|accounts| watched[side].contains(&accounts[side]))
            {
                counts[(accounts[side] - watched[side].start) as usize] += 1;
            }
            counts
        };
        let (certain, possible) = (count(moved), count(unknown));
        for (place, account) in watched[side].clone().enumerate() {
            let (found, acknowledged) =
                (sign * (closing[side][place] - opening[side][place]), certain[place]);
            ensure!(
                (acknowledged..=acknowledged + possible[place]).contains(&found),
                "account {} shows {found} moves, and {acknowledged} were acknowledged",
                AccountKey(account)
            );
            applied[side] += found;
        }
    }
    Ok(applied)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_audit_finds_a_lost_and_a_repeated_move() {
        let check = |closing: [[i64; 2]; 2], unknown: &[Move]| {
            let opening = [vec![10, 10], vec![10, 10]];
            audit(&halves(4), &opening, &closing.map(Vec::from), &[[0, 3]], unknown).ok()
        };
        assert_eq!(check([[9, 10], [10, 11]], &[]), Some([1, 1]));
        assert_eq!(check([[10, 10], [10, 10]], &[]), None);
        assert_eq!(check([[8, 10], [10, 12]], &[]), None);
        assert_eq!(check([[8, 10], [10, 12]], &[[0, 3]]), Some([2, 2]));
        assert_eq!(check([[8, 10], [10, 11]], &[[0, 3]]), Some([2, 1]));
    }
}
