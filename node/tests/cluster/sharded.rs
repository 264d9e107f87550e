//! A sharded table through import and export, kills in the middle of a move, and a restore to that moment.

use std::process::Command;

use xashard::archive::{now_us, time_text};
use xashard_e2e::local::{Archive, Cluster, Process, Signal, eventually};

use crate::support::*;

const REBALANCE: [&str; 5] = ["rebalance", "--drain", "east", "--max-pause-ms", "2000"];

async fn assert_drains_whole(cluster: Cluster, rows: &str) {
    assert_eq!(run(&cluster, &["export", "t", "--snapshot"]).await, rows);
    run(&cluster, &REBALANCE).await;
    assert_eq!(run(&cluster, &["export", "t", "--shard", "west"]).await, rows);
    assert_eq!(run(&cluster, &["export", "t", "--shard", "east"]).await, "");
    assert_sound(cluster).await;
}

#[tokio::test]
async fn a_move_that_is_killed_or_restored_halfway_has_each_key_once_and_can_be_finished() {
    let (cluster, archive) = (two_shards().replicas(3).start().await, Archive::new(BINARY));
    let url = &cluster.replicas[0].url;
    assert_eq!(
        cluster.replicas[0].http("PUT", "/v1/tables/t", r#"{"sharded": true}"#).await.0,
        200
    );
    let rows = String::from_iter(
        (0..3_000).map(|number| format!("{{\"key\":\"{number:04}\",\"value\":{number}}}\n")),
    );
    let file = cluster.dir().join("rows.jsonl");
    std::fs::write(&file, &rows).unwrap();
    run(&cluster, &["import", "t", file.to_str().unwrap()]).await;
    archive.run_once(url).await;

    let mut command = Command::new(BINARY);
    command.args(REBALANCE).args(["--rows-per-second", "30", "--url", url]);
    let mut mover = Process::spawn(&mut command, &cluster.dir().join("mover.log"));
    let is_midway = async || {
        let slots = cluster.client().slots("east").await.ok()?;
        (slots.shards["east"] < 512 && slots.moving.is_some()).then(|| time_text(now_us()))
    };
    eventually("some slots to have moved", &is_midway).await;
    cluster.primary("east").await.kill().await;
    cluster.primary("west").await.kill().await;
    let midway = eventually("the move to go on", &is_midway).await;
    mover.signal(Signal::KILL);
    mover.wait().await;
    cluster.kill_shard("west").await;
    cluster.wait_healthy().await;
    archive.run_once(url).await;

    assert_drains_whole(cluster, &rows).await;
    let restored = archive.restore(two_shards(), Some(&midway)).await;
    assert!((1..512).contains(&restored.client().slots("west").await.unwrap().shards["east"]));
    assert_drains_whole(restored, &rows).await;
}
