//! That the benchmark counts truly. No figure is judged here.

use xashard_client::wire::{Op, Request, Transact};
use xashard_e2e::local::eventually;

use crate::support::*;

const SMALL: [&str; 7] = ["bench", "--clients", "4", "--seconds", "1", "--accounts", "100"];

#[tokio::test]
async fn every_workload_moves_what_it_reports() {
    let cluster = two_shards().start().await;
    let mut committed: i64 = 0;
    let workloads = ["branches", "transfers", "hot-keys", "transactions"];
    for workload in workloads.into_iter().chain(["keyed-transactions", "keyed-transfers"]) {
        let report = run_json(&cluster, &[&SMALL[..], &["--workload", workload]].concat()).await;
        assert_eq!((&report["accounts_checked"], &report["unknown"]), (&100.into(), &0.into()));
        committed += report["committed"].as_i64().unwrap();
    }
    let debited = run_json(&cluster, &["scan", "bench", "--limit", "50"]).await;
    let left: i64 =
        debited["rows"].as_array().unwrap().iter().map(|row| row["value"].as_i64().unwrap()).sum();
    assert!(committed > 0);
    assert_eq!(50 * 1000 - left, committed);

    run(&cluster, &["bench", "--leave-prepared", "300"]).await;
    assert_eq!(
        run_json(&cluster, &["xa", "list"]).await["branches"].as_array().unwrap().len(),
        300
    );
    assert_eq!(run_json(&cluster, &["resolve"]).await["rolled_back"], 300);
}

#[tokio::test]
async fn it_stops_at_a_count() {
    let cluster = one_shard().replicas(1).start().await;
    let arguments = ["bench", "--clients", "4", "--accounts", "100", "--seconds", "3600"];
    let report = run_json(&cluster, &[&arguments[..], &["--count", "37"]].concat()).await;
    assert_eq!(report["committed"], 37);
}

#[tokio::test]
async fn it_notices_a_wrong_balance() {
    let cluster = one_shard().replicas(1).start().await;
    let embezzle = async {
        let is_loaded = async || {
            cluster.replicas[0].http("GET", "/v1/tables/bench/keys/00000099", "").await.0 == 200
        };
        eventually("the accounts", async || is_loaded().await.then_some(())).await;
        loop {
            let theft =
                Transact { ops: vec![Op::add("bench", "00000007", -1)], lock_wait_ms: None };
            east(&cluster, Request::Transact(theft)).await.unwrap();
        }
    };
    tokio::select! {
        output = cluster.cli(&SMALL) => assert_fails(output, 1, "account 00000007"),
        () = embezzle => {}
    }
}
