//! A turn of the core stays short, however much has waited for it.

use xashard::replica::Effect;
use xashard::store::binlog::Writer;
use xashard::txn::Authority;
use xashard_client::Json;
use xashard_client::wire::{Action, Consistency, Op, Request, Scan, Transact};

use crate::lone::Lone;

/// Has `readers` stale reads wait for the next write. Gives how many were served, and the most in one turn.
fn serve_waiting_reads(readers: u64) -> (usize, usize) {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    lone.put("t", "k", "old");
    let ledger = &lone.replica.state().ledger;
    let consistency =
        Consistency::Stale { min_gtid: Some(ledger.lineage.gtid(ledger.applied + 1)) };
    let read = Request::Get { table: "t".into(), key: "k".into(), consistency };
    for ticket in 1..=readers {
        lone.replica.request(ticket, read.clone(), Authority::Admin).unwrap();
    }
    let write = Request::Put { table: "t".into(), key: "k".into(), value: Json::of(&1).unwrap() };
    lone.replica.request(0, write, Authority::Admin).unwrap();

    let (mut served, mut most) = (0, 0);
    while served == 0 || lone.replica.has_backlog() {
        let before = served;
        for effect in lone.replica.poll().unwrap() {
            match effect {
                Effect::Answer(1.., Ok(_)) => served += 1,
                Effect::Append(append) => {
                    Writer::default().run(&lone.folder, &append).unwrap();
                    lone.replica.synced();
                }
                _ => {}
            }
        }
        most = most.max(served - before);
    }
    (served, most)
}

#[test]
fn reads_that_one_event_wakes_take_more_turns_and_not_longer_ones() {
    let (served, most) = serve_waiting_reads(1_000);
    assert_eq!(served, 1_000);
    assert_eq!(serve_waiting_reads(10_001), (10_000, most));
}

#[test]
fn scans_that_stop_at_a_large_row_are_charged_for_reading_it() {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    lone.put("t", "a", "small");
    lone.put("t", "b", &"x".repeat(1_000_000));
    let scan = Op::new("t", Action::Scan(Scan { limit: Some(1), ..Scan::default() }));
    let scans = Request::Transact(Transact { ops: vec![scan; 200], lock_wait_ms: None });
    lone.replica.request(0, scans, Authority::Admin).unwrap();

    let mut turns = 0;
    while lone.replica.has_backlog() {
        lone.replica.poll().unwrap();
        turns += 1;
    }
    assert!(turns >= 30, "200 MB were read in {turns} turns");
}
