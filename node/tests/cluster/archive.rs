//! Restores from an archive in a folder.

use std::fs;
use std::path::Path;

use xashard::archive::{now_us, time_text};
use xashard_client::wire::{Directory, Request, Role};
use xashard_client::{Access, Client, Transport};
use xashard_e2e::local::{Archive, Bank, Signal, contents};

use crate::lone::Lone;
use crate::support::*;

#[tokio::test]
async fn a_table_dropped_under_transfers_comes_back_as_of_the_moment_before() {
    let (mut old, archive) = (two_shards().start().await, Archive::new(BINARY));
    let mut bank = Bank::open(&old, 4);
    bank.wait_for(20).await;
    let mut archiver = archive.start(&old.replicas[0].url, &[]).await;
    archiver.catch_up().await;
    run(&old, &["put", "t", "k", "7"]).await;
    bank.wait_for(20).await;
    let (due, before) = (bank.acknowledged(), time_text(now_us()));
    old.client().call("east", Request::DropTable("t".into())).await.unwrap();
    bank.wait_for(20).await;
    bank.close().await;
    archiver.catch_up().await;
    archiver.process.signal(Signal::TERM);
    assert!(archiver.process.wait().await.success());
    old.stop(Signal::KILL).await;

    let new = archive.restore(two_shards().replicas(3), Some(&before)).await;
    assert_eq!(value(&new, "east", "k").await, Some(7));
    let restored = bank.audit_at(&new.client(), &due).await;
    assert!(restored.len() < bank.acknowledged().len());
    assert_sound(new).await;

    let (mut by_hand, mut directory) = (Vec::new(), Directory::default());
    for shard in ["east", "west"] {
        let blank = Lone::spawn_of(shard, old.dir(), shard).started().await;
        let flags = ["--url", &blank.url, "--at", &before];
        assert_eq!(archive.json("restore", &flags).await["at"], before);
        directory.shards.insert(shard.into(), vec![blank.url.clone()]);
        by_hand.push(blank);
    }
    let client = Client::new(&directory, &Access::default()).unwrap();
    assert_eq!(bank.audit_at(&client, &due).await, restored);

    let latest = archive.restore(two_shards(), None).await;
    assert_eq!(value(&latest, "east", "k").await, None);
    bank.audit_at(&latest.client(), &bank.acknowledged()).await;
}

#[tokio::test]
async fn an_archive_of_level_2_restores_whole() {
    let mut archive = Archive::new(BINARY);
    archive.place = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/storage/format-2/archive").into();
    archive.json("verify", &[]).await;
    let new = archive.restore(two_shards(), None).await;
    run(&new, &["xa", "commit", "held"]).await;
    for (shard, table, key, value) in [
        ("east", "bank", "early", r#""in the btree""#),
        ("east", "bank", "late", r#""in the binlog""#),
        ("east", "bank", "ann", "-7"),
        ("east", "log", "early", r#""in the lsm""#),
        ("east", "log", "held", r#""by a branch""#),
        ("east", "wallets", "bob", r#""of bob""#),
        ("east", "wallets", "rex", r#""of rex""#),
        ("west", "wallets", "ann", r#""of ann""#),
        ("west", "bank", "bob", "7"),
    ] {
        assert_eq!(run(&new, &["get", table, key, "--shard", shard]).await.trim(), value);
    }
}

#[tokio::test]
async fn a_restore_ends_the_branches_that_have_a_home_and_keeps_those_of_outside_managers() {
    let (old, archive) = (two_shards().start().await, Archive::new(BINARY));
    let url = &old.replicas[0].url;
    decide_only(&old, "in-base", "west").await;
    archive.run_once(url).await;
    decide_only(&old, "decided", "west").await;
    prepare(&old, "x").await;
    let (_, home) = old.replicas[1].http("GET", "/v1/status", "").await;
    let undecided = serde_json::json!({
        "ops": [{"op": "put", "table": "t", "key": "undecided", "value": 1}],
        "then": "prepare",
        "home": {"shard": "west", "uid": home["uid"]},
    });
    let client = old.client();
    let gtrid = xashard_client::Gtrid::begin(client.now_ms(), &client.new_secret());
    let path = format!("/v1/xa/{gtrid},east/start");
    let (status, answer) = old.replicas[0].http("POST", &path, &undecided.to_string()).await;
    assert_eq!(status, 200, "{answer}");
    archive.run_once(url).await;
    assert_eq!(listed_xids(&old).await.len(), 4);

    // Alone, so that no home can be asked.
    let new = Lone::start(old.dir(), "new", &[]).await;
    let told = archive.cli("restore", &["--url", &new.url]).await.stdout;
    let to = archive.json("list", &[]).await["to"].clone();
    let advice = format!("restore the other shards (west) with --at {}\n", to.as_str().unwrap());
    assert!(told.ends_with(advice.as_bytes()), "{}", String::from_utf8_lossy(&told));
    assert_eq!([new.get("in-base").await, new.get("decided").await], [-1, -1]);
    assert_fails(old.cli(&["get", "t", "undecided", "--url", &new.url]).await, 3, "undecided");
    let status = new.status().await;
    assert_eq!((status.prepared.count, status.prepared_external.count), (0, 1));
    assert_ne!(status.uid, old.replicas[0].status().await.unwrap().uid);
    new.endpoint().call(commit("x")).await.unwrap();
    assert_eq!(new.get("x").await, 1);
}

#[tokio::test]
async fn a_damaged_or_missing_object_is_named_and_leaves_nothing_half_made() {
    let (old, archive) = (one_shard().replicas(1).start().await, Archive::new(BINARY));
    for value in ["1", "2", "3"] {
        run(&old, &["put", "t", "k", value]).await;
        archive.run_once(&old.replicas[0].url).await;
    }
    let blank = Lone::start(old.dir(), "new", &[]).await;
    let objects =
        contents(Path::new(&archive.place)).into_iter().filter(|(path, _)| path.is_file());
    let objects = Vec::from_iter(objects);
    assert_eq!(archive.json("verify", &[]).await["objects"], objects.len());
    let (marks, needed) = objects.split_at(3);
    assert_eq!(needed.len(), 3, "a base and two objects of events");

    let assert_verify_names = async |name: &str| {
        let verified = archive.cli("verify", &[]).await;
        assert!(String::from_utf8_lossy(&verified.stdout).contains(name), "{verified:?}");
        assert_fails(verified, 1, "missing or damaged objects: 1");
    };
    for (path, whole) in needed {
        let (name, mut flipped) = (path.to_str().unwrap(), whole.clone());
        flipped[whole.len() / 2] ^= 1;
        for damaged in
            [Some(&flipped[..]), Some(&whole[..whole.len() - 1]), Some(&marks[0].1), None]
        {
            damaged.map_or_else(|| fs::remove_file(path), |bytes| fs::write(path, bytes)).unwrap();
            assert_verify_names(name).await;
            assert_fails(archive.cli("restore", &["--url", &blank.url]).await, 2, name);
            assert_eq!(blank.status().await.role, Role::Blank);
            assert_eq!(fs::read_dir(archive.dir()).unwrap().count(), 1, "scratch files are left");
        }
        let dir = old.dir().join("dev");
        let dev = ["dev", "--restore-archive", &archive.place, "--dir", dir.to_str().unwrap()];
        assert_fails(old.cli(&dev).await, 2, name);
        assert_eq!(fs::read_dir(dir).unwrap().count(), 0);
        fs::write(path, whole).unwrap();
    }

    // A mark spoils only the times next to it.
    let (name, span) = (marks[1].0.to_str().unwrap(), archive.json("list", &[]).await);
    fs::write(name, "damaged").unwrap();
    assert_verify_names(name).await;
    let just_after = xashard::archive::parse_time(span["from"].as_str().unwrap()).unwrap() + 1;
    let flags = ["--url", &blank.url, "--at", &time_text(just_after)];
    assert_fails(archive.cli("restore", &flags).await, 2, name);
    archive.json("restore", &["--url", &blank.url, "--at", span["to"].as_str().unwrap()]).await;
    assert_eq!(blank.get("k").await, 3);
}

#[tokio::test]
async fn a_time_that_is_malformed_or_out_of_range_is_refused_with_the_range() {
    let (old, mut archive) = (one_shard().replicas(1).start().await, Archive::new(BINARY));
    let (url, blank) = (&old.replicas[0].url, Lone::start(old.dir(), "new", &[]).await);
    assert_fails(archive.cli("list", &[]).await, 2, "check the path");
    run(&old, &["put", "t", "k", "1"]).await;
    archive.run_once(url).await;
    run(&old, &["put", "t", "k", "2"]).await;
    let span = archive.run_once(url).await;
    let [from, to] = ["from", "to"].map(|end| span[end].as_str().unwrap());

    let now = time_text(now_us());
    for at in
        ["1969-01-01T00:00:00Z", "2001-01-01T00:00:00+02:00", &now, "noon", "2031-05-04T12:30:00"]
    {
        let refused = archive.cli("restore", &["--url", &blank.url, "--at", at]).await;
        assert_fails(refused, 2, &format!("can restore from {from} to {to}"));
    }
    let other = archive.cli("restore", &["--url", &blank.url, "--from-shard", "north"]).await;
    assert_fails(other, 2, "it has east");
    assert_fails(archive.cli("restore", &["--url", url]).await, 1, "blank replica");
    assert_fails(archive.cli("run", &["--retain", "7"]).await, 2, "such as 90s");
    archive.json("restore", &["--url", &blank.url, "--at", from]).await;
    assert_eq!(blank.get("k").await, 1);

    archive.place = "ftp://user:password@127.0.0.1/archive".into();
    let refused = archive.cli("list", &[]).await;
    assert!(!String::from_utf8_lossy(&refused.stderr).contains("password"));
    assert_fails(refused, 2, "s3://BUCKET/PREFIX");
}
