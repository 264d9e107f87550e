//! Branches whose coordinators are slow or dead.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Barrier;
use xashard_client::collector::collect;
use xashard_client::resolver::{Resolved, Sweep, sweep};
use xashard_client::wire::{Decided, Request, Resolve, Verb, Verdict};
use xashard_client::{Access, Client, Coordinator, Gtrid, Transport};
use xashard_e2e::local::{Cluster, Ports};

use crate::meddler::{Fate, Meddler, decides};
use crate::support::*;

async fn sweep_east(client: &Client) -> Vec<Resolved> {
    let resolutions = sweep(client, "east", Sweep::default()).await.unwrap();
    resolutions.iter().map(|resolution| resolution.outcome).collect()
}

/// A client to which `shard` refuses connections, for as long as `ports` is held.
fn without(cluster: &Cluster, shard: &str, ports: &Ports) -> Client {
    let mut directory = cluster.directory();
    directory.shards.insert(shard.into(), vec![format!("http://127.0.0.1:{}", ports.first)]);
    Client::new(&directory, &Access::default()).unwrap().with_patience(Duration::from_millis(100))
}

async fn decided(cluster: &Cluster, gtrid: &Gtrid) -> Decided {
    let reply =
        cluster.client().call("west", Request::Resolve(gtrid.clone(), Resolve::default())).await;
    Verdict::try_from(reply.unwrap()).unwrap().outcome
}

#[tokio::test]
async fn the_first_decision_wins_over_a_paused_coordinator() {
    let cluster = two_shards().start().await;
    let barrier = Arc::new(Barrier::new(2));
    let held = barrier.clone();
    let meddler = Meddler::new(&cluster, move |request| {
        if decides(request) { Fate::Hold(held.clone()) } else { Fate::Deliver }
    });
    let coordinator = Coordinator::new(meddler);
    let resolve = async {
        barrier.wait().await;
        assert_eq!(sweep_east(&cluster.client()).await, [Resolved::RolledBack]);
        barrier.wait().await;
    };
    let ((result, _), ()) =
        tokio::join!(coordinator.transact("east", transfer("k", "west")), resolve);
    assert!(result.unwrap_err().code.is_rollback());
    assert_eq!(both_values(&cluster, "k").await, [None, None]);

    let (result, second_phase) =
        Coordinator::new(cluster.client()).transact("east", transfer("k", "west")).await;
    result.unwrap();
    assert_eq!(sweep_east(&cluster.client()).await, [Resolved::Committed]);
    second_phase.run().await;
    assert_eq!(both_values(&cluster, "k").await, [Some(-1), Some(1)]);
}

#[tokio::test]
async fn a_prepare_that_arrives_after_its_rollback_is_cleared_for_a_waiter() {
    let cluster = two_shards().start().await;
    let is_start = |request: &Request| matches!(request, Request::Xa(_, Verb::Start(_)));
    let meddler =
        Meddler::new(
            &cluster,
            move |request| if is_start(request) { Fate::LoseRequest } else { Fate::Deliver },
        );
    let (result, second_phase) =
        Coordinator::new(meddler.clone()).transact("east", transfer("k", "west")).await;
    assert!(result.unwrap_err().safe_to_retry);
    second_phase.run().await;

    east(&cluster, meddler.requests().into_iter().find(is_start).unwrap()).await.unwrap();
    assert_eq!(listed(&cluster, "east").await.len(), 1);
    assert_eq!(both_values(&cluster, "k").await, [None, None]);
    assert_eq!(listed(&cluster, "east").await, []);
}

#[tokio::test]
async fn a_read_after_the_answer_never_sees_the_old_value() {
    let cluster = two_shards().start().await;
    decide_only(&cluster, "k", "west").await;
    assert_eq!(listed(&cluster, "east").await.len(), 1);
    assert_eq!(value(&cluster, "east", "k").await, Some(-1));
}

#[tokio::test]
async fn a_sweep_leaves_external_branches_and_those_of_a_home_that_is_down() {
    let cluster = two_shards().shards(&["east", "north", "west"]).start().await;
    prepare(&cluster, "external").await;
    let stuck = decide_only(&cluster, "a", "north").await;
    decide_only(&cluster, "b", "west").await;

    let outcomes = sweep_east(&without(&cluster, "north", &Ports::claim())).await;
    assert_eq!(outcomes.iter().filter(|&&outcome| outcome == Resolved::InDoubt).count(), 2);
    assert_eq!(listed_xids(&cluster).await, ["external".into(), format!("{stuck},east")]);
    assert_eq!(value(&cluster, "east", "b").await, Some(-1));

    sweep_east(&cluster.client()).await;
    assert_eq!(listed_xids(&cluster).await, ["external"]);
    assert_eq!(value(&cluster, "east", "a").await, Some(-1));
}

#[tokio::test]
async fn a_new_home_of_the_same_name_leaves_the_branch_in_doubt() {
    let cluster = two_shards().start().await;
    let coordinator = Coordinator::new(cluster.client());
    coordinator.transact("east", transfer("k", "west")).await.0.unwrap();
    cluster.replicas[1].wipe().await;
    cluster.wait_healthy().await;
    assert_eq!(sweep_east(&cluster.client()).await, [Resolved::InDoubt]);

    // The coordinator remembers the old uid, and learns the new one from a refusal.
    assert!(
        coordinator.transact("east", transfer("j", "west")).await.0.unwrap_err().code.is_rollback()
    );
    coordinator.transact("east", transfer("j", "west")).await.0.unwrap();
}

#[tokio::test]
async fn a_decision_is_dropped_only_when_no_participant_needs_it() {
    let cluster = two_shards().start().await;
    let (client, gtrid) = (cluster.client(), decide_only(&cluster, "k", "west").await);
    tokio::time::sleep(Duration::from_millis(5)).await;
    assert_eq!(collect(&client, "west", 0).await, Ok(0));
    assert_eq!(sweep_east(&client).await, [Resolved::Committed]);
    assert_eq!(collect(&without(&cluster, "east", &Ports::claim()), "west", 0).await, Ok(0));
    assert_eq!(decided(&cluster, &gtrid).await, Decided::Committed);

    assert_eq!(collect(&client, "west", 0).await, Ok(1));
    assert_eq!(decided(&cluster, &gtrid).await, Decided::Expired);
}
