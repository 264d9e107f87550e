//! Transactions from the command line.

use std::fs::File;
use std::process::{Command, Output};

use xashard_client::wire::{Op, Then};
use xashard_e2e::local::{Cluster, Process, Signal, eventually};

use crate::support::*;

const DEBIT: &str = r#"{"op": "add", "table": "t", "key": "k", "by": -1}"#;
const CREDIT: &str = r#"{"op": "add", "shard": "west", "table": "t", "key": "k", "by": 1}"#;

/// Gives the ops on standard input.
fn transact(cluster: &Cluster, flags: &[&str], ops: &str) -> Output {
    let file = cluster.dir().join("ops");
    std::fs::write(&file, ops).unwrap();
    let mut command = Command::new(BINARY);
    command.args(["transact", "--url", &cluster.replicas[0].url]).args(flags);
    command.stdin(File::open(file).unwrap()).output().unwrap()
}

#[track_caller]
fn printed(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test]
async fn ops_may_be_lines_an_array_or_a_body() {
    let cluster = two_shards().start().await;
    for ops in [
        format!("\u{feff}{DEBIT}\r\n\r\n{CREDIT}\r\n"),
        format!("[{DEBIT},\n{CREDIT}]"),
        format!(r#"{{"ops": [{DEBIT}, {CREDIT}], "lock_wait_ms": 5000}}"#),
    ] {
        printed(transact(&cluster, &[], &ops));
    }
    assert_eq!(both_values(&cluster, "k").await, [Some(-3), Some(3)]);

    let reads = r#"{"op": "get", "table": "t", "key": "none"}
        {"op": "put", "table": "t", "key": "l", "value": 12345678901234567890123}
        {"op": "scan", "table": "t", "reverse": true}"#;
    let shown = printed(transact(&cluster, &["--shard", "west"], reads));
    let expected = "OP  TABLE  KEY   VALUE\n0   t      none  (absent)\n\
                    2   t      l     12345678901234567890123\n2   t      k     3\ncommitted";
    assert!(shown.starts_with(expected), "{shown}");
}

#[tokio::test]
async fn a_bad_op_is_named_by_its_line_and_nothing_commits() {
    let cluster = two_shards().start().await;
    for (last, exit_code, words) in [
        (r#"{"op": "add", "table": "t", "key": "k"}"#, 2, "line 3: op `add` needs the field `by`"),
        (r#"{"op": "add", "table": "t""#, 2, "line 3: the object is never closed"),
        (r#"{"ops": []}"#, 2, "alone in its file"),
        (r#"{"op": "check", "table": "t", "key": "x", "equals": 1}"#, 1, "op on line 3 failed"),
    ] {
        let ops = format!("{DEBIT}\n{CREDIT}\n{last}\n");
        assert_fails(transact(&cluster, &[], &ops), exit_code, words);
    }
    assert_fails(transact(&cluster, &[], "\n"), 2, "no ops");
    assert_eq!(both_values(&cluster, "k").await, [None, None]);
}

#[tokio::test]
async fn a_command_with_a_key_takes_effect_once() {
    let cluster = two_shards().start().await;
    let (flags, ops) = (["--json", "--idempotency-key", "a"], [DEBIT, CREDIT].concat());
    let first = printed(transact(&cluster, &flags, &ops));
    assert_eq!(printed(transact(&cluster, &flags, &ops)), first);
    assert_fails(transact(&cluster, &flags, DEBIT), 1, "XAER_DUPID");
    assert_fails(transact(&cluster, &["--idempotency-key", ""], DEBIT), 2, "XAER_INVAL");
    assert_eq!(both_values(&cluster, "k").await, [Some(-1), Some(1)]);

    for write in [&["put", "t", "k", "5"][..], &["delete", "t", "k"]] {
        let keyed = [write, &["--idempotency-key", write[0]]].concat();
        run(&cluster, &keyed).await;
        run(&cluster, &["put", "t", "k", "6"]).await;
        run(&cluster, &keyed).await;
        assert_eq!(value(&cluster, "east", "k").await, Some(6));
    }
}

#[tokio::test]
async fn a_command_with_a_key_outlasts_its_primary() {
    let cluster = one_shard().start().await;
    let file = cluster.dir().join("ops.jsonl");
    std::fs::write(&file, DEBIT).unwrap();
    east(&cluster, xa("holder", start(vec![Op::put("t", "k", 10)], Then::Prepare))).await.unwrap();
    let (primary, _) = cluster.roles("east").await;
    let mut command = Command::new(BINARY);
    command.args(["transact", "--idempotency-key", "a", "--url", &primary.url]).arg(file);
    let mut waiter = Process::spawn(&mut command, &cluster.dir().join("transact.log"));
    eventually("the transaction to wait", async || {
        let shown = run_json(&cluster, &["xa", "show", "holder"]).await;
        shown["waiters"].as_array().filter(|waiters| !waiters.is_empty()).map(drop)
    })
    .await;
    primary.signal(Signal::KILL).await;
    cluster.wait_healthy().await;
    east(&cluster, commit("holder")).await.unwrap();
    assert!(waiter.wait().await.success(), "{}", waiter.output());
    assert_eq!(value(&cluster, "east", "k").await, Some(9));
}

#[tokio::test]
async fn a_transaction_may_span_several_commands() {
    let cluster = two_shards().start().await;
    let half_done = async || {
        let id = run(&cluster, &["begin", "--lock-wait-ms", "5000"]).await.trim().to_owned();
        assert!(
            printed(transact(&cluster, &["--in", &id], DEBIT)).ends_with("not committed yet\n")
        );
        id
    };
    let id = half_done().await;
    printed(transact(&cluster, &["--in", &id], CREDIT));
    assert!(is_locked(&cluster, "k").await);
    for _ in 0..2 {
        assert!(run(&cluster, &["commit", &id]).await.starts_with("committed"));
    }
    assert_fails(cluster.cli(&["rollback", &id]).await, 1, "XAER_PROTO");

    let id = half_done().await;
    run(&cluster, &["rollback", &id]).await;
    assert_fails(cluster.cli(&["commit", &id]).await, 1, "XA_RB");
    assert_eq!(both_values(&cluster, "k").await, [Some(-1), Some(1)]);
}

#[tokio::test]
async fn the_commands_that_read_take_a_snapshot() {
    let cluster = two_shards().start().await;
    let run = |arguments: &[&str]| {
        let mut command = Command::new(BINARY);
        command.args(arguments).args(["--url", &cluster.replicas[0].url]).output().unwrap()
    };
    printed(transact(&cluster, &[], CREDIT));
    let token = printed(run(&["snapshot"]));
    printed(transact(&cluster, &[], CREDIT));
    let then = ["--shard", "west", "--snapshot", token.trim()];
    let get = [&["get", "t", "k"], &then[..]].concat();
    assert_eq!(printed(run(&get)), "1\n");
    assert!(printed(run(&[&["scan", "t"], &then[..]].concat())).ends_with("k    1\n"));
    assert!(printed(run(&[&["export", "t"], &then[..]].concat())).contains(r#""value":1"#));
    assert!(printed(run(&[&["export", "t"], &then[..3]].concat())).contains(r#""value":2"#));
    let read = printed(transact(&cluster, &then, r#"{"op": "get", "table": "t", "key": "k"}"#));
    assert!(read.ends_with("1\nread at one instant\n"), "{read}");

    printed(run(&["snapshot", "--release", token.trim()]));
    assert_eq!(run(&get).status.code(), Some(1));
}
