//! The Rust client's transactions.

use std::sync::atomic::{AtomicU32, Ordering};

use tokio::sync::Barrier;
use xashard_client::wire::{Action, Decided, Op, Outcome, Request, Transact, Verb};
use xashard_client::{Code, Coordinator, Error, Transport};

use crate::meddler::{Fate, Meddler, decides};
use crate::support::*;

async fn transfer_interactively(
    coordinator: &Coordinator<impl Transport>,
    key: &str,
) -> Result<(), Error> {
    let mut transaction = coordinator.begin();
    transaction.run("west", vec![Op::add("t", key, 1)]).await?;
    transaction.run("east", vec![Op::add("t", key, -1)]).await?;
    transaction.commit().await.map(drop)
}

#[tokio::test]
async fn a_transaction_commits_or_rolls_back_on_both_shards() {
    let cluster = two_shards().start().await;
    let coordinator = Coordinator::new(cluster.client());
    transfer_interactively(&coordinator, "k").await.unwrap();
    assert_eq!(listed(&cluster, "east").await, []);

    let mut undone = coordinator.begin();
    undone.put("east", "t", "k", 7).await.unwrap();
    undone.put("west", "t", "k", 7).await.unwrap();
    assert_eq!(undone.get("east", "t", "k").await.unwrap(), Some(7.into()));
    undone.rollback().await;

    let mut failed = coordinator.begin();
    failed.put("east", "t", "k", 8).await.unwrap();
    let insert = Op::new("t", Action::Insert { key: "k".into(), value: 8.into() });
    assert_eq!(failed.run("west", vec![insert]).await.unwrap_err().code, Code::Integrity);
    assert!(!is_locked(&cluster, "k").await);
    assert_eq!(failed.commit().await.unwrap_err().code, Code::Integrity);

    let mut reader = coordinator.begin();
    assert_eq!(reader.get("east", "t", "k").await.unwrap(), Some((-1).into()));
    assert_eq!(reader.get_for_update("west", "t", "k").await.unwrap(), Some(1.into()));
    assert!(is_locked(&cluster, "k").await);
    assert_eq!(reader.commit().await.unwrap().code, Code::ReadOnly);
    assert!(!is_locked(&cluster, "k").await);
}

#[tokio::test]
async fn a_read_whose_lock_died_with_its_primary_fails_the_commit() {
    let cluster = two_shards().start().await;
    let mut transaction = Coordinator::new(cluster.client()).begin();
    transaction.get("east", "t", "k").await.unwrap();
    transaction.put("west", "t", "k", 1).await.unwrap();
    cluster.kill_shard("east").await;
    cluster.wait_healthy().await;
    assert_eq!(transaction.commit().await.unwrap_err().code, Code::RolledBack);
    assert_eq!(value(&cluster, "west", "k").await, None);
}

#[tokio::test]
async fn one_request_keeps_its_ops_in_order() {
    let cluster = two_shards().start().await;
    let coordinator = Coordinator::new(cluster.client());
    let transact = async |ops: Vec<Op>| {
        let (result, second_phase) =
            coordinator.transact("east", Transact { ops, lock_wait_ms: None }).await;
        second_phase.run().await;
        result
    };
    let ops = vec![
        Op::add("t", "k", 1).on("west"),
        Op::add("t", "k", 20),
        Op::add("t", "k", 2).on("west"),
    ];
    let results = transact(ops.clone()).await.unwrap().results.unwrap();
    assert_eq!(
        Vec::from_iter(results.into_iter().flat_map(|result| result.value)),
        [1.into(), 20.into(), 3.into()]
    );

    let absent = Op::new("t", Action::Check { key: "k".into(), equals: None });
    for shard in ["east", "west"] {
        let error =
            transact([ops.clone(), vec![absent.clone().on(shard)]].concat()).await.unwrap_err();
        assert_eq!((error.code, error.op), (Code::Integrity, Some(3)));
    }
    let error = transact([ops, vec![absent.on("north")]].concat()).await.unwrap_err();
    assert_eq!(error.code, Code::NotFound);
    assert_eq!(listed(&cluster, "east").await, []);
    assert_eq!(both_values(&cluster, "k").await, [Some(20), Some(3)]);
}

#[tokio::test]
async fn a_lost_decision_is_asked_about() {
    let cluster = two_shards().start().await;
    let losing = |fate: fn() -> Fate| {
        Coordinator::new(Meddler::new(&cluster, move |request| {
            if decides(request) { fate() } else { Fate::Deliver }
        }))
    };
    transfer_interactively(&losing(|| Fate::LoseAnswer), "a").await.unwrap();
    assert!(
        transfer_interactively(&losing(|| Fate::LoseRequest), "b").await.unwrap_err().safe_to_retry
    );

    let (result, second_phase) =
        losing(|| Fate::LoseAnswer).transact("east", transfer("c", "west")).await;
    second_phase.run().await;
    let error = result.unwrap_err();
    assert!(
        error.is_outcome_unknown() && error.last_outcome == Some(Outcome::Committed),
        "{error}"
    );

    assert_eq!(listed(&cluster, "east").await, []);
    for (key, values) in
        [("a", [Some(-1), Some(1)]), ("b", [None, None]), ("c", [Some(-1), Some(1)])]
    {
        assert_eq!(both_values(&cluster, key).await, values);
    }
}

#[tokio::test]
async fn an_unknown_outcome_sends_no_rollback_and_is_settled_later() {
    let cluster = two_shards().start().await;
    let cases = [
        ("a", (|| Fate::LoseAnswer) as fn() -> Fate, Decided::Committed, [Some(-1), Some(1)]),
        ("b", || Fate::LoseRequest, Decided::Aborted, [None, None]),
    ];
    for (key, fate, decided, values) in cases {
        let meddler = Meddler::blind(&cluster, fate);
        let mut attempts: u32 = 0;
        let coordinator = Coordinator::new(meddler.clone());
        let unknown = coordinator.retry(5, async |transaction| {
            attempts += 1;
            transaction.run("west", vec![Op::add("t", key, 1)]).await?;
            transaction.run("east", vec![Op::add("t", key, -1)]).await
        });
        let error = unknown.await.unwrap_err();
        assert!(error.is_outcome_unknown() && attempts == 1, "{error}");
        let ends_a_branch = |request: &Request| {
            matches!(request, Request::Xa(_, Verb::Rollback(_) | Verb::Commit(_)))
        };
        assert!(!meddler.requests().iter().any(ends_a_branch));

        let (gtrid, home) = (error.gtrid.as_ref().unwrap(), error.home.as_ref().unwrap());
        assert_eq!(Coordinator::new(cluster.client()).outcome(gtrid, home).await.unwrap(), decided);
        assert_eq!(both_values(&cluster, key).await, values);
    }
}

#[tokio::test]
async fn the_retry_helper_runs_a_deadlocks_victim_again() {
    let cluster = two_shards().start().await;
    let (coordinator, both_hold_one, attempts) =
        (Coordinator::new(cluster.client()), Barrier::new(2), AtomicU32::new(0));
    let cross = async |first: &str, second: &str| {
        let retried = coordinator.retry(10, async |transaction| {
            transaction.run("east", vec![Op::add("t", first, 1)]).await?;
            if attempts.fetch_add(1, Ordering::Relaxed) < 2 {
                both_hold_one.wait().await;
            }
            transaction.run("east", vec![Op::add("t", second, 1)]).await
        });
        retried.await.unwrap();
    };
    tokio::join!(cross("a", "b"), cross("b", "a"));
    assert_eq!(attempts.into_inner(), 3);
    assert_eq!(
        [value(&cluster, "east", "a").await, value(&cluster, "east", "b").await],
        [Some(2); 2]
    );
}
