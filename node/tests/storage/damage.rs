//! Damage anywhere in a folder gives the right rows, or an error that names the file.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use fastrand::Rng;
use tempfile::TempDir;
use xashard::format::{EngineKind, TableId};
use xashard::store::disk::{Disk, Folder};
use xashard::store::{self, Rows, Scrub, snapshot};
use xashard_client::Json;
use xashard_client::wire::{self, Op, Request, Transact};

use crate::fixture::fixture;
use crate::lone::{Lone, SEGMENT_BYTES, copy_of, named};

/// Its btree has inner pages and a value of several pages, and its lsm has several files.
fn grown_folder() -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    lone.create_table("log", wire::EngineKind::Lsm);
    lone.put("bank", "large", &"y".repeat(9_000));
    for round in 0..3 {
        let keys = (round..150).step_by(round + 1);
        let puts = keys.flat_map(|key| {
            ["bank", "log"].map(|table| Op::put(table, format!("{key:060}"), round as i64))
        });
        lone.call(Request::Transact(Transact { ops: puts.collect(), lock_wait_ms: None }));
        lone.checkpoint();
    }
    lone.prepare("held", vec![Op::add("bank", "held", 1)]);
    lone.checkpoint();
    dir
}

fn files(dir: &Path) -> Vec<PathBuf> {
    let entries = named(dir, "").into_iter();
    entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// Starts, checkpoints a write to every table, and starts again: damage must not get through that either.
fn checksum_after_use(dir: &Path) -> Result<String> {
    let folder = Folder::existing(dir, 1 << 20)?;
    let mut state = store::open(&folder, "east", 7, SEGMENT_BYTES)?.state;
    for table in state.ledger.table_ids().collect::<Vec<_>>() {
        let found = state.rows.get(table, format!("{:060}", 77).as_bytes())?;
        state.rows.set(table, b"copy", found.as_deref().or(Some(b"absent")));
    }
    state.rows.flush(state.ledger.applied)?;
    drop(state);
    let state = store::open(&folder, "east", 7, SEGMENT_BYTES)?.state;
    Ok(format!("{:?}", snapshot::checksum(&state)?))
}

/// What is left of the file after each kind of damage. `None` is a missing file.
fn damaged(whole: &[u8], random: &mut Rng, flips: usize) -> Vec<Option<Vec<u8>>> {
    let written: Vec<usize> = (0..whole.len()).filter(|&at| whole[at] != 0).collect();
    let mut all = vec![None, Some(vec![]), Some(whole[..whole.len() / 2].to_vec())];
    for turn in 0..flips {
        // Headers and trailers are small, and it is those that the libraries trust.
        let at = match turn % 4 {
            0 => random.usize(..whole.len().min(330)),
            1 => whole.len() - 1 - random.usize(..whole.len().min(200)),
            _ => (written[random.usize(..written.len())] + random.usize(..3)) % whole.len(),
        };
        let mut bytes = whole.to_vec();
        if turn % 16 == 15 {
            bytes[at / 512 * 512..].iter_mut().take(512).for_each(|byte| *byte = 0);
        } else {
            bytes[at] ^= 1 << random.u8(..8);
        }
        all.push(Some(bytes));
    }
    all
}

fn assert_right_or_named(whole: &Path, flips: usize) {
    let expected = checksum_after_use(copy_of(whole).path()).unwrap();
    let (mut random, mut refused) = (Rng::with_seed(8), 0);
    for file in files(whole) {
        let name = file.strip_prefix(whole).unwrap();
        let flips = if name.ends_with("btree") { 8 * flips } else { flips };
        for (turn, bytes) in
            damaged(&fs::read(&file).unwrap(), &mut random, flips).into_iter().enumerate()
        {
            let dir = copy_of(whole);
            let file = dir.path().join(name);
            bytes.map_or_else(|| fs::remove_file(&file), |bytes| fs::write(&file, bytes)).unwrap();
            match checksum_after_use(dir.path()).map_err(|fault| format!("{fault:#}")) {
                Ok(checksum) => assert_eq!(checksum, expected, "{name:?}, turn {turn}"),
                Err(fault) => {
                    assert!(
                        fault.contains(file.to_str().unwrap()),
                        "{name:?}, turn {turn}: {fault}"
                    );
                    refused += 1;
                }
            }
        }
    }
    assert!(refused > 3 * flips, "only {refused} were refused");
}

#[test]
fn damage_all_over_every_file_gives_the_right_rows_or_names_the_file() {
    assert_right_or_named(grown_folder().path(), 16);
}

#[test]
fn damage_to_a_folder_of_the_first_release_gives_the_right_rows_or_names_the_file() {
    assert_right_or_named(&fixture("folder"), 8);
}

fn flip(file: &Path, at: usize, bit: u8) {
    let file = fs::File::options().read(true).write(true).open(file).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, at as u64).unwrap();
    file.write_all_at(&[byte[0] ^ 1 << bit], at as u64).unwrap();
}

/// Flips a bit in each copy of `text`, and gives the file that held it.
fn flip_text(dir: &Path, text: &[u8]) -> PathBuf {
    let mut rotten = None;
    for file in files(&named(dir, "engines.")[0]) {
        let bytes = fs::read(&file).unwrap();
        for at in
            (0..bytes.len()).filter(|&at| bytes[at] == text[0] && bytes[at..].starts_with(text))
        {
            flip(&file, at + 3, 0);
            rotten = Some(file.clone());
        }
    }
    rotten.expect("an engine holds it")
}

fn scrub(folder: &Folder) -> Result<()> {
    Scrub::new(folder, 7, 0)?.finish(folder)
}

#[test]
fn adding_5_to_1000_under_a_flipped_key_stops_the_replica_and_logs_no_5() {
    for engine in [wire::EngineKind::Btree, wire::EngineKind::Lsm] {
        let dir = tempfile::tempdir().unwrap();
        let add = |amount| {
            let ops = vec![Op::add("bank", "savings", amount)];
            Request::Transact(Transact { ops, lock_wait_ms: None })
        };
        let mut lone = Lone::serve(dir.path());
        lone.create_table("bank", engine);
        // These keep the row out of the btree's page that start-up reads.
        (0..5).for_each(|key| lone.put("bank", &key.to_string(), &"x".repeat(3_000)));
        lone.call(add(1_000));
        lone.put("bank", "z", "last");
        lone.checkpoint();
        drop(lone);

        let rotten = flip_text(dir.path(), b"savings");
        let verified = store::verify(dir.path()).map(drop);
        let opened = Lone::open(dir.path()).map(drop);
        let added = opened.and_then(|()| Lone::serve(dir.path()).try_call(add(5)).map(drop));
        for fault in [verified, added] {
            let fault = format!("{:#}", fault.unwrap_err());
            assert!(fault.contains(rotten.to_str().unwrap()), "{fault}");
        }

        flip_text(dir.path(), b"savhngs");
        let mut lone = Lone::serve(dir.path());
        lone.call(add(5));
        let (table, key) = ("bank".into(), "savings".into());
        let sum = lone.call(Request::Get { table, key, consistency: Default::default() });
        assert_eq!(Json::try_from(sum).unwrap().to::<i64>().unwrap(), 1_005);
    }
}

#[test]
fn no_bit_of_the_btrees_flags_and_sizes_takes_a_killed_clone_back_a_step() {
    let dir = tempfile::tempdir().unwrap();
    let table = TableId { engine: EngineKind::Btree, number: 1 };
    let mut rows =
        Rows::new(Folder::create(dir.path(), 1 << 20).unwrap().create_engines(0).unwrap());
    for key in [b"a", b"b"] {
        rows.set(table, key, Some(b"row"));
        rows.flush(5).unwrap();
    }
    for (at, bit) in (0..8).map(|bit| (9, bit)).chain((12..32).map(|at| (at, at as u8 % 8))) {
        let killed = copy_of(dir.path());
        let btree = named(killed.path(), "engines.")[0].join("btree");
        flip(&btree, at, bit);
        match Folder::existing(killed.path(), 1 << 20).unwrap().open_engines(0) {
            Ok(engines) => {
                assert!(Rows::new(engines).get(table, b"b").unwrap().is_some(), "{at}.{bit}")
            }
            Err(fault) => assert!(format!("{fault:#}").contains(btree.to_str().unwrap())),
        }
    }
}

#[test]
fn rot_under_a_running_replica_reaches_no_read_checkpoint_or_backup() {
    for engine in store::engine::KINDS {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::create(dir.path(), 0).unwrap();
        let mut state = store::open(&folder, "east", 7, SEGMENT_BYTES).unwrap().state;
        let table = state.ledger.create_table("t", engine);
        (0..20_000).for_each(|key| {
            state.rows.set(table, format!("{key:08}").as_bytes(), Some(&[b'v'; 100]))
        });
        state.rows.set(table, b"00015000-balance", Some(b"1000"));
        state.rows.flush(1).unwrap();
        scrub(&folder).unwrap();

        let rotten = flip_text(dir.path(), b"-balance");
        let mut faults = vec![
            scrub(&folder),
            state.rows.get(table, b"00015000-balance").map(drop),
            snapshot::send(&state, &mut Vec::new()),
        ];
        // Enough to make the lsm rewrite its files.
        (10_000..20_000)
            .for_each(|key| state.rows.set(table, format!("{key:08}").as_bytes(), None));
        faults.push(state.rows.flush(2));
        for fault in faults {
            let fault = format!("{:#}", fault.unwrap_err());
            assert!(fault.contains(rotten.to_str().unwrap()), "{engine}: {fault}");
        }
    }
}

#[test]
fn the_scrub_finds_rot_in_each_file_that_a_running_replica_would_start_from() {
    let dir = grown_folder();
    let lone = Lone::serve(dir.path());
    let all = files(dir.path());
    assert!(all.len() >= 8, "{all:?}");
    for file in all {
        flip(&file, 20, 3);
        let fault = format!("{:#}", scrub(&lone.folder).expect_err(file.to_str().unwrap()));
        assert!(fault.contains(file.to_str().unwrap()), "{fault}");
        flip(&file, 20, 3);
        scrub(&lone.folder).unwrap();
    }
}

#[test]
fn a_binlog_that_was_blanked_back_past_the_checkpoint_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    let segment = named(dir.path(), "binlog.").pop().unwrap();
    let before = fs::read(&segment).unwrap();
    lone.prepare("held", vec![Op::add("bank", "held", 1)]);
    lone.checkpoint();
    drop(lone);
    fs::write(&segment, before).unwrap();
    let fault = format!("{:#}", Lone::open(dir.path()).err().unwrap());
    assert!(fault.contains(segment.to_str().unwrap()), "{fault}");
}
