//! One prepared branch, and what may befall its shard before it commits.

use std::time::Duration;

use futures::future::join_all;
use xashard_client::wire::{Op, Outcome, Then, Verb, Work};
use xashard_client::{Code, Transport};
use xashard_e2e::local::{Cluster, Signal, eventually};

use crate::support::*;

/// Commits as a transaction manager does: again, until it has an answer.
async fn assert_commits_once(cluster: &Cluster, xid: &str) {
    eventually("an answer to a commit", async || match east(cluster, commit(xid)).await {
        Err(error) if error.code == Code::Unavailable => None,
        Err(error) => {
            assert_eq!(
                (error.code, error.last_outcome),
                (Code::NoBranch, Some(Outcome::Committed))
            );
            Some(())
        }
        Ok(_) => Some(()),
    })
    .await;
    assert_eq!(value(cluster, "east", xid).await, Some(1));
}

#[tokio::test]
async fn it_outlives_its_timeout_and_a_clean_stop() {
    let mut cluster = one_shard().start().await;
    let ops = vec![Op::add("t", "x", 1)];
    let work = Work { ops, then: Some(Then::Prepare), timeout_ms: Some(500), ..Work::default() };
    east(&cluster, xa("x", Verb::Start(work))).await.unwrap();
    tokio::time::sleep(Duration::from_secs(1)).await;
    cluster.stop(Signal::TERM).await;
    cluster.reopen().await;

    assert_eq!(listed_xids(&cluster).await, ["x"]);
    assert_eq!(value(&cluster, "east", "x").await, None);
    east(&cluster, commit("x")).await.unwrap();
    assert_eq!(value(&cluster, "east", "x").await, Some(1));
}

#[tokio::test]
async fn it_commits_once_through_two_killed_primaries() {
    let cluster = one_shard().start().await;
    prepare(&cluster, "x").await;
    cluster.primary("east").await.kill().await;
    cluster.wait_healthy().await;

    // With the others frozen, the commit is logged here but cannot end before the kill.
    let (primary, others) = cluster.roles("east").await;
    let before = primary.status().await.unwrap().last_event;
    join_all(others.iter().map(|other| other.signal(Signal::STOP))).await;
    let kill = async {
        let has_moved_on = async || {
            primary.status().await.filter(|status| status.last_event > before || !status.ready)
        };
        eventually("the commit to be logged", has_moved_on).await;
        primary.kill().await;
    };
    let (answer, ()) = tokio::join!(primary.endpoint.call(commit("x")), kill);
    assert_eq!(answer.unwrap_err().code, Code::Unavailable);
    join_all(others.iter().map(|other| other.signal(Signal::CONT))).await;

    assert_commits_once(&cluster, "x").await;
    assert_sound(cluster).await;
}

#[tokio::test]
async fn a_replica_that_is_cut_off_commits_nothing() {
    let cluster = one_shard().start().await;
    for (xid, ask_the_primary) in [("at-primary", true), ("at-replica", false)] {
        let prepared = prepare(&cluster, xid).await.gtid.unwrap();
        let (primary, mut others) = cluster.roles("east").await;
        let asked =
            if ask_the_primary { primary } else { std::mem::replace(&mut others[0], primary) };
        let read = format!("/v1/tables/t/keys/{xid}?consistency=stale&min_gtid={prepared}");
        assert_eq!(asked.http("GET", &read, "").await.0, 404);
        join_all(others.iter().map(|other| other.signal(Signal::STOP))).await;

        let (status, answer) = asked.http("POST", &format!("/v1/xa/{xid}/commit"), "").await;
        assert_eq!((status, answer["code"].as_str()), (503, Some("XAER_RMFAIL")));
        assert_eq!(asked.http("GET", &read, "").await.0, 404);

        join_all(others.iter().map(|other| other.signal(Signal::CONT))).await;
        assert_commits_once(&cluster, xid).await;
        cluster.wait_healthy().await;
    }
    assert_sound(cluster).await;
}

#[tokio::test]
async fn a_commit_during_shutdown_never_claims_a_rollback() {
    let cluster = one_shard().start().await;
    let xids: Vec<String> = (0..60).map(|number| format!("x{number}")).collect();
    join_all(xids.iter().map(|xid| prepare(&cluster, xid))).await;
    let primary = cluster.primary("east").await;
    let commits = xids.iter().zip(0..).map(async |(xid, number)| {
        tokio::time::sleep(Duration::from_millis(number * 3)).await;
        if number == 10 {
            primary.signal(Signal::TERM).await;
        }
        primary.endpoint.call(commit(xid)).await
    });
    for (xid, answer) in xids.iter().zip(join_all(commits).await) {
        match answer {
            Ok(_) => assert_eq!(value(&cluster, "east", xid).await, Some(1)),
            Err(error) => {
                assert_eq!(error.code, Code::Unavailable, "{error}");
                assert_commits_once(&cluster, xid).await;
            }
        }
    }
    assert_sound(cluster).await;
}

#[tokio::test]
async fn the_client_leaves_a_silent_primary() {
    let cluster = one_shard().start().await;
    prepare(&cluster, "x").await;
    run(&cluster, &["admin", "switchover", "--to", "east-0"]).await;
    cluster.replicas[0].signal(Signal::STOP).await;
    let began = std::time::Instant::now();
    let client = cluster.client();
    let silent = client.call("east", commit("x")).await.unwrap_err();
    assert!(silent.is_outcome_unknown() && silent.message.contains("went silent"), "{silent}");
    client.call("east", commit("x")).await.unwrap();
    println!("the gap was {:?}", began.elapsed());

    cluster.replicas[0].signal(Signal::CONT).await;
    assert_commits_once(&cluster, "x").await;
}
