//! A program that reads every key of some shards at a snapshot, in no hurry.

use std::rc::Rc;

use futures::future::join_all;
use xashard::feed::Cursor;
use xashard::routing::snapshots::Token;
use xashard_client::wire::{Action, Op, Scan};

use super::world::{TABLES, World};
use crate::check::{Fate, Kind};
use crate::client::Client;
use crate::clock::{self, chance, pick, sleep};
use crate::snapshots;

pub async fn run(world: Rc<World>) {
    let mut under_way = Vec::new();
    while !world.healed.get() {
        under_way.push(clock::start(audit(world.clone())));
        sleep(fastrand::u64(..150)).await;
    }
    join_all(under_way).await;
}

async fn audit(world: Rc<World>) {
    let mut shards = Vec::from_iter(world.shards.iter().map(|shard| shard.name));
    if chance(0.3) {
        shards.swap_remove(fastrand::usize(..shards.len()));
    }
    read_everything(&world, &shards, 100).await;
}

/// Gives the snapshot's entry in the history, and its cursor.
pub async fn read_everything(
    world: &World,
    shards: &[&'static str],
    pause_ms: u64,
) -> Option<(usize, Cursor)> {
    let mut steps = Vec::new();
    for (shard, (table, _)) in shards.iter().flat_map(|shard| TABLES.map(|it| (*shard, it))) {
        steps.push((shard, Op::new(table, Action::Scan(Scan::default()))));
        steps.push((shard, Op::get(table, world.any_key())));
    }
    let plan = world.plan(Kind::Snapshot, steps);
    let client = Client { lag_ms: pick(&[0, 30, 200]), ..Client::ADMIN };
    let Token { id, cursor } = snapshots::take_token(client, shards).await.ok()?;
    world.settled(&plan, Fate::Acknowledged(clock::now_us()));
    for (place, (shard, op)) in plan.steps.iter().enumerate() {
        sleep(pick(&[0, 0, pause_ms])).await;
        if let Ok(results) = snapshots::read(id, shard, vec![op.clone()]).await {
            world.saw(&plan, place, &results[0]);
        }
    }
    Some((plan.number, cursor?))
}
