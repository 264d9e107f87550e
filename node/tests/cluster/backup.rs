//! Backup of a running shard, and restore as a new one.

use std::fs;

use xashard_client::wire::{CreateTable, Decided, EngineKind, Request, Resolve, Verdict};
use xashard_client::{Code, Gtrid, Transport};
use xashard_e2e::local::Cluster;

use crate::lone::Lone;
use crate::support::*;

async fn back_up(cluster: &Cluster, shard: &str) -> String {
    let file = cluster.dir().join(format!("{shard}.backup")).display().to_string();
    run(cluster, &["backup", &file, "--url", &cluster.shard(shard).pop().unwrap().url]).await;
    file
}

#[tokio::test]
async fn a_restored_shard_has_the_data_and_the_prepared_branches() {
    let old = one_shard().start().await;
    east(&old, Request::CreateTable("t".into(), CreateTable { engine: EngineKind::Lsm }))
        .await
        .unwrap();
    run(&old, &["put", "t", "k", "1"]).await;
    run(&old, &["put", "other", "k", "2"]).await;
    let prepared = prepare(&old, "x").await.gtid.unwrap();
    let file = back_up(&old, "east").await;
    run(&old, &["put", "t", "k", "9"]).await;
    assert_fails(old.cli(&["restore", &file]).await, 1, "blank replica");

    let new = one_shard().arg(&format!("--restore=east={file}")).start().await;
    assert_ne!(new.replicas[0].status().await.unwrap().uid.as_deref(), Some(&*prepared.uid));
    assert_eq!(value(&new, "east", "k").await, Some(1));
    assert_eq!(run(&new, &["get", "other", "k"]).await, "2\n");
    assert_eq!(run(&new, &["tables"]).await, run(&old, &["tables"]).await);
    assert_eq!(listed_xids(&new).await, ["x"]);
    assert!(is_locked(&new, "x").await);
    east(&new, commit("x")).await.unwrap();
    assert_eq!(value(&new, "east", "x").await, Some(1));
    assert_sound(new).await;
}

#[tokio::test]
async fn a_restored_home_never_says_aborted_of_what_it_decided_later() {
    let old = two_shards().start().await;
    let before = decide_only(&old, "before", "west").await;
    let west = back_up(&old, "west").await;
    let after = decide_only(&old, "after", "west").await;
    let east = back_up(&old, "east").await;
    let old_uid = old.replicas[1].status().await.unwrap().uid;

    let new = two_shards()
        .arg(&format!("--restore=east={east}"))
        .arg(&format!("--restore=west={west}"))
        .start()
        .await;
    let ask = async |gtrid: &Gtrid, uid: Option<String>| {
        let reply = new
            .client()
            .call("west", Request::Resolve(gtrid.clone(), Resolve { uid, dry_run: false }))
            .await;
        reply.map(|reply| Verdict::try_from(reply).unwrap().outcome).map_err(|error| error.code)
    };
    assert_eq!(ask(&before, old_uid.clone()).await, Ok(Decided::Committed));
    for uid in [old_uid.clone(), None, old_uid] {
        let answer = ask(&after, uid).await;
        assert!(matches!(answer, Err(Code::NotFound) | Ok(Decided::Expired)), "{answer:?}");
    }
    assert_eq!(run_json(&new, &["resolve"]).await["in_doubt"], 1);
    assert_eq!(listed_xids(&new).await, [format!("{after},east")]);
    assert_eq!(both_values(&new, "before").await, [Some(-1), Some(1)]);
}

#[tokio::test]
async fn a_restored_home_calls_nothing_expired_that_can_still_commit() {
    let old = one_shard().replicas(1).start().await;
    let file = back_up(&old, "east").await;
    let new = one_shard().replicas(1).arg(&format!("--restore=east={file}")).start().await;
    let client = new.client();
    let under_way = Gtrid::begin(client.now_ms(), &client.new_secret());
    let ask = Request::Resolve(under_way, Resolve { uid: None, dry_run: true });
    let verdict = Verdict::try_from(client.call("east", ask).await.unwrap()).unwrap();
    assert_eq!(verdict.outcome, Decided::Undecided);
}

#[tokio::test]
async fn a_damaged_backup_is_refused_and_leaves_the_replica_blank() {
    let old = one_shard().replicas(1).start().await;
    run(&old, &["put", "t", "k", "1"]).await;
    let file = back_up(&old, "east").await;
    let whole = fs::read(&file).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;

    let blank = Lone::start(old.dir(), "new", &[]).await;
    for damaged in [&flipped, &whole[..whole.len() - 1], &[], b"not a backup at all"] {
        fs::write(&file, damaged).unwrap();
        assert_fails(old.cli(&["restore", &file, "--url", &blank.url]).await, 2, "cannot restore");
        assert_eq!(run_json(&old, &["status", "--url", &blank.url]).await["role"], "blank");
    }
    fs::write(&file, whole).unwrap();
    run(&old, &["restore", &file, "--url", &blank.url]).await;
    assert_eq!(run(&old, &["get", "t", "k", "--url", &blank.url]).await, "1\n");
}
