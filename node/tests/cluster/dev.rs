//! What `xashard dev` promises.

use std::fs;

use xashard_e2e::local::{Signal, eventually};

use crate::lone::Lone;
use crate::support::*;

#[tokio::test]
async fn it_sweeps_after_a_restart_and_reopens_after_sigkill() {
    let mut cluster = two_shards().start().await;
    decide_only(&cluster, "k", "west").await;
    prepare(&cluster, "external").await;
    cluster.kill_shard("west").await;
    eventually("a sweep", async || (listed_xids(&cluster).await == ["external"]).then_some(()))
        .await;

    cluster.stop(Signal::KILL).await;
    let dir = cluster.dir().to_str().unwrap();
    assert_fails(
        cluster.cli(&["dev", "--dir", dir, "--shards", "north"]).await,
        1,
        "--shards east,west",
    );
    cluster.reopen().await;
    assert_eq!(both_values(&cluster, "k").await, [Some(-1), Some(1)]);
}

#[tokio::test]
async fn its_greeting_holds_a_request_that_works() {
    let cluster = two_shards().start().await;
    let greeting = fs::read_to_string(cluster.dir().join("dev.log")).unwrap();
    let curl = format!("curl {}/v1/transactions -d '", cluster.replicas[0].url);
    let body = greeting.split_once(&curl).unwrap().1.split_once('\'').unwrap().0;
    let (status, answer) = cluster.replicas[0].http("POST", "/v1/transactions", body).await;
    assert_eq!(
        (status, &answer["results"]),
        (200, &serde_json::json!([{"value": -10}, {"value": 10}]))
    );
}

#[tokio::test]
async fn it_replaces_a_replica_whose_folder_vanishes_under_it() {
    let cluster = one_shard().start().await;
    prepare(&cluster, "x").await;
    let primary = cluster.primary("east").await;
    let old_id = primary.status().await.unwrap().id;
    fs::rename(&primary.dir, cluster.dir().join("gone")).unwrap();
    eventually("a new member", async || {
        primary.status().await.filter(|status| status.id != old_id)
    })
    .await;
    cluster.wait_healthy().await;
    assert_eq!(primary.status().await.unwrap().prepared_external.count, 1);
    assert_sound(cluster).await;
}

#[tokio::test]
async fn a_folder_or_port_in_use_is_refused() {
    let cluster = one_shard().replicas(1).start().await;
    let (replica, dir) = (&cluster.replicas[0], cluster.dir().to_str().unwrap());
    let mut second = Lone::spawn(cluster.dir(), &replica.name, &[]);
    assert_eq!(second.process.wait().await.code(), Some(1));
    assert!(
        second.process.output().contains(replica.dir.to_str().unwrap()),
        "{}",
        second.process.output()
    );

    assert_fails(cluster.cli(&["dev", "--dir", dir]).await, 1, "another `xashard dev`");
    let (other, port) = (format!("{dir}/other"), replica.url.rsplit(':').next().unwrap());
    assert_fails(
        cluster.cli(&["dev", "--dir", &other, "--port", port]).await,
        1,
        "choose another --port",
    );
    assert_fails(
        cluster.cli(&["dev", "--dir", &other, "--shards", "../up"]).await,
        2,
        "lower-case",
    );
    run(&cluster, &["put", "t", "k", "1"]).await;
}
