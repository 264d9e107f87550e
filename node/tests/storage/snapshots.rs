//! What snapshots cost a primary.

use xashard::replica::{Inquiry, NodeRequest};
use xashard::txn::{At, Authority, Conditions, SnapshotId, Step};
use xashard_client::wire::{Action, Op, Request, Scan, Transact};

use crate::lone::Lone;

fn step(lone: &mut Lone, id: SnapshotId, step: Step) {
    lone.replica.node_request(0, NodeRequest::Inquiry(Inquiry::Snapshot(id, step)));
    lone.settle().unwrap().unwrap().unwrap();
}

fn take(lone: &mut Lone, number: u8) -> SnapshotId {
    let (id, opened) = (SnapshotId([number; 16]), lone.replica.status().applied);
    step(lone, id, Step::Open);
    step(lone, id, Step::Fix { opened, event: opened, committed: vec![], ttl_ms: 60_000 });
    id
}

fn read(lone: &mut Lone, id: SnapshotId, ops: Vec<Op>) {
    let conditions = Conditions { snapshot: Some(At::Taken(id)), ..Authority::Admin.into() };
    let request = Request::Transact(Transact { ops, lock_wait_ms: None });
    lone.replica.request(0, request, conditions).unwrap();
}

#[test]
fn scans_that_pass_many_later_rows_are_spread_over_turns() {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    let id = take(&mut lone, 1);
    let ops = (0..3_000).map(|key| Op::put("t", key.to_string(), 1)).collect();
    lone.call(Request::Transact(Transact { ops, lock_wait_ms: None }));

    let scan = |at: usize| Op::new(["t", "u"][at % 2], Action::Scan(Scan::default()));
    read(&mut lone, id, (0..120).map(scan).collect());
    let mut turns = 0;
    while lone.replica.has_backlog() {
        lone.replica.poll().unwrap();
        turns += 1;
    }
    assert!(turns >= 8, "{turns} turns");
}

#[test]
fn short_snapshots_of_a_hot_key_leave_a_long_one_alive() {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    lone.put("t", "k", "first");
    let long = take(&mut lone, 0);
    for number in 1..40 {
        let short = take(&mut lone, number);
        lone.put("t", "k", &"x".repeat(100_000));
        step(&mut lone, short, Step::Release);
    }
    let first = Some(r#""first""#.parse().unwrap());
    read(&mut lone, long, vec![Op::new("t", Action::Check { key: "k".into(), equals: first })]);
    lone.settle().unwrap().unwrap().unwrap();
}
