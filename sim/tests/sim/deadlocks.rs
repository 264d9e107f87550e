//! Deadlocks across shards, with the real search at each primary.

use std::rc::Rc;

use futures::future::join_all;
use xashard::routing::deadlocks::Searcher;
use xashard_client::wire::Op;
use xashard_client::{Code, Coordinator, Error};
use xashard_sim::clock::{self, MS, now_us, sleep};
use xashard_sim::network::{Weather, set_weather};
use xashard_sim::{Client, Fault, Shard, simulate};

use crate::steps::{increment, shard};

const NAMES: [&str; 4] = ["east", "north", "south", "west"];

async fn searching_shards() -> Rc<Vec<Shard>> {
    let shards = Rc::new(join_all(NAMES.map(|name| shard(name, 3))).await);
    for place in 0..NAMES.len() {
        let shards = shards.clone();
        clock::spawn(async move {
            sleep(fastrand::u64(..250)).await;
            let mut searcher = Searcher::default();
            loop {
                shards[place].break_deadlocks(&shards, &mut searcher).await;
            }
        });
    }
    set_weather(Weather { latency_us: 20 * MS, ..Weather::default() });
    shards
}

/// Pauses after each step. Gives the time at which it failed, if it did.
async fn run_steps(steps: Vec<(&str, Op)>, pause_ms: u64) -> Result<(), (Error, u64)> {
    let mut transaction = Coordinator::new(Client::APPLICATION).begin();
    transaction.set_lock_wait(std::time::Duration::from_secs(30));
    for (shard, op) in steps {
        transaction.run(shard, vec![op]).await.map_err(|error| (error, now_us()))?;
        sleep(pause_ms).await;
    }
    transaction.commit().await.map(drop).map_err(|error| (error, now_us()))
}

#[test]
fn a_ring_of_any_length_loses_one_transaction_within_two_seconds_even_if_another_shard_is_down() {
    for seed in 0..24 {
        simulate(seed, async move {
            let (shards, length) = (searching_shards().await, 2 + seed as usize % 6);
            if seed % 2 == 0 {
                shards[3].members().iter().for_each(|node| node.pause(60_000));
            } else {
                shards[3].members().iter().for_each(|node| node.crash(Fault::Kill));
            }
            let step =
                |at: usize| (NAMES[at % length % 3], increment(&format!("k{}", at % length)));
            let closed_us = now_us() + 100 * MS;
            let ring = (0..length).map(|at| run_steps(vec![step(at), step(at + 1)], 100));
            let failures = Vec::from_iter(join_all(ring).await.into_iter().filter_map(Result::err));
            let [(error, at_us)] = &failures[..] else { panic!("seed {seed}: {failures:?}") };
            assert_eq!(error.code, Code::Deadlock, "seed {seed}");
            assert!(at_us - closed_us < 2_000 * MS, "seed {seed}: after {} µs", at_us - closed_us);
        });
    }
}

#[test]
fn long_waits_of_transactions_that_lock_in_one_order_make_no_victim() {
    for seed in 0..12 {
        simulate(seed, async move {
            searching_shards().await;
            let in_order = |_| {
                let keys = (0..8).filter(|_| fastrand::u8(..3) == 0);
                let steps = keys.map(|key| (NAMES[key % 4], increment(&format!("k{key}"))));
                run_steps(steps.collect(), fastrand::u64(..120))
            };
            let began_us = now_us();
            let results = join_all((0..6).map(in_order)).await;
            assert!(results.iter().all(Result::is_ok), "seed {seed}: {results:?}");
            assert!(now_us() - began_us > 400 * MS, "seed {seed} waited for nothing");
        });
    }
}

#[test]
fn a_crowd_that_takes_two_keys_in_opposite_orders_drains_with_a_commit_for_most_victims() {
    for seed in 0..3 {
        simulate(seed, async move {
            searching_shards().await;
            set_weather(Weather { latency_us: MS, ..Weather::default() });
            let step = |at: usize| (NAMES[at % 2], increment("hot"));
            let began_us = now_us();
            let results =
                join_all((0..160).map(|at| run_steps(vec![step(at), step(at + 1)], 0))).await;
            let victims = Vec::from_iter(results.into_iter().filter_map(Result::err));
            assert!(victims.iter().all(|(error, _)| error.code == Code::Deadlock), "seed {seed}");
            // One for each pair, and those of the quick searches before the other shard joins in.
            assert!(victims.len() <= 80 + 25, "seed {seed}: {} victims", victims.len());
            assert!(now_us() - began_us < 10_000 * MS, "seed {seed}: {} µs", now_us() - began_us);
        });
    }
}
