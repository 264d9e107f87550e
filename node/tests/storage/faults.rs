//! Each disk fault gives a message with the file and the remedy, and never a wrong answer.

use std::fs;
use std::path::Path;

use xashard::store;
use xashard::store::disk::Disk;
use xashard_client::Json;
use xashard_client::wire::Request;

use crate::lone::{Lone, copy_of, named, used_folder};

const REJOIN: &str = "joins again as a new member";

fn refusal(dir: &Path) -> String {
    format!("{:#}", Lone::open(dir).err().expect("the folder must not open"))
}

#[track_caller]
fn assert_names(message: &str, file: &Path, remedy: &str) {
    assert!(message.contains(file.to_str().unwrap()) && message.contains(remedy), "{message}");
}

fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}

fn find(bytes: &[u8], text: &str) -> Option<usize> {
    bytes.windows(text.len()).position(|window| window == text.as_bytes())
}

#[test]
fn a_torn_tail_is_cut_whichever_sectors_were_written() {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    lone.put("t", "synced", "yes");
    let segment = named(dir.path(), "binlog.").pop().unwrap();
    let before = fs::read(&segment).unwrap();
    lone.put("t", "torn", &"y".repeat(1_700));
    drop(lone);
    let after = fs::read(&segment).unwrap();
    let sectors: Vec<_> = (0..before.len())
        .step_by(512)
        .map(|at| at..at + 512)
        .filter(|at| before[at.clone()] != after[at.clone()])
        .collect();
    assert_eq!(sectors.len(), 4);

    for lost in 1..1 << sectors.len() {
        let crashed = copy_of(dir.path());
        edit(&named(crashed.path(), "binlog.").pop().unwrap(), |bytes| {
            for (_, sector) in sectors.iter().enumerate().filter(|(bit, _)| lost & (1 << bit) != 0)
            {
                bytes[sector.clone()].copy_from_slice(&before[sector.clone()]);
            }
        });
        let mut lone = Lone::serve(crashed.path());
        assert_eq!(
            (lone.get("t", "synced").as_deref(), lone.get("t", "torn")),
            (Some("yes"), None)
        );
        lone.put("t", "next", "kept");
        drop(lone);
        assert_eq!(Lone::serve(crashed.path()).get("t", "next").as_deref(), Some("kept"));
    }
}

#[test]
fn a_flipped_bit_in_any_synced_byte_is_refused_even_in_the_last_event() {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    lone.put("t", "first", "1");
    // Whole sectors of zeros inside an event must not pass for a tear.
    lone.put("t", &"\0".repeat(1_100), "2");
    drop(lone);
    let segment = named(dir.path(), "binlog.").pop().unwrap();
    let whole = fs::read(&segment).unwrap();
    let end = whole.iter().rposition(|&byte| byte != 0).unwrap();
    for at in (0..=end).filter(|at| {
        whole[*at..(at + 8).min(end + 1)].iter().any(|&byte| byte != 0) || at % 97 == 0
    }) {
        edit(&segment, |bytes| bytes[at] ^= 1 << (at % 8));
        let message = refusal(dir.path());
        assert_names(&message, &segment, REJOIN);
        assert!(at < 12 || message.contains("damaged at offset"), "{message}");
        fs::write(&segment, &whole).unwrap();
    }
    assert_eq!(Lone::serve(dir.path()).get("t", "first").as_deref(), Some("1"));
}

#[test]
fn a_blanked_sector_before_a_later_event_is_damage_not_a_tear() {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    lone.put("t", "big", &"y".repeat(1_700));
    lone.put("t", "later", "1");
    drop(lone);
    let segment = named(dir.path(), "binlog.").pop().unwrap();
    edit(&segment, |bytes| bytes[512..1024].fill(0));
    assert_names(&refusal(dir.path()), &segment, REJOIN);
}

#[test]
fn a_shortened_segment_is_refused() {
    let dir = used_folder();
    let segment = named(dir.path(), "binlog.").pop().unwrap();
    edit(&segment, |bytes| bytes.truncate(find(bytes, "the checkpoint").unwrap()));
    assert_names(&refusal(dir.path()), &segment, REJOIN);
}

#[test]
fn any_missing_file_is_named() {
    let dir = used_folder();
    let files = [
        named(dir.path(), "binlog."),
        named(dir.path(), "checkpoint"),
        named(dir.path(), "engines."),
    ]
    .concat();
    assert!(files.len() >= 5, "{files:?}");
    for file in files {
        let damaged = copy_of(dir.path());
        let lost = damaged.path().join(file.file_name().unwrap());
        fs::remove_file(&lost).or_else(|_| fs::remove_dir_all(&lost)).unwrap();
        assert_names(&refusal(damaged.path()), &lost, REJOIN);
    }
}

#[test]
fn a_lost_newest_segment_is_noticed_though_no_checkpoint_lists_it() {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    while named(dir.path(), "binlog.").len() < 2 {
        lone.put("t", "k", "v");
    }
    assert_eq!(lone.replica.status().checkpoint, 1);
    drop(lone);
    let newest = named(dir.path(), "binlog.").pop().unwrap();
    fs::remove_file(&newest).unwrap();
    assert_names(&refusal(dir.path()), &newest, REJOIN);
}

#[test]
fn an_engine_that_lost_its_files_is_not_taken_for_empty() {
    let dir = used_folder();
    for engine in ["btree", "lsm"] {
        let damaged = copy_of(dir.path());
        let lost = named(damaged.path(), "engines.")[0].join(engine);
        fs::remove_file(&lost).or_else(|_| fs::remove_dir_all(&lost)).unwrap();
        let message = refusal(damaged.path());
        assert!(
            message.contains(&format!("the {engine} engine")) && message.contains(REJOIN),
            "{message}"
        );
    }
}

#[test]
fn a_damaged_row_stops_the_replica_rather_than_being_served() {
    let dir = used_folder();
    let btree = named(dir.path(), "engines.")[0].join("btree");
    edit(&btree, |bytes| {
        while let Some(at) = find(bytes, "value-2-") {
            bytes[at + 6] = b'3';
        }
    });
    let read =
        Request::Get { table: "bank".into(), key: "key-2".into(), consistency: Default::default() };
    // The page may be one that start-up reads.
    let opened = Lone::open(dir.path()).map(drop);
    let fault = opened.and_then(|()| Lone::serve(dir.path()).try_call(read)).unwrap_err();
    assert_names(&format!("{fault:#}"), &btree, REJOIN);
    assert_names(&format!("{:#}", store::verify(dir.path()).unwrap_err()), &btree, REJOIN);
}

#[test]
fn verify_finds_an_engine_that_disagrees_with_the_binlog() {
    let dir = used_folder();
    let verified = store::verify(dir.path()).unwrap();
    assert!(verified.prepared == 1 && verified.rows_checked > 10, "{verified}");

    let lone = Lone::open(dir.path()).unwrap();
    let mut state = lone.replica.state().clone();
    state.rows.set(state.ledger.tables["bank"], b"key-58", Some(b"\"forged\""));
    state.rows.flush(lone.replica.status().checkpoint).unwrap();
    drop((state, lone));
    let message = store::verify(dir.path()).unwrap_err().to_string();
    assert!(
        message.contains(r#"key "key-58" of table "bank" does not hold what event"#),
        "{message}"
    );
}

#[test]
fn an_unknown_format_version_is_refused_by_name() {
    let dir = used_folder();
    for (prefix, name) in [("checkpoint", "checkpoint"), ("binlog.", "binlog segment")] {
        let newer = copy_of(dir.path());
        let file = named(newer.path(), prefix).pop().unwrap();
        edit(&file, |bytes| bytes[8] = 9);
        let message = refusal(newer.path());
        assert!(message.contains(&format!("unknown {name} format version 9")), "{message}");
        assert_names(&message, &file, "run the release that wrote it");
    }
}

#[test]
fn a_folder_in_use_or_of_another_shard_is_refused() {
    let dir = used_folder();
    let first = Lone::serve(dir.path());
    assert_names(&refusal(dir.path()), dir.path(), "in use by another process: stop that one");
    assert_names(&store::verify(dir.path()).unwrap_err().to_string(), dir.path(), "in use");
    drop(first);
    let folder = xashard::store::disk::Folder::existing(dir.path(), 1 << 20).unwrap();
    let message = store::open(&folder, "west", 1, 4096).err().unwrap().to_string();
    assert_names(&message, dir.path(), "holds a replica of shard east, not of west");
}

#[test]
fn a_full_disk_stops_the_replica_without_an_answer_and_loses_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    // The next segment is drafted under this name, and every write to this device finds no room.
    let draft = lone.folder.path("binlog.draft");
    std::os::unix::fs::symlink("/dev/full", &draft).unwrap();
    let mut acknowledged = 0;
    let fault = loop {
        match lone.try_call(Request::Put {
            table: "t".into(),
            key: acknowledged.to_string(),
            value: Json::of(&"v").unwrap(),
        }) {
            Ok(answer) => acknowledged += usize::from(answer.is_ok()),
            Err(fault) => break format!("{fault:#}"),
        }
    };
    assert_names(&fault, &dir.path().join("binlog."), "give the disk room");
    assert!(fault.contains("No space left"), "{fault}");
    drop(lone);
    fs::remove_file(draft).unwrap();
    let mut lone = Lone::serve(dir.path());
    assert!(
        acknowledged > 0 && (0..acknowledged).all(|key| lone.get("t", &key.to_string()).is_some())
    );
}

#[test]
fn start_up_reads_only_from_the_last_checkpoint() {
    let dir = used_folder();
    let oldest = named(dir.path(), "binlog.").remove(0);
    edit(&oldest, |bytes| bytes.fill(1));
    assert_eq!(Lone::serve(dir.path()).get("bank", "after").as_deref(), Some("the checkpoint"));
    assert_names(&format!("{:#}", store::verify(dir.path()).unwrap_err()), &oldest, REJOIN);
}
