//! `xashard bench`. It usually shares its machine with the replicas, so a request must cost it
//! little: one thread, one connection for each client, and no bookkeeping until the load stops.

mod accounts;
mod connection;
mod leave_prepared;
mod report;
mod teller;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures::future::try_join_all;
use xashard_client::wire::{EngineKind, Role, Status};
use xashard_client::{Endpoint, Error};

use self::accounts::Accounts;
use self::connection::BareConnection;
use self::report::BenchReport;
use self::teller::{Quota, Tally, Teller, Workload};
use super::progress;
use super::remote::Remote;

/// How long the last requests, or a replica that lags, may take.
const GIVE_UP: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, value_enum, default_value_t = Workload::Branches)]
    workload: Workload,
    /// Clients, each with one request under way
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u32).range(1..=1000))]
    clients: u32,
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// Stop after this many transactions, if that comes before the seconds are over
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Accounts on each shard. They are loaded unless an earlier run left them
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(2..=100_000_000))]
    accounts: u32,
    /// The table that the benchmark may overwrite
    #[arg(long, default_value = "bench")]
    table: String,
    /// The table's engine: btree or lsm
    #[arg(long, default_value = "btree", value_parser = engine)]
    engine: EngineKind,
    /// Check the balance of every account, not only of 100,000
    #[arg(long)]
    check_all: bool,
    /// In place of a workload, prepare this many branches and leave them for `xashard resolve`
    #[arg(long, value_name = "COUNT", conflicts_with_all = ["workload", "seconds", "count", "accounts"])]
    leave_prepared: Option<u32>,
}

pub async fn run(remote: &Remote, options: Options) -> Result<()> {
    let (primary, status) = find_primary(remote).await?;
    let shard = &status.shard;
    let client = remote.client(shard).await?.with_patience(GIVE_UP);
    let directory = remote.endpoint.directory().await?;
    let other = directory.shards.keys().find(|other| *other != shard);
    if let Some(count) = options.leave_prepared {
        let job = leave_prepared::Leftovers {
            shard,
            home: other.unwrap_or(shard),
            table: &options.table,
        };
        return job.run(&client, count, options.clients, remote.output).await;
    }
    let credited = if options.workload.spans_shards() {
        other.context("transfers need a second shard: add one with `xashard admin directory`")?
    } else {
        shard
    };

    let accounts = Accounts::new(
        &client,
        &options.table,
        options.accounts,
        [shard, credited],
        options.check_all,
    );
    accounts.load(options.engine).await?;
    let opening = accounts.balances().await?;
    let mut tellers = Vec::new();
    for _ in 0..options.clients {
        let connection = BareConnection::open(primary.address(), &remote.access).await?;
        tellers.push(Teller::new(connection, &client, &accounts, options.workload));
    }
    let (tally, elapsed) =
        load(tellers, Duration::from_secs(options.seconds), options.count).await?;
    let lag = replica_lag(remote, &primary).await;
    let checked = accounts.check(opening, &tally.moved, &tally.unknown).await?;
    let report = BenchReport::new(options.workload, options.clients, tally, elapsed, lag, checked);
    remote.output.show(&report, || report.to_string())
}

/// Falls back to the URL given, which may be a Service in front of replicas that are out of reach.
async fn find_primary(remote: &Remote) -> Result<(Endpoint, Status), Error> {
    let status = remote.endpoint.status().await?;
    if status.role != Role::Primary
        && let Some(member) = status.members.iter().find(|member| member.role == Role::Primary)
        && let Ok(primary) = remote.other(&member.url)
        && primary.status().await.is_ok_and(|found| found.id == member.id)
    {
        return Ok((primary, status));
    }
    Ok((remote.endpoint.clone(), status))
}

async fn load(
    tellers: Vec<Teller>,
    duration: Duration,
    count: Option<u64>,
) -> Result<(Tally, Duration)> {
    let began = Instant::now();
    let quota = Arc::new(Quota::new(began + duration, count));
    let tasks = tellers.into_iter().map(|teller| tokio::spawn(teller.run(quota.clone())));
    let all = try_join_all(tasks.map(async |task| task.await?));
    let tallies = tokio::select! {
        tallies = tokio::time::timeout(duration + GIVE_UP, all) => tallies.context("the shard stopped answering: see `xashard status`")??,
        never = progress::count_seconds(duration) => match never {},
    };
    let elapsed = began.elapsed();
    Ok((tallies.into_iter().collect(), elapsed))
}

/// How long it takes until every member has applied what the primary has now. `None` if one
/// cannot be asked.
async fn replica_lag(remote: &Remote, primary: &Endpoint) -> Option<Duration> {
    let began = Instant::now();
    let status = primary.status().await.ok()?;
    let waits = status.members.iter().map(async |member| {
        let replica = remote.other(&member.url)?;
        while replica.status().await?.applied < status.applied {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        Ok::<(), Error>(())
    });
    tokio::time::timeout(GIVE_UP, try_join_all(waits)).await.ok()?.ok().map(|_| began.elapsed())
}

fn engine(name: &str) -> serde_json::Result<EngineKind> {
    serde_json::from_value(name.into())
}
