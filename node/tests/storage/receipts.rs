//! The cost of looking up idempotency keys.

use xashard_client::wire::Op;

use crate::lone::Lone;

#[test]
fn small_requests_that_meet_a_large_receipt_are_spread_over_turns() {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    lone.put("t", "k", &"x".repeat(500_000));
    lone.send_keyed("key", vec![Op::get("t", "k")]);
    lone.settle().unwrap().unwrap().unwrap();

    (0..20).for_each(|_| lone.send_keyed("key", vec![]));
    let mut turns = 0;
    while lone.replica.has_backlog() {
        lone.replica.poll().unwrap();
        turns += 1;
    }
    assert!(turns >= 19, "{turns} turns");
}
