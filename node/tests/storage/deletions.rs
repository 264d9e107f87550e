//! A scan's cost follows the rows that it returns, however many were deleted.

use std::collections::BTreeSet;

use xashard::format::{EngineKind, TableId};
use xashard::store::Rows;
use xashard::store::disk::{Disk, Folder};
use xashard::store::engine::KINDS;

fn with_rows<T>(engine: EngineKind, test: impl FnOnce(&mut Rows, TableId) -> T) -> T {
    let dir = tempfile::tempdir().unwrap();
    let folder = Folder::create(dir.path(), 1 << 20).unwrap();
    test(&mut Rows::new(folder.create_engines(0).unwrap()), TableId { engine, number: 1 })
}

fn key(number: u32) -> Vec<u8> {
    format!("{number:08}").into_bytes()
}

fn keys(rows: &Rows, table: TableId, from: u32, limit: usize) -> Vec<Vec<u8>> {
    let found = rows.scan(table, &key(from)..b"z").unwrap();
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
