//! Folders that are copied or moved to other addresses.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use futures::future::join_all;
use tempfile::TempDir;
use xashard_client::wire::Role;
use xashard_e2e::local::{Signal, eventually};

use crate::lone::Lone;

const NAMES: [&str; 3] = ["a", "b", "c"];
/// Twice the longest that a replica waits before it stands for election.
const ELECTIONS: Duration = Duration::from_secs(3);

/// A shard with one key and a neighbour, whose primary is the first.
async fn form(dir: &Path, names: &[&str]) -> Vec<Lone> {
    let replicas = join_all(names.iter().map(|name| Lone::start(dir, name, &[]))).await;
    let urls = Vec::from_iter(replicas.iter().map(|replica| replica.url.as_str()));
    replicas[0].admin(&[&["init"], &urls[..]].concat()).await;
    replicas[0].admin(&["directory", &format!("east={}", urls.join(","))]).await;
    replicas[0].put("k", 1).await;
    replicas
}

fn copy_at_one_moment(replicas: &[Lone], dir: &Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    replicas.iter().for_each(|replica| replica.process.signal(Signal::STOP));
    assert!(
        Command::new("cp")
            .arg("-R")
            .args([&dir.join("."), copy.path()])
            .status()
            .unwrap()
            .success()
    );
    replicas.iter().for_each(|replica| replica.process.signal(Signal::CONT));
    copy
}

async fn wait_for_warning(replica: &Lone) {
    let has_warned = async || replica.process.output().contains("if it is a copy").then_some(());
    eventually("a warning", has_warned).await;
}

async fn adopt(copy: &Lone, original_uid: Option<String>) {
    copy.admin(&["recover", "--accept-data-loss"]).await;
    assert_eq!(copy.get("k").await, 1);
    assert_ne!(copy.status().await.uid, original_uid);
    assert!(copy.endpoint().directory().await.unwrap().shards.is_empty());
}

#[tokio::test]
async fn copies_take_no_part_in_the_original_shard_and_can_be_adopted() {
    let dir = TempDir::new().unwrap();
    let mut originals = form(dir.path(), &NAMES).await;
    let copied = copy_at_one_moment(&originals, dir.path());
    // The last would follow any copy that asked for its vote.
    let b_url = originals[1].url.clone();
    let survivor = originals.pop().unwrap();
    drop(originals);
    let term = survivor.status().await.term;

    // With an address of its own, with that of a dead original, and with that of a live one.
    let flags: [&[&str]; 3] = [&[], &["--advertise", &b_url], &["--advertise", &survivor.url]];
    let start = |(name, flags)| Lone::start(copied.path(), name, flags);
    let mut copies = join_all(NAMES.into_iter().zip(flags).map(start)).await;
    join_all(copies.iter().map(wait_for_warning)).await;
    tokio::time::sleep(ELECTIONS).await;
    for replica in copies.iter().chain([&survivor]) {
        let status = replica.status().await;
        assert!(status.primary.is_none() && !status.ready && status.term <= term, "{status:?}");
    }

    copies.truncate(1);
    adopt(&copies[0], survivor.status().await.uid).await;
    let [d, e] = ["d", "e"].map(|name| Lone::start(copied.path(), name, &[]));
    let (d, e) = tokio::join!(d, e);
    copies[0].admin(&["members", &copies[0].url, &d.url, &e.url]).await;
    e.put("k", 2).await;
    assert_eq!(survivor.status().await.term, term);

    // One that is recovered where it has always been still belongs among its neighbours.
    survivor.admin(&["recover", "--accept-data-loss"]).await;
    assert_eq!(survivor.get("k").await, 1);
    assert!(survivor.endpoint().directory().await.unwrap().shards.contains_key("east"));
}

#[tokio::test]
async fn the_copy_of_a_lone_replica_can_be_adopted_though_it_is_its_own_primary() {
    let dir = TempDir::new().unwrap();
    let original = form(dir.path(), &["a"]).await;
    let copied = copy_at_one_moment(&original, dir.path());
    let copy = Lone::start(copied.path(), "a", &[]).await;
    assert_eq!(copy.get("k").await, 1);
    adopt(&copy, original[0].status().await.uid).await;
    copy.put("k", 2).await;
    assert_eq!(original[0].get("k").await, 1);
}

#[tokio::test]
async fn a_replica_that_has_moved_takes_part_once_the_members_name_its_new_url() {
    let dir = TempDir::new().unwrap();
    let mut replicas = form(dir.path(), &NAMES).await;
    replicas.pop();
    let moved = Lone::start(dir.path(), "c", &[]).await;
    replicas[0].admin(&["members", &replicas[0].url, &replicas[1].url, &moved.url]).await;
    eventually("it to be ready", async || moved.status().await.ready.then_some(())).await;
    replicas[0].admin(&["switchover", "--to", "c"]).await;
    moved.put("k", 2).await;
    assert_eq!(moved.status().await.role, Role::Primary);
}

#[tokio::test]
async fn a_replica_that_cannot_reach_itself_takes_part_if_told_to_skip_the_check() {
    let dir = TempDir::new().unwrap();
    let mut replicas = form(dir.path(), &NAMES).await;
    let b = replicas.remove(1);
    replicas[0].put("k", 2).await;
    drop(replicas);
    // At a new port its member URL leads nowhere, and `b` can reach neither of the others.
    let a = Lone::start(dir.path(), "a", &["--skip-address-check"]).await;
    eventually("it to be elected", async || a.status().await.ready.then_some(())).await;
    assert_eq!(b.status().await.term, a.status().await.term);
}
