//! The cost of looking up idempotency keys.

use xashard::txn::{Authority, Conditions, Keyed};
use xashard_client::wire::{Op, Request, Transact};

use crate::lone::Lone;

fn send(lone: &mut Lone, ops: Vec<Op>) {
    let request = Request::Transact(Transact { ops, lock_wait_ms: None });
    let mut conditions = Conditions::from(Authority::Admin);
    conditions.keyed = Some(Box::new(Keyed::new("key".into(), &request, &conditions, "east")));
    lone.replica.request(0, request, conditions).unwrap();
}

#[test]
fn small_requests_that_meet_a_large_receipt_are_spread_over_turns() {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    lone.put("t", "k", &"x".repeat(500_000));
    send(&mut lone, vec![Op::get("t", "k")]);
    lone.settle().unwrap().unwrap().unwrap();

    (0..20).for_each(|_| send(&mut lone, vec![]));
    let mut turns = 0;
    while lone.replica.has_backlog() {
        lone.replica.poll().unwrap();
        turns += 1;
    }
    assert!(turns >= 19, "{turns} turns");
}
