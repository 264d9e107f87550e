//! A scan's cost follows the rows that it returns, however many were deleted, and dropping tables
//! holds nothing up.

use std::collections::BTreeSet;

use xashard::format::{Checkpoint, EngineKind, Event, Ledger, TableId};
use xashard::store::disk::{Disk, Folder};
use xashard::store::engine::KINDS;
use xashard::store::{self, Direction, Rows, State};
use xashard_client::Gtrid;
use xashard_client::wire::Request;

use crate::lone::{Lone, SEGMENT_BYTES, named};

fn with_rows<T>(engine: EngineKind, test: impl FnOnce(&mut Rows, TableId) -> T) -> T {
    let dir = tempfile::tempdir().unwrap();
    let folder = Folder::create(dir.path(), 1 << 20).unwrap();
    test(&mut Rows::new(folder.create_engines(0).unwrap()), TableId { engine, number: 1 })
}

fn key(number: u32) -> Vec<u8> {
    format!("{number:08}").into_bytes()
}

fn keys(rows: &Rows, table: TableId, from: u32, limit: usize) -> Vec<Vec<u8>> {
    let found = rows.scan(table, &key(from)..b"z", Direction::Forward).unwrap();
    found.take(limit).map(|row| row.unwrap().0.into()).collect()
}

/// The first row is stuck at the head. The deletions pass through both layers into the engine.
fn steps_to_work_off(engine: EngineKind, jobs: u32) -> u64 {
    with_rows(engine, |rows, table| {
        (0..=jobs).for_each(|job| rows.set(table, &key(job), Some(b"job")));
        rows.flush(1).unwrap();
        let mut checkpoint = None;
        for job in 1..=jobs {
            assert_eq!(keys(rows, table, 0, 2), [key(0), key(job)]);
            rows.set(table, &key(job), None);
            rows.set(table, &key(jobs + job), Some(b"job"));
            if job % (jobs / 5) == 0 {
                match checkpoint.take() {
                    None => checkpoint = Some(rows.freeze(job.into())),
                    Some(write) => rows.thaw(write().unwrap()),
                }
            }
        }
        rows.deletions_passed()
    })
}

#[test]
fn a_queue_ten_times_as_long_takes_ten_times_the_steps() {
    for engine in KINDS {
        let (short, long) = (steps_to_work_off(engine, 300), steps_to_work_off(engine, 3_000));
        assert!(short > 0 && long <= 12 * short, "{engine}: {short} steps, then {long}");
    }
}

fn last_keys(rows: &Rows, table: TableId, before: u32, limit: usize) -> Vec<Vec<u8>> {
    let found = rows.scan(table, b""..&key(before), Direction::Backward).unwrap();
    found.take(limit).map(|row| row.unwrap().0.into()).collect()
}

#[test]
fn so_does_a_stack_that_is_emptied_from_its_end() {
    let steps = |engine: EngineKind, jobs: u32| {
        with_rows(engine, |rows, table| {
            (0..jobs).for_each(|job| rows.set(table, &key(job), Some(b"job")));
            rows.flush(1).unwrap();
            for job in (0..jobs).rev() {
                assert_eq!(last_keys(rows, table, jobs, 1), [key(job)]);
                rows.set(table, &key(job), None);
            }
            rows.deletions_passed()
        })
    };
    for engine in KINDS {
        let (short, long) = (steps(engine, 300), steps(engine, 3_000));
        assert!(short > 0 && long <= 12 * short, "{engine}: {short} steps, then {long}");
    }
}

#[test]
fn a_checkpoint_leaves_no_mass_of_deletions_to_step_over() {
    for engine in KINDS {
        with_rows(engine, |rows, table| {
            (0..=5_000).for_each(|job| rows.set(table, &key(job), Some(b"job")));
            rows.flush(1).unwrap();
            (0..5_000).for_each(|job| rows.set(table, &key(job), None));
            rows.flush(2).unwrap();
            assert_eq!(keys(rows, table, 0, 2), [key(5_000)]);
            assert_eq!(rows.deletions_passed(), 0, "{engine}");
        });
    }
}

#[test]
fn rows_written_among_deleted_ones_are_found_and_copies_do_not_see_them() {
    for engine in KINDS {
        with_rows(engine, |rows, table| {
            let (mut random, mut model) = (fastrand::Rng::with_seed(6), BTreeSet::new());
            let mut copy = (rows.clone(), model.clone());
            for round in 1..=400 {
                let (first, is_deletion) = (random.u32(..2_000), random.bool());
                for number in first..first + random.u32(1..if is_deletion { 200 } else { 12 }) {
                    rows.set(table, &key(number), (!is_deletion).then_some(b"row"));
                    let _ = if is_deletion {
                        model.remove(&key(number))
                    } else {
                        model.insert(key(number))
                    };
                }
                let from = random.u32(..2_000);
                let found = keys(rows, table, from, 30);
                assert!(
                    found.iter().eq(model.range(key(from)..).take(30)),
                    "{engine}, round {round}"
                );
                let found = last_keys(rows, table, from, 30);
                assert!(
                    found.iter().eq(model.range(..key(from)).rev().take(30)),
                    "{engine}, round {round}"
                );
                if round % 70 == 0 {
                    assert!(keys(&copy.0, table, 0, usize::MAX).iter().eq(&copy.1));
                    rows.flush(round).unwrap();
                } else if round % 70 == 50 {
                    copy = (rows.clone(), model.clone());
                }
            }
        });
    }
}

fn steps_to_drop_oldest_decisions(count: u32) -> u64 {
    with_rows(EngineKind::Btree, |rows, _| {
        let mut state = State { ledger: Ledger::default(), rows: rows.clone() };
        let apply = |state: &mut State, event| {
            state.apply(state.ledger.applied + 1, 1, event).unwrap();
        };
        let gtrids: Vec<_> = (0..count).map(|number| Gtrid::new(&key(number)).unwrap()).collect();
        gtrids.iter().for_each(|gtrid| apply(&mut state, Event::Abort(gtrid.clone())));
        state.rows.flush(state.ledger.applied).unwrap();
        for gtrid in gtrids {
            assert_eq!(state.decisions(None).unwrap().next().unwrap().unwrap().0, gtrid);
            apply(&mut state, Event::DropDecisions(vec![gtrid]));
        }
        state.rows.deletions_passed()
    })
}

#[test]
fn dropping_ten_times_the_decisions_takes_ten_times_the_steps() {
    let (few, many) = (steps_to_drop_oldest_decisions(200), steps_to_drop_oldest_decisions(2_000));
    assert!(few > 0 && many <= 12 * few, "{few} steps, then {many}");
}

/// Each change to the lsm's list of files is a synced file with the next number.
fn lsm_versions_to_drop(tables: u32) -> u64 {
    let dir = tempfile::tempdir().unwrap();
    let mut rows =
        Rows::new(Folder::create(dir.path(), 1 << 20).unwrap().create_engines(0).unwrap());
    let tables = (1..=tables).map(|number| TableId { engine: EngineKind::Lsm, number });
    tables.clone().for_each(|table| rows.set(table, b"k", Some(b"row")));
    rows.flush(1).unwrap();
    tables.clone().for_each(|table| rows.drop_table(table));
    rows.flush(2).unwrap();
    assert!(tables.into_iter().all(|table| keys(&rows, table, 0, 1).is_empty()));
    let current = std::fs::read(named(dir.path(), "engines.")[0].join("lsm/current")).unwrap();
    u64::from_le_bytes(*current.first_chunk().unwrap())
}

#[test]
fn dropping_ten_times_the_tables_syncs_no_more_files() {
    assert_eq!(lsm_versions_to_drop(200), lsm_versions_to_drop(20));
}

#[test]
fn a_big_table_is_removed_over_several_checkpoints_even_across_a_restart() {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    ["before", "big", "after"].into_iter().for_each(|table| lone.put(table, "k", "kept"));
    lone.checkpoint();
    let big = lone.replica.state().ledger.tables["big"];
    drop(lone);
    // Changes the engines behind the replica's back, and checkpoints. Gives the rows that are left.
    let checkpoint_once = |change: &dyn Fn(&mut Rows)| {
        let folder = Folder::existing(dir.path(), 1 << 20).unwrap();
        let store::Recovered { shard, mut state, history, .. } =
            store::open(&folder, "east", 7, SEGMENT_BYTES).unwrap();
        change(&mut state.rows);
        state.rows.flush(state.ledger.applied).unwrap();
        Checkpoint::new(shard, history, state.ledger, state.rows.engines()).write(&folder).unwrap();
        state.rows.scan_table(big).unwrap().count()
    };
    let value = vec![b'v'; 1_000_000];
    let filled =
        checkpoint_once(&|rows| (0..35).for_each(|row| rows.set(big, &key(row), Some(&value))));
    assert_eq!(filled, 36);

    let mut lone = Lone::serve(dir.path());
    lone.call(Request::DropTable("big".into()));
    // The next append records that the drop is committed.
    lone.put("after", "k", "kept");
    drop(lone);
    assert_eq!(checkpoint_once(&|_| ()), 19);

    // No event that is replayed tells of the drop, and one checkpoint is not enough for the rest.
    let mut lone = Lone::serve(dir.path());
    lone.checkpoint();
    assert_eq!(lone.replica.state().rows.scan_table(big).unwrap().count(), 0);
    assert!(["before", "after"].into_iter().all(|table| lone.get(table, "k").is_some()));
}
