//! Snapshots under steady writes, with no faults but those of clocks and slow messages.

use std::cell::Cell;
use std::rc::Rc;

use futures::future::join_all;
use xashard::format::Level;
use xashard::txn::SnapshotId;
use xashard_client::collector::collect;
use xashard_client::wire::{Op, Transact};
use xashard_client::{Code, Coordinator, Error};
use xashard_sim::clock::{self, sleep};
use xashard_sim::snapshots::{read, take};
use xashard_sim::{Client, Fault, Settings, Shard, simulate};

use crate::steps::{autocommit, call, get, increment, put};

pub const NAMES: [&str; 3] = ["east", "north", "west"];
pub const SLOW: Client = Client { lag_ms: 60, ..Client::ADMIN };
const YEAR_MS: i64 = 365 * 24 * 3_600_000;

pub async fn shards(snapshot_bytes: usize) -> Vec<Shard> {
    let settings = Settings { level: Level::TWO, snapshot_bytes, ..Settings::default() };
    join_all(NAMES.map(|name| Shard::form(name, 1, settings))).await
}

async fn value_at(id: SnapshotId, shard: &str, key: &str) -> Result<i64, Error> {
    let value = read(id, shard, vec![get(key)]).await?.remove(0).value;
    Ok(value.map_or(0, |value| value.to().unwrap()))
}

/// Each adds 1 to `key` on both shards. Gives the count of those that were acknowledged.
fn keep_adding(key: &'static str, shards: [&'static str; 2]) -> Rc<Cell<i64>> {
    let count = Rc::new(Cell::new(0));
    let counted = count.clone();
    clock::spawn(async move {
        loop {
            let ops = Vec::from_iter(shards.map(|shard| increment(key).on(shard)));
            let coordinator = Coordinator::new(Client::APPLICATION);
            let (result, second_phase) =
                coordinator.transact(shards[0], Transact { ops, lock_wait_ms: None }).await;
            counted.set(counted.get() + i64::from(result.is_ok()));
            sleep(fastrand::u64(..30)).await;
            second_phase.run().await;
        }
    });
    count
}

#[test]
fn transactions_are_whole_and_none_is_missed_whatever_the_clocks_say_and_the_collector_drops() {
    for seed in 0..12 {
        simulate(seed, async move {
            let shards = shards(1 << 20).await;
            let pairs =
                [("a", ["east", "west"]), ("b", ["north", "west"]), ("c", ["east", "north"])];
            let counts = pairs.map(|(key, pair)| keep_adding(key, pair));
            for name in NAMES {
                clock::spawn(async move {
                    loop {
                        collect(&Client::ADMIN, name, 20).await.ok();
                        sleep(fastrand::u64(..800)).await;
                    }
                });
            }
            let mut taken = 0;
            for _ in 0..40 {
                for shard in &shards {
                    shard.members()[0]
                        .skew_ms
                        .set(fastrand::choice([0, 0, 20, -20, 60, -60, YEAR_MS]).unwrap());
                }
                let before = counts.each_ref().map(|count| count.get());
                let Ok(id) = take(SLOW, &NAMES).await else { continue };
                for ((key, [one, other]), before) in pairs.into_iter().zip(before) {
                    let seen = [value_at(id, one, key).await, value_at(id, other, key).await];
                    let [one, other] = seen.map(Result::unwrap);
                    assert!(one == other && one >= before, "seed {seed}: {one}, {other}, {before}");
                }
                taken += 1;
            }
            assert!(taken >= 20, "seed {seed}: only {taken} were taken");
        });
    }
}

#[test]
fn with_clocks_that_agree_it_shows_unrelated_writes_in_the_order_in_which_they_happened() {
    simulate(1, async {
        let shards = shards(1 << 20).await;
        clock::spawn(async move {
            for shard in shards.iter().cycle() {
                call(shard, autocommit(&[increment("a")])).await.unwrap();
            }
        });
        for _ in 0..60 {
            let id = take(SLOW, &NAMES).await.unwrap();
            let seen =
                join_all(NAMES.map(async |name| value_at(id, name, "a").await.unwrap())).await;
            assert!(seen[0] >= seen[1] && seen[1] >= seen[2] && seen[2] + 1 >= seen[0], "{seen:?}");
        }
    });
}

#[test]
fn a_shard_that_is_down_matters_only_if_it_is_the_home_of_a_prepared_branch() {
    simulate(1, async {
        let shards = shards(1 << 20).await;
        let ops = vec![increment("a").on("east"), increment("a").on("west")];
        let coordinator = Coordinator::new(Client::APPLICATION);
        let (result, _never_run) =
            coordinator.transact("east", Transact { ops, lock_wait_ms: None }).await;
        result.unwrap();
        shards[1].members()[0].crash(Fault::Kill);
        let id = take(Client::ADMIN, &["east"]).await.unwrap();
        assert_eq!(value_at(id, "east", "a").await, Ok(1));

        shards[2].members()[0].crash(Fault::Kill);
        let refusal = take(Client::ADMIN, &["east"]).await.unwrap_err();
        assert!(refusal.safe_to_retry && refusal.message.contains("needs shard west"), "{refusal}");
    });
}

#[test]
fn a_hot_key_costs_one_version_and_many_keys_end_the_snapshot_but_no_write() {
    simulate(1, async {
        let east = shards(4 << 10).await.remove(0);
        let id = take(Client::ADMIN, &["east"]).await.unwrap();
        for _ in 0..100 {
            call(&east, autocommit(&[increment("a")])).await.unwrap();
        }
        assert_eq!(value_at(id, "east", "a").await, Ok(0));
        let many = Vec::<Op>::from_iter((0..100).map(|key| put(&key.to_string(), 1)));
        call(&east, autocommit(&many)).await.unwrap();
        assert_eq!(value_at(id, "east", "a").await.unwrap_err().code, Code::Timeout);

        let id = take(Client::ADMIN, &["east"]).await.unwrap();
        assert_eq!(value_at(id, "east", "a").await, Ok(100));
    });
}
