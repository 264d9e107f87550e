//! SIGKILL between the binlog and the engines.

use xashard_client::Json;
use xashard_client::wire::{Op, Request, Then, Transact};
use xashard_e2e::local::{Cluster, eventually};

use crate::stream::{Step, Stream, logged};
use crate::support::*;

async fn crash_during(steps: &'static [Step]) {
    let cluster = one_shard().start().await;
    let stream = Stream::start(&cluster, &[steps]).await;
    stream.wait_for(50).await;
    cluster.primary("east").await.kill().await;
    stream.wait_for(50).await;
    cluster.kill_shard("east").await;
    stream.wait_for(50).await;

    let taken = stream.audit(&cluster).await;
    for replica in &cluster.replicas {
        let mut logged = logged(replica).await;
        for (xid, steps) in &taken {
            let events = logged.remove(xid).unwrap_or_default();
            assert_eq!(events, *steps, "{xid} on {}", replica.name);
        }
    }
    assert_sound(cluster).await;
}

#[tokio::test]
async fn a_prepare_is_everywhere_or_nowhere() {
    crash_during(&["prepare"]).await;
}

#[tokio::test]
async fn a_logged_commit_is_applied_once() {
    crash_during(&["prepare", "commit"]).await;
}

#[tokio::test]
async fn a_logged_rollback_frees_the_locks() {
    crash_during(&["prepare", "rollback"]).await;
}

#[tokio::test]
async fn a_one_phase_commit_is_in_log_and_engines_or_in_neither() {
    crash_during(&["commit_one_phase"]).await;
}

/// Writes about 60 segments' worth, in 240 events.
async fn write_heavily(cluster: &Cluster) {
    let filler = Json::of(&"x".repeat(16 << 10)).unwrap();
    for _ in 0..240 {
        let ops = vec![Op::put("filler", "k", filler.clone())];
        east(cluster, Request::Transact(Transact { ops, lock_wait_ms: None })).await.unwrap();
    }
}

#[tokio::test]
async fn a_prepared_branch_outlives_its_segment_and_keeps_no_log() {
    let cluster = small_segments(one_shard()).start().await;
    let ops = vec![Op::add("t", "written", 1), Op::get("t", "read")];
    let prepared =
        east(&cluster, xa("old", start(ops, Then::Prepare))).await.unwrap().gtid.unwrap();
    write_heavily(&cluster).await;
    for replica in &cluster.replicas {
        let is_purged = async || {
            replica.status().await.filter(|status| status.first_retained > prepared.event + 160)
        };
        eventually("most of the binlog to be purged", is_purged).await;
    }
    cluster.kill_shard("east").await;

    assert_eq!(listed(&cluster, "east").await[0].gtid, Some(prepared));
    assert!(is_locked(&cluster, "written").await && is_locked(&cluster, "read").await);
    east(&cluster, commit("old")).await.unwrap();
    assert_eq!(value(&cluster, "east", "written").await, Some(1));
    assert_sound(cluster).await;
}

#[tokio::test]
async fn a_clone_under_load_has_each_open_branch_once() {
    let cluster = small_segments(one_shard()).start().await;
    write_heavily(&cluster).await;
    let stream =
        Stream::start(&cluster, &[&["prepare"], &["prepare", "commit"], &["prepare", "rollback"]])
            .await;
    stream.wait_for(100).await;
    let (primary, others) = cluster.roles("east").await;
    let (wiped, old_id) = (others[0], others[0].status().await.unwrap().id);
    wiped.wipe().await;
    eventually("the new member to be added", async || {
        let members = primary.status().await?.members;
        members.iter().find(|member| member.name == wiped.name && member.id != old_id).map(drop)
    })
    .await;
    tokio::join!(wiped.kill(), primary.kill());
    cluster.wait_healthy().await;
    stream.wait_for(100).await;

    let status = wiped.status().await.unwrap();
    assert!(status.members.iter().all(|member| member.id != old_id));
    run(&cluster, &["admin", "switchover", "--to", &wiped.name]).await;
    stream.audit(&cluster).await;
    assert_sound(cluster).await;
}
