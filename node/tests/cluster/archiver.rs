//! What an archiver does about gaps, rivals, old objects and shards that come and go.

use std::path::{Path, PathBuf};

use serde_json::json;
use xashard_client::wire::{Admin, Directory, Request};
use xashard_client::{Json, Transport};
use xashard_e2e::local::{Archive, Bank, Signal, contents, eventually};

use crate::lone::Lone;
use crate::support::*;

/// An archiver may be adding and removing some.
fn objects(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|it| it.path());
    paths.flat_map(|path| if path.is_dir() { objects(&path) } else { vec![path] }).collect()
}

#[tokio::test]
async fn two_archivers_keep_one_span_and_remove_what_is_past_the_retention() {
    let (old, archive) = (two_shards().start().await, Archive::new(BINARY));
    let mut bank = Bank::open(&old, 2);
    let (folder, flags) = (Path::new(&archive.place), ["--base-every", "2s", "--retain", "6s"]);
    let first = archive.start(&old.replicas[0].url, &flags).await;
    let second = archive.start(&old.replicas[1].url, &flags).await;
    second.catch_up().await;
    let (early, due) = (objects(folder), bank.acknowledged());
    let are_gone = async || early.iter().all(|object| !object.exists()).then_some(());
    eventually("the first objects to be removed", are_gone).await;
    bank.close().await;
    first.catch_up().await;
    assert_eq!(
        [first.metric("gaps_total").await, second.metric("gaps_total").await],
        [Some(0.0); 2]
    );
    drop((first, second));

    archive.json("verify", &[]).await;
    let listed = archive.json("list", &[]).await;
    assert_eq!(listed["spans"].as_array().unwrap().len(), 1, "{listed}");
    assert!(listed["from"].as_str() < listed["to"].as_str());
    let oldest = archive.restore(two_shards(), listed["from"].as_str()).await;
    bank.audit_at(&oldest.client(), &due).await;
    let latest = archive.restore(two_shards(), None).await;
    bank.audit_at(&latest.client(), &bank.acknowledged()).await;
}

#[tokio::test]
async fn the_span_of_an_idle_store_moves_on_and_its_objects_stay_few() {
    let (old, archive) = (one_shard().replicas(1).start().await, Archive::new(BINARY));
    run(&old, &["put", "t", "k", "1"]).await;
    let flags = ["--base-every", "1s", "--retain", "1s"];
    let archiver = archive.start(&old.replicas[0].url, &flags).await;
    archiver.catch_up().await;
    let first_end = archiver.status().await["to"].clone();
    let watcher = archive.start("http://127.0.0.1:1", &["--read-only"]).await;
    let has_moved =
        async || (watcher.status().await["from"].as_str() > first_end.as_str()).then_some(());
    eventually("the span to move", has_moved).await;
    drop(archiver);
    let left = objects(Path::new(&archive.place));
    assert!(left.len() <= 5, "{left:?}");
    assert_eq!(
        value(&archive.restore(one_shard().replicas(1), None).await, "east", "k").await,
        Some(1)
    );
}

#[tokio::test]
async fn after_a_gap_it_starts_over_says_so_and_keeps_the_earlier_span() {
    let old = small_segments(one_shard().replicas(1)).start().await;
    let (archive, url) = (Archive::new(BINARY), &old.replicas[0].url);
    run(&old, &["put", "t", "k", "1"]).await;
    let earlier = archive.run_once(url).await;
    let archived = old.replicas[0].status().await.unwrap().applied;
    // A shard keeps only so many segments for a reader.
    let filler = Json::of(&"x".repeat(60_000)).unwrap();
    while old.replicas[0].status().await.unwrap().first_retained <= archived + 2 {
        let put = Request::Put { table: "filler".into(), key: "k".into(), value: filler.clone() };
        old.client().call("east", put).await.unwrap();
    }
    run(&old, &["put", "t", "k", "2"]).await;

    let archiver = archive.start(url, &[]).await;
    archiver.catch_up().await;
    assert_eq!(archiver.metric("gaps_total").await, Some(1.0));
    assert!(archiver.process.output().contains("shard east starts over from a new base"));
    let spans = archive.json("list", &[]).await["spans"].clone();
    assert_eq!((spans.as_array().unwrap().len(), &spans[0]), (2, &earlier));
    for (at, expected) in [(earlier["to"].as_str(), 1), (None, 2)] {
        let new = archive.restore(one_shard().replicas(1), at).await;
        assert_eq!(value(&new, "east", "k").await, Some(expected));
    }
}

#[tokio::test]
async fn a_span_outlasts_a_shard_joining_and_ends_when_one_leaves() {
    let (west, archive) =
        (one_shard().shards(&["west"]).replicas(1).start().await, Archive::new(BINARY));
    run(&west, &["put", "t", "k", "2"]).await;
    let east = Lone::start(west.dir(), "lone", &[]).await;
    east.admin(&["init"]).await;
    east.put("k", 1).await;
    let archiver = archive.start(&east.url, &[]).await;
    let mut ends = Vec::new();
    for shards in [json!(["east"]), json!(["east", "west"]), json!(["east"])] {
        let mut directory =
            if shards[1].is_null() { Directory::default() } else { west.directory() };
        directory.shards.insert("east".into(), vec![east.url.clone()]);
        east.endpoint().call(Request::Admin(Admin::Directory(directory))).await.unwrap();
        let is_marked = async || Some(archiver.status().await).filter(|it| it["shards"] == shards);
        ends.push(eventually("a mark of these shards", is_marked).await["to"].clone());
    }
    let list = archive.json("list", &[]).await;
    let spans: Vec<_> = list["spans"].as_array().unwrap().iter().map(|it| &it["shards"]).collect();
    assert_eq!(spans, [&json!(["east", "west"]), &json!(["east"])]);
    let both = archive.restore(two_shards(), ends[1].as_str()).await;
    assert_eq!(both_values(&both, "k").await, [Some(1), Some(2)]);
    let renamed = Lone::start(west.dir(), "renamed", &[]).await;
    let at = ends[1].as_str().unwrap();
    archive.json("restore", &["--url", &renamed.url, "--at", at, "--from-shard", "west"]).await;
    assert_eq!(renamed.get("k").await, 2);
}

#[tokio::test]
async fn only_shards_restored_from_an_archive_take_it_over_and_only_once_it_is_abandoned() {
    let (old, archive) = (one_shard().replicas(1).start().await, Archive::new(BINARY));
    run(&old, &["put", "t", "k", "1"]).await;
    let earlier = archive.run_once(&old.replicas[0].url).await;

    let (stranger, untouched) =
        (one_shard().replicas(1).start().await, contents(Path::new(&archive.place)));
    let refused = archive.cli("run", &["--once", "--url", &stranger.replicas[0].url]).await;
    assert_fails(refused, 1, "the archive of another cluster");
    assert_eq!(contents(Path::new(&archive.place)), untouched);

    let mut original = archive.start(&old.replicas[0].url, &[]).await;
    let copy = archive.restore(one_shard().replicas(1), None).await;
    run(&copy, &["put", "t", "k", "2"]).await;
    let successor = archive.start(&copy.replicas[0].url, &[]).await;
    successor.await_problem("still written for the shards that these were restored from").await;
    original.process.signal(Signal::TERM);
    original.process.wait().await;
    assert_eq!(archive.json("list", &[]).await["spans"].as_array().unwrap().len(), 1);

    successor.catch_up().await;
    for (at, expected) in [(earlier["to"].as_str(), 1), (None, 2)] {
        let new = archive.restore(one_shard().replicas(1), at).await;
        assert_eq!(value(&new, "east", "k").await, Some(expected));
    }
}

#[tokio::test]
async fn a_shard_at_level_1_is_refused_and_nothing_is_stored() {
    let (old, archive) =
        (one_shard().replicas(1).arg("--level=1").start().await, Archive::new(BINARY));
    assert_fails(
        archive.cli("run", &["--once", "--url", &old.replicas[0].url]).await,
        1,
        "level 2",
    );
    assert_eq!(objects(Path::new(&archive.place)), [] as [PathBuf; 0]);
}

#[tokio::test]
async fn an_archiver_that_starts_replaces_a_base_that_is_gone() {
    let (old, archive) = (one_shard().replicas(1).start().await, Archive::new(BINARY));
    run(&old, &["put", "t", "k", "1"]).await;
    archive.run_once(&old.replicas[0].url).await;
    for object in objects(Path::new(&archive.place)) {
        if object.to_str().unwrap().contains("/bases/") {
            std::fs::remove_file(object).unwrap();
        }
    }
    archive.run_once(&old.replicas[0].url).await;
    let new = archive.restore(one_shard().replicas(1), None).await;
    assert_eq!(value(&new, "east", "k").await, Some(1));
}
