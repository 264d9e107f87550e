//! What operators and primaries do for a shard: restarts, members, sweeps, deadlocks and retention.

use std::rc::Rc;

use xashard::replica::NodeRequest;
use xashard::routing::deadlocks::Searcher;
use xashard_client::collector::collect;
use xashard_client::resolver::{Sweep, sweep};

use super::releases::choose_program;
use super::world::World;
use crate::check::claims;
use crate::client::Client;
use crate::clock::{self, chance, pick, sleep, trace};
use crate::disk::Fault;
use crate::shard::Shard;

/// Any machine that has a replica's data may still be needed for a majority.
pub async fn restart_the_dead(world: Rc<World>, shard: Shard) {
    let mut started = shard.size.get();
    loop {
        sleep(100).await;
        started = started.max(shard.size.get());
        if world.healed.get() {
            return shard.machines[..started].iter().for_each(|node| node.start());
        }
        for node in shard.machines[..started].iter().filter(|node| !node.is_up() && chance(0.25)) {
            choose_program(node);
            if chance(0.25) {
                node.disk().arm(fastrand::usize(..25), pick(&Fault::ALL));
            }
            node.start();
        }
    }
}

/// Replaces a disk or scales the shard, but only once the last such change is complete: a shard
/// that loses the data of a majority is beyond the promises.
pub async fn change_members(world: Rc<World>, shard: Shard, eagerness: f64) {
    while !world.healed.get() {
        if !shard.step_members().await {
            sleep(60).await;
            continue;
        }
        if chance(eagerness) && !world.healed.get() {
            if chance(0.5) {
                pick(&shard.machines).wipe();
            } else {
                shard.size.set(if shard.size.get() == 3 { 5 } else { 3 });
                trace!("{} is scaled to {}", shard.name, shard.size.get());
            }
        }
        sleep(400).await;
    }
}

/// It does not wait for coordinators, so it races with them.
pub async fn sweep_often(world: Rc<World>, shard: Shard) {
    while !world.healed.get() {
        let options = Sweep { dry_run: chance(0.3), min_age_ms: pick(&[0, 0, 500]) };
        let asked_us = clock::now_us();
        let resolutions = sweep(&Client::ADMIN, shard.name, options).await;
        for resolution in resolutions.iter().flatten() {
            claims::resolved(resolution, options.dry_run, asked_us);
        }
        trace!("{} was swept: {resolutions:?}", shard.name);
        sleep(fastrand::u64(..1_000)).await;
    }
}

pub async fn collect_often(world: Rc<World>, shard: Shard, retention_ms: u64) {
    while !world.healed.get() {
        let client = Client { skew_ms: world.skew_ms_on(shard.name), ..Client::ADMIN };
        collect(&client, shard.name, retention_ms).await.ok();
        sleep(fastrand::u64(..1_000)).await;
    }
}

pub async fn break_deadlocks(world: Rc<World>, shard: Shard) {
    let mut searcher = Searcher::default();
    while !world.healed.get() {
        shard.break_deadlocks(&world.shards, &mut searcher).await;
    }
}

/// Within one run, receipts move to the older table, but none is dropped.
pub async fn age_receipts(world: Rc<World>, shard: Shard) {
    while !world.healed.get() {
        if let Some(primary) = shard.present_primary() {
            primary.ask_as_node(NodeRequest::AgeReceipts { retention_ms: 4_000 }).await;
        }
        sleep(400).await;
    }
}
