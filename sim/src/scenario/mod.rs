//! A random run: work under faults, then healing, then the checks.

mod audits;
mod bystanders;
mod faults;
mod followers;
mod manager;
pub mod moves;
mod programs;
mod releases;
mod repeats;
mod restores;
mod upkeep;
mod world;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;

use futures::future::join_all;
use xashard::format::Level;
use xashard::replica::Replica;
use xashard_client::collector::collect;
use xashard_client::resolver::{Sweep, sweep};
use xashard_client::wire::{CreateTable, Op, Request};
use xashard_client::{Coordinator, Transport};

use self::world::{TABLES, World};
use crate::check::{Fate, Kind, Truth, claims};
use crate::client::Client;
use crate::clock::{MS, Started, chance, eventually, pick, sleep, start, trace, until};
use crate::disk::Fault;
use crate::node::{Node, Settings};
use crate::shard::Shard;
use crate::{clock, network};

const WORK_MS: u64 = 5_000;

#[derive(Debug, PartialEq)]
pub struct Report {
    /// Transactions and reads.
    pub attempted: usize,
    pub acknowledged: usize,
    /// Requests with an idempotency key that committed.
    pub receipts: usize,
    /// Those that were taken and read.
    pub snapshots: usize,
    /// Of the feed, with changes.
    pub lines: usize,
    /// From an archive, to a time.
    pub restores: usize,
    pub events: usize,
    pub simulated_ms: u64,
    /// Of every event in the logs, and of the randomness that was used up.
    pub fingerprint: u64,
}

pub async fn run() -> Report {
    run_from(pick(&[Level::ONE, Level::ONE, Level::HIGHEST])).await
}

/// No shard starts below that level.
pub async fn run_from(lowest_level: Level) -> Report {
    let world = Rc::new(build(lowest_level).await);
    let following = start(followers::run(world.clone()));
    let archive = start(restores::keep(world.clone()));
    work(&world).await;
    let archive = archive.await;
    let following = following.await;
    check_recovery(&world).await;
    // From here on the feed is not read, so the next writes are none of its business.
    let (followed, entries_followed) = (following.finish().await, world.history.borrow().0.len());
    check_minority_loss(&world).await;
    check_collection(&world).await;
    let restores = archive.restore_at_random(&world);
    let history = world.history.borrow();
    let writers = history.check(world.shards.iter().map(|shard| (shard.name, shard.audit())));
    let has_true_clocks = world.is_calm;
    followed
        .iter()
        .for_each(|it| it.check(&history.0[..entries_followed], &writers, has_true_clocks));
    let mut truth = Truth::default();
    world.shards.iter().for_each(|shard| truth.learn(shard.name, shard.applied()));
    truth.check_homes_were_obeyed();
    claims::take().check(&truth);

    let records: Vec<_> = world.shards.iter().flat_map(Shard::records).collect();
    let mut hasher = DefaultHasher::new();
    records.iter().for_each(|record| (record.term, &record.event).hash(&mut hasher));
    let fates = history.0.iter().map(|entry| entry.fate);
    Report {
        attempted: history.0.len(),
        acknowledged: fates.filter(|fate| matches!(fate, Fate::Acknowledged(_))).count(),
        receipts: truth.receipts.len(),
        snapshots: history
            .0
            .iter()
            .filter(|it| it.kind == Kind::Snapshot && !it.reads.is_empty())
            .count()
            - restores,
        lines: followed.iter().map(|it| it.lines.len()).sum(),
        restores,
        events: records.len(),
        simulated_ms: clock::now_us() / MS,
        fingerprint: hasher.finish() ^ fastrand::u64(..),
    }
}

async fn build(lowest_level: Level) -> World {
    let names = &["east", "west", "north"][..pick(&[2, 2, 3])];
    let is_calm = chance(0.1);
    let shards = join_all(names.iter().map(async |name| {
        let settings = Settings {
            segment_bytes: pick(&[1 << 10, 2 << 10, 8 << 10]),
            retain_segments: pick(&[0, 1, 4]),
            memtable_bytes: pick(&[1 << 10, 4 << 10, 64 << 10]),
            sync_us: pick(&[MS / 2, 4 * MS, 20 * MS]),
            stalls: if is_calm { 0.0 } else { pick(&[0.0, 0.0, 0.005]) },
            snapshot_bytes: pick(&[16 << 10, 1 << 20, 1 << 20]),
            level: pick(&[lowest_level, lowest_level, Level::HIGHEST]),
            ..Settings::default()
        };
        trace!("{name} has {settings:?}");
        let shard = Shard::form(name, pick(&[3, 3, 5]), settings).await;
        for (table, engine) in TABLES {
            let create = Request::CreateTable(table.into(), CreateTable { engine });
            eventually("a table", async || Client::ADMIN.call(name, create.clone()).await.ok())
                .await;
        }
        if chance(0.15) {
            // It has lost nothing, but cannot know that.
            shard.restore(&shard.back_up().await).await;
        }
        if !is_calm && settings.level < Level::HIGHEST {
            releases::mix(&shard).await;
        }
        shard
    }));
    World {
        shards: shards.await,
        keys: pick(&[2, 5, 12]),
        skew_ms: pick(&[0, 100, 1_500]),
        large_bytes: pick(&[0, 4 << 10, 24 << 10]),
        is_calm,
        healed: false.into(),
        far_ahead: None.into(),
        gtrids: Default::default(),
        history: Default::default(),
    }
}

async fn work(world: &Rc<World>) {
    let programs = fastrand::u64(3..=8);
    let pause_ms = programs * pick(&[15, 50]);
    let mut tasks: Vec<_> =
        (0..programs).map(|_| start(programs::run(world.clone(), pause_ms))).collect();
    tasks.push(start(manager::run(world.clone(), pause_ms)));
    for shard in &world.shards {
        clock::spawn(upkeep::break_deadlocks(world.clone(), shard.clone()));
        clock::spawn(upkeep::age_receipts(world.clone(), shard.clone()));
    }
    tasks.push(start(repeats::run(world.clone(), pause_ms)));
    tasks.push(start(audits::run(world.clone())));
    if !world.is_calm {
        tasks.extend(start_trouble(world));
    }
    sleep(WORK_MS).await;
    faults::heal(world);
    join_all(tasks).await;
}

/// Starts the faults, and all who race with the programs. Returns the tasks that must be waited for.
fn start_trouble(world: &Rc<World>) -> Vec<Started<()>> {
    network::set_weather(faults::any_weather());
    clock::spawn(faults::strike_often(world.clone()));
    let mut tasks = vec![start(bystanders::ask_for_outcomes(world.clone()))];
    if chance(0.5) {
        tasks.push(start(bystanders::meddle(world.clone())));
    }
    for shard in &world.shards {
        let (eagerness, retention_ms) = (pick(&[0.0, 0.2, 0.8]), pick(&[0, 400, 2_000]));
        tasks.push(start(upkeep::restart_the_dead(world.clone(), shard.clone())));
        tasks.push(start(upkeep::change_members(world.clone(), shard.clone(), eagerness)));
        if chance(0.5) {
            tasks.push(start(releases::upgrade(world.clone(), shard.clone())));
        }
        clock::spawn(upkeep::sweep_often(world.clone(), shard.clone()));
        clock::spawn(upkeep::collect_often(world.clone(), shard.clone(), retention_ms));
    }
    tasks
}

/// Every request is answered, no branch or lock is left, and all members are alike.
async fn check_recovery(world: &World) {
    join_all(world.shards.iter().map(Shard::settle)).await;
    eventually("the last request and the last branch to end", async || {
        let mut is_clear = !network::carries_requests();
        manager::recover(world).await;
        for shard in &world.shards {
            let swept = sweep(&Client::ADMIN, shard.name, Sweep::default()).await;
            is_clear &= swept.is_ok_and(|resolutions| resolutions.is_empty());
        }
        is_clear.then_some(())
    })
    .await;
    write_every_key(world).await;
    join_all(world.shards.iter().map(Shard::settle)).await;
    let machines: Vec<&Node> = world.shards.iter().flat_map(|shard| &shard.machines).collect();
    until("an answer to every ticket", || !machines.iter().any(|node| node.owes_answers())).await;
}

/// A shard of 2N+1 serves with N gone, the primary among them.
async fn check_minority_loss(world: &World) {
    for shard in &world.shards {
        let primary = shard.primary().await;
        let mut members = shard.members().to_vec();
        members.sort_by_key(|node| *node != primary);
        members[..members.len() / 2].iter().for_each(|node| node.crash(Fault::Kill));
    }
    write_every_key(world).await;
}

/// With no branch left, every decision can be dropped, unless it is dated far ahead.
async fn check_collection(world: &World) {
    let late = Client { skew_ms: 60_000, ..Client::ADMIN };
    for shard in &world.shards {
        eventually("every decision to be dropped", async || {
            for participant in &world.shards {
                sweep(&Client::ADMIN, participant.name, Sweep::default()).await.ok()?;
            }
            collect(&late, shard.name, 0).await.ok()?;
            let oldest_ms = shard.present_primary()?.look(oldest_decision_ms)?;
            oldest_ms.is_none_or(|begun_ms| begun_ms > late.now_ms()).then_some(())
        })
        .await;
    }
}

fn oldest_decision_ms(replica: &Replica) -> Option<u64> {
    let oldest = replica.state().decisions(None).expect("the decisions are read").next()?;
    Some(oldest.expect("a decision is read").0.begun_ms().expect("a coordinator began it"))
}

/// Reads and writes all keys of all shards in one transaction, which no lock may keep from committing.
async fn write_every_key(world: &World) {
    // A slow clock would keep it behind the watermark that the fastest has set.
    let coordinator = Coordinator::new(Client { skew_ms: world.skew_ms, ..Client::APPLICATION });
    eventually("a transaction over every key", async || {
        let mut steps = Vec::new();
        let value = world.next_value();
        for (shard, (table, _)) in
            world.shards.iter().flat_map(|it| TABLES.map(|table| (it, table)))
        {
            for key in (0..world.keys).map(|key| key.to_string()) {
                let ops = [Op::get(table, &key), Op::put(table, &key, value.clone())];
                steps.extend(ops.map(|op| (shard.name, op)));
            }
        }
        programs::one_request(world, &coordinator, &world.plan(Kind::Transaction, steps)).await.ok()
    })
    .await;
}
