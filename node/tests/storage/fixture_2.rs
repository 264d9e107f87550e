//! A folder and a backup as level 2 wrote them, of the shard east of two. As with format 1, never
//! write them again. The cluster's archive lies beside them, for the suite `cluster`.

use std::path::{Path, PathBuf};

use xashard::format::Level;
use xashard::store;
use xashard_client::Json;
use xashard_client::wire::{Answer, Finish, Op, Request, Verb};

use crate::lone::{Lone, copy_of};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/storage/format-2").join(name)
}

/// Repeats the request that put `value`, whose idempotency key was its row's key.
fn repeat(lone: &mut Lone, key: &str, value: &str) -> Answer {
    lone.send_keyed(key, vec![Op::put("bank", key, Json::of(&value).unwrap())]);
    lone.settle().unwrap().unwrap().unwrap().try_into().unwrap()
}

fn assert_whole(mut lone: Lone) {
    assert_eq!(lone.replica.state().ledger.level(), Level::TWO);
    for (table, key, value) in [
        ("bank", "early", "in the btree"),
        ("log", "early", "in the lsm"),
        ("bank", "late", "in the binlog"),
        ("wallets", "bob", "of bob"),
        // Its slot came from west.
        ("wallets", "rex", "of rex"),
    ] {
        assert_eq!(lone.get(table, key).as_deref(), Some(value));
    }
    let layout = lone.replica.state().ledger.layout();
    let owners = [511, 512, 959, 960].map(|slot| layout.owner(slot).unwrap());
    assert_eq!(owners, ["east", "west", "west", "east"]);

    let answers = [("early", "in the btree"), ("late", "in the binlog")]
        .map(|(key, value)| repeat(&mut lone, key, value).gtid.unwrap().to_string());
    assert_eq!(answers, ["1581ac6f9daf673e:9", "1581ac6f9daf673e:43"]);

    lone.call(Request::Xa("held".parse().unwrap(), Verb::Commit(Finish::default())));
    assert_eq!(lone.get("log", "held").as_deref(), Some("by a branch"));
}

#[test]
fn a_folder_of_level_2_opens_whole() {
    let dir = copy_of(&fixture("folder"));
    assert_eq!(store::verify(dir.path()).unwrap().prepared, 1);
    assert_whole(Lone::serve(dir.path()));
}

#[test]
fn a_backup_of_level_2_restores_whole() {
    let dir = tempfile::tempdir().unwrap();
    assert_whole(Lone::restored(dir.path(), &fixture("backup")));
}
