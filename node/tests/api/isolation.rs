//! The classic anomalies, each within one shard and across two, and deadlocks.

use std::time::Duration;

use serde_json::json;
use xashard_client::wire::{Action, Op, Scan};
use xashard_client::{Client, Code, Coordinator, Error, Transaction};

use crate::support::{Api, Cluster, cluster, get, one_replica, primary, put};

/// The keys `x` and `y`, both 10 at first. `x` is on east.
struct Stage {
    _cluster: Cluster,
    coordinator: Coordinator<Client>,
    shard_of_y: &'static str,
    east: Api,
    y_api: Api,
}

struct Session<'a>(&'a Stage, Transaction<Client>);

impl Stage {
    async fn new(shards: &[&'static str]) -> Self {
        let cluster = cluster(shards, 1, &[]).await;
        let shard_of_y = shards[shards.len() - 1];
        let (east, y_api) = (primary(&cluster, "east").await, primary(&cluster, shard_of_y).await);
        east.transact(json!([put("x", 10)])).await.ok();
        y_api.transact(json!([put("y", 10)])).await.ok();
        let coordinator = Coordinator::new(cluster.client());
        Self { _cluster: cluster, coordinator, shard_of_y, east, y_api }
    }

    fn begin(&self) -> Session<'_> {
        Session(self, self.coordinator.begin())
    }

    /// Runs `blocked`, and `meanwhile` once that waits for a lock on the shard of `key`.
    async fn while_waiting<A, B>(
        &self,
        key: &str,
        blocked: impl Future<Output = A>,
        meanwhile: impl Future<Output = B>,
    ) -> (A, B) {
        tokio::join!(blocked, async {
            (if key == "x" { &self.east } else { &self.y_api }).await_waiters(1).await;
            meanwhile.await
        })
    }

    async fn values(&self) -> [i64; 2] {
        let mut session = self.begin();
        let values = [session.get("x").await, session.get("y").await];
        session.commit().await;
        values
    }
}

impl Session<'_> {
    fn shard(&self, key: &str) -> &'static str {
        if key == "x" { "east" } else { self.0.shard_of_y }
    }

    async fn get(&mut self, key: &str) -> i64 {
        let results = self.1.run(self.shard(key), vec![Op::get("t", key)]).await.unwrap();
        results[0].value.as_ref().unwrap().to().unwrap()
    }

    async fn put(&mut self, key: &str, value: i64) -> Result<(), Error> {
        self.1.run(self.shard(key), vec![Op::put("t", key, value)]).await.map(drop)
    }

    async fn count(&mut self, prefix: &str) -> usize {
        let scan = Action::Scan(Scan { prefix: Some(prefix.into()), ..Scan::default() });
        let results = self.1.run(self.shard(prefix), vec![Op::new("t", scan)]).await.unwrap();
        results[0].rows.as_ref().unwrap().len()
    }

    async fn commit(self) {
        self.1.commit().await.unwrap();
    }

    /// Whether it committed. It may only fail as the victim of a deadlock.
    async fn write_and_commit(mut self, writes: &[(&str, i64)]) -> bool {
        for (key, value) in writes {
            if let Err(error) = self.put(key, *value).await {
                assert!(matches!(error.code, Code::Deadlock | Code::Timeout), "{error}");
                self.1.rollback().await;
                return false;
            }
        }
        self.commit().await;
        true
    }
}

async fn dirty_write(stage: Stage) {
    let (mut first, second) = (stage.begin(), stage.begin());
    first.put("x", 1).await.unwrap();
    let both = stage.while_waiting(
        "x",
        second.write_and_commit(&[("x", 2), ("y", 2)]),
        first.write_and_commit(&[("y", 1)]),
    );
    assert_eq!(both.await, (true, true));
    assert_eq!(stage.values().await, [2, 2]);
}

async fn dirty_read(stage: Stage) {
    let (mut writer, mut reader) = (stage.begin(), stage.begin());
    writer.put("x", 1).await.unwrap();
    writer.put("y", 1).await.unwrap();
    assert_eq!(stage.y_api.value("y").await, Some(json!(10)));
    assert_eq!(stage.while_waiting("y", reader.get("y"), writer.1.rollback()).await.0, 10);
    assert_eq!(reader.get("x").await, 10);
}

async fn lost_update(stage: Stage) {
    let (mut first, mut second) = (stage.begin(), stage.begin());
    for session in [&mut first, &mut second] {
        assert_eq!([session.get("x").await, session.get("y").await], [10, 10]);
    }
    let writes = [("x", 11), ("y", 11)];
    let (one, other) =
        tokio::join!(first.write_and_commit(&writes), second.write_and_commit(&writes));
    assert_ne!(one, other);
    assert_eq!(stage.values().await, [11, 11]);
}

async fn read_skew(stage: Stage) {
    let (mut reader, writer) = (stage.begin(), stage.begin());
    assert_eq!(reader.get("x").await, 10);
    let read_on = async {
        let y = reader.get("y").await;
        reader.commit().await;
        y
    };
    let transfer = writer.write_and_commit(&[("x", 5), ("y", 15)]);
    assert_eq!(stage.while_waiting("x", transfer, read_on).await, (true, 10));
    assert_eq!(stage.values().await, [5, 15]);
}

/// Across shards this is a deadlock that no shard sees whole, which the wait limit ends.
async fn write_skew(stage: Stage) {
    let (mut first, mut second) = (stage.begin(), stage.begin());
    first.1.set_lock_wait(Duration::from_millis(300));
    second.1.set_lock_wait(Duration::from_secs(600));
    for session in [&mut first, &mut second] {
        assert_eq!(session.get("x").await + session.get("y").await, 20);
    }
    let (one, other) =
        tokio::join!(first.write_and_commit(&[("x", -10)]), second.write_and_commit(&[("y", -10)]));
    assert_ne!(one, other);
    assert_eq!(stage.values().await.iter().sum::<i64>(), 0);
}

async fn phantom(stage: Stage) {
    let (mut reader, inserter) = (stage.begin(), stage.begin());
    assert_eq!(reader.count("y").await, 1);
    let count_again = async {
        let count = reader.count("y").await;
        assert!(reader.write_and_commit(&[("x", count as i64)]).await);
        count
    };
    let insert = inserter.write_and_commit(&[("y2", 1), ("x", 2)]);
    assert_eq!(stage.while_waiting("y", insert, count_again).await, (true, 1));
    assert_eq!(stage.values().await[0], 2);
}

macro_rules! on_one_shard_and_two {
    ($($anomaly:ident),*) => {$(
        mod $anomaly {
            #[tokio::test]
            async fn within_a_shard() {
                super::$anomaly(super::Stage::new(&["east"]).await).await;
            }

            #[tokio::test]
            async fn across_shards() {
                super::$anomaly(super::Stage::new(&["east", "west"]).await).await;
            }
        }
    )*};
}

on_one_shard_and_two!(dirty_write, dirty_read, lost_update, read_skew, write_skew, phantom);

#[tokio::test]
async fn a_cycle_of_three_loses_one_branch_without_waiting_for_a_timeout() {
    let (_cluster, api) = one_replica().await;
    for name in ["a", "b", "c"] {
        let body = json!({"ops": [put(name, 1)], "lock_wait_ms": 3_600_000});
        api.xa(name, "start", body).await.ok();
    }
    let take = async |xid: &str, key: &str| {
        api.xa(xid, "ops", json!({"ops": [get(key)], "then": "commit"})).await.code().to_owned()
    };
    let mut codes: [String; 3] =
        tokio::join!(take("a", "b"), take("b", "c"), take("c", "a")).into();
    codes.sort();
    assert_eq!(codes, ["XA_OK", "XA_OK", "XA_RBDEADLOCK"]);
}

#[tokio::test]
async fn one_request_transactions_in_opposite_orders_never_deadlock() {
    let cluster = cluster(&["east", "west"], 1, &[]).await;
    let apis = [primary(&cluster, "east").await, primary(&cluster, "west").await];
    let places = [("east", "a"), ("east", "b"), ("west", "a"), ("west", "b")];
    let transactions = (0..40).map(|number| {
        let mut ops = places.map(
            |(shard, key)| json!({"op": "add", "shard": shard, "table": "t", "key": key, "by": 1}),
        );
        ops.rotate_left(number % 4);
        // All forty queue for one key, so the last waits for all the others.
        apis[number % 2].post("/v1/transactions", json!({"ops": ops, "lock_wait_ms": 80_000}))
    });
    for said in futures::future::join_all(transactions).await {
        let results = said.ok()["results"].as_array().unwrap().clone();
        assert!(results.iter().all(|result| *result == results[0]), "{results:?}");
    }
    for api in &apis {
        assert_eq!(api.value("b").await, Some(json!(40)));
    }
}
