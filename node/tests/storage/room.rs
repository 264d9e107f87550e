//! How much disk a checkpoint takes, and that writes are refused before it would run out.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use xashard::format::{EngineKind, Ledger, Logged, Prepared, Record, TableId, Vote};
use xashard::store::Rows;
use xashard::store::binlog::{Place, Tail};
use xashard::store::disk::{Disk, Folder};
use xashard::store::engine::KINDS;
use xashard::txn::Refusal;
use xashard_client::Xid;
use xashard_client::wire::{Op, Request, Transact};

use crate::lone::{Lone, SEGMENT_BYTES};

const ROWS: u32 = 30_000;
const VALUE: [u8; 100] = [7; 100];

fn used_bytes(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| used_bytes(&entry.unwrap().path())).sum(),
        Err(_) => path.metadata().unwrap().blocks() * 512,
    }
}

fn loaded(dir: &Path, engine: EngineKind) -> (Rows, TableId) {
    let folder = Folder::create(dir, 16 << 20).unwrap();
    let mut rows = Rows::new(folder.create_engines(0).unwrap());
    let table = TableId { engine, number: 1 };
    (0..ROWS).for_each(|key| rows.set(table, &key.to_be_bytes(), Some(&VALUE)));
    rows.flush(1).unwrap();
    (rows, table)
}

/// Few rows, but some in every page.
fn scatter(rows: &mut Rows, table: TableId, round: u64) {
    for key in (0..ROWS).step_by(25) {
        rows.set(table, &key.to_be_bytes(), Some(&[round as u8; VALUE.len()]));
    }
}

#[test]
fn a_checkpoint_takes_no_more_disk_than_was_reckoned() {
    for engine in KINDS {
        let dir = tempfile::tempdir().unwrap();
        let (mut rows, table) = loaded(dir.path(), engine);
        for round in 2..8 {
            scatter(&mut rows, table, round);
            let most = used_bytes(dir.path()) + rows.checkpoint_disk_bytes(0);
            let _backup = rows.clone();
            rows.flush(round).unwrap();
            assert!(used_bytes(dir.path()) <= most, "{engine}, round {round}");
        }
    }
}

#[test]
fn the_btree_packs_an_ascending_load_and_keeps_at_most_one_spare_copy() {
    let dir = tempfile::tempdir().unwrap();
    let (mut rows, table) = loaded(dir.path(), EngineKind::Btree);
    let packed = used_bytes(dir.path());
    assert!(packed < u64::from(ROWS) * VALUE.len() as u64 * 3 / 2, "{packed}");
    for round in 2..6 {
        scatter(&mut rows, table, round);
        rows.flush(round).unwrap();
    }
    assert!(used_bytes(dir.path()) < packed * 5 / 2);
}

#[test]
fn a_small_write_is_refused_if_its_checkpoint_could_copy_more_than_is_free() {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    let put_every = |step: usize| {
        let ops = (0..ROWS).step_by(step).map(|key| Op::put("t", format!("{key:0100}"), 1));
        Request::Transact(Transact { ops: ops.collect(), lock_wait_ms: None })
    };
    lone.call(put_every(1));
    lone.checkpoint();

    lone.replica.set_free_bytes(1 << 20);
    let refused = lone.try_call(put_every(50)).unwrap();
    assert!(matches!(refused, Err(Refusal::Error(error)) if error.message.contains("disk")));
    assert!(lone.replica.gauges().spare_bytes < 0);
    lone.replica.set_free_bytes(8 << 20);
    lone.call(put_every(50));
}

#[test]
fn what_the_btree_grew_by_under_an_old_view_is_given_back_and_not_reckoned_as_rows() {
    let dir = tempfile::tempdir().unwrap();
    let folder = Folder::create(dir.path(), 1 << 20).unwrap();
    let mut rows = Rows::new(folder.create_engines(0).unwrap());
    let table = TableId { engine: EngineKind::Btree, number: 1 };
    (0..ROWS).for_each(|key| rows.set(table, &key.to_be_bytes(), Some(&VALUE)));
    rows.flush(1).unwrap();
    let packed = used_bytes(dir.path());
    let contents =
        |rows: &Rows| -> Vec<_> { rows.scan_table(table).unwrap().map(Result::unwrap).collect() };

    let (backup, at_backup) = (rows.clone(), contents(&rows));
    for round in 2..9 {
        scatter(&mut rows, table, round);
        rows.flush(round).unwrap();
    }
    assert!(used_bytes(dir.path()) > packed * 6);
    folder.give_back_space().unwrap();
    assert!(used_bytes(dir.path()) < packed * 5 / 2, "the versions between the two views go");
    assert!(contents(&backup) == at_backup);
    assert!(rows.checkpoint_disk_bytes(1 << 20) < packed * 5 / 4);

    drop(backup);
    scatter(&mut rows, table, 9);
    rows.flush(9).unwrap();
    let expected = contents(&rows);
    drop(rows);
    let mut rows = Rows::new(folder.open_engines(0).unwrap());
    assert!(contents(&rows) == expected);
    rows.drop_table(table);
    rows.flush(10).unwrap();
    folder.give_back_space().unwrap();
    assert!(used_bytes(dir.path()) < packed / 4, "so does a dropped table");
    drop(rows);
    assert_eq!(folder.open_engines(0).unwrap().applied()[0], 10);
}

/// With so many prepared, a segment's header is far larger than the segment was meant to be.
fn header_bytes_per_event_byte(branches: u64) -> u64 {
    let mut ledger = Ledger::default();
    for event in 0..branches {
        let xid: Xid = format!("{event:060}").parse().unwrap();
        let (home, writes, other_locks) = Default::default();
        let prepared = Prepared { xid: xid.clone(), home, prepared_ms: 0, writes, other_locks };
        ledger.branches.insert(xid, Logged { event, prepared: prepared.into(), forced: None });
    }
    let (end, vote) = (Place { member: 1, segment: 1, offset: 0 }, Vote::default());
    let (mut tail, mut header_bytes, mut event_bytes) = (Tail { end, size: 0, vote }, 0, 0);
    for number in 0..1_000 {
        let record =
            Record { number, term: 1, event: vec![1; 500].into(), raft_change: Default::default() };
        let append = tail.append(vote, vec![record], number, &ledger, SEGMENT_BYTES);
        header_bytes += append.new_segment().map_or(0, |_| tail.end.offset - append.bytes());
        event_bytes += append.bytes();
    }
    assert!(header_bytes > 0);
    (header_bytes / event_bytes) as u64
}

#[test]
fn listing_the_prepared_branches_never_costs_the_binlog_twice_what_its_events_do() {
    assert_eq!([100, 1_000].map(|branches| header_bytes_per_event_byte(branches) < 2), [true; 2]);
}
