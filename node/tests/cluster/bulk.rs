//! `xashard export` and `xashard import`.

use std::fs;
use std::process::{Command, Stdio};

use xashard_client::limits::JSON_DEPTH;
use xashard_client::wire::{Op, Then};
use xashard_e2e::local::{Cluster, Process, Signal, eventually};

use crate::support::*;

/// More than a page of an export, and than the batches that an import sends at once.
const ROWS: usize = 17_000;
/// In the last batch.
const HELD_KEY: &str = "16500";

fn save(cluster: &Cluster, name: &str, text: impl AsRef<[u8]>) -> String {
    let file = cluster.dir().join(name);
    fs::write(&file, text).unwrap();
    file.display().to_string()
}

fn numbered_rows() -> String {
    String::from_iter((0..ROWS).map(|row| format!("{{\"key\":\"{row:05}\",\"value\":{row}}}\n")))
}

/// Starts an import that stays under way until the branch `holder` ends.
async fn held_import(cluster: &Cluster, file: &str, url: &str) -> Process {
    let hold = start(vec![Op::put("t", HELD_KEY, -1)], Then::Prepare);
    east(cluster, xa("holder", hold)).await.unwrap();
    let mut command = Command::new(BINARY);
    command.args(["import", "t", file, "--url", url]);
    let import = Process::spawn(&mut command, &cluster.dir().join("import.log"));
    eventually("the import to wait", async || {
        let shown = run_json(cluster, &["xa", "show", "holder"]).await;
        shown["waiters"].as_array().filter(|waiters| !waiters.is_empty()).map(drop)
    })
    .await;
    import
}

#[tokio::test]
async fn a_table_comes_back_unchanged_from_each_format() {
    let cluster = one_shard().replicas(1).start().await;
    let deepest = "[".repeat(JSON_DEPTH) + &"]".repeat(JSON_DEPTH);
    let rows = [
        (r#""""#, "null"),
        (r#"" a\r\n\u001b""#, r#"{"z": 1.50, "a": [true]}"#),
        (r#""007""#, "-123456789012345678901234567890"),
        (r#""=1+1""#, r#""=SUM(A1;\"é\")""#),
        (r#""deep""#, &deepest),
    ];
    let lines = rows.map(|(key, value)| format!("{{\"key\":{key},\"value\":{value}}}\n")).concat();
    let imported = run_json(&cluster, &["import", "t", &save(&cluster, "rows", &lines)]).await;
    assert_eq!(imported["rows"], 5);
    for name in ["t.jsonl", "t.csv", "t.tsv"] {
        let file = save(&cluster, name, "an older file");
        assert_eq!(run_json(&cluster, &["export", "t", &file]).await["rows"], 5);
        run(&cluster, &["import", name, &file]).await;
        assert_eq!(run(&cluster, &["export", name]).await, lines);
    }
    assert_eq!(
        run(&cluster, &["export", "t", "--format", "csv", "--prefix", "0"]).await,
        "key,value\n\"'007\",\"'-123456789012345678901234567890\"\n"
    );

    let url = ["--url", &cluster.replicas[0].url];
    let mut export = Command::new(BINARY);
    export.args(["export", "t", "--format", "csv"]).args(url).stdout(Stdio::piped());
    let mut export = export.spawn().unwrap();
    let mut import = Command::new(BINARY);
    import.args(["import", "piped"]).args(url).stdin(export.stdout.take().unwrap());
    assert!(import.output().unwrap().status.success() && export.wait().unwrap().success());
    assert_eq!(run(&cluster, &["export", "piped"]).await, lines);
}

#[tokio::test]
async fn a_fault_on_the_last_line_lets_nothing_be_written() {
    let cluster = one_shard().replicas(1).start().await;
    let rows = numbered_rows();
    for (last, cause) in [
        (r#"{"key": "a", "val"#, "line 17001: the object is never closed"),
        (r#"{"key": "00002", "value": 1}"#, "line 17001: its key is on line 3 too"),
    ] {
        let file = save(&cluster, "t.jsonl", rows.clone() + last);
        assert_fails(cluster.cli(&["import", "t", &file]).await, 2, cause);
    }
    let file = save(&cluster, "t.jsonl", &rows);
    assert_eq!(run_json(&cluster, &["import", "t", &file, "--dry-run"]).await["rows"], ROWS);

    assert_fails(cluster.cli(&["export", "t", &file]).await, 3, "there is no table");
    assert!(fs::read_to_string(file).unwrap() == rows, "a failed export replaced the file");
}

#[tokio::test]
async fn options_name_the_encoding_and_the_columns() {
    let cluster = one_shard().replicas(1).start().await;
    let file = save(&cluster, "t.csv", b"Name;Zip\r\nbj\xf6rn;01067\r\n");
    let options = "--encoding windows-1252 --key-column name --value-column zip --values text";
    run(&cluster, &[vec!["import", "t", &file], options.split(' ').collect()].concat()).await;
    assert_eq!(run(&cluster, &["get", "t", "björn"]).await, "\"01067\"\n");
}

#[tokio::test]
async fn an_import_that_was_killed_can_be_run_again() {
    let cluster = one_shard().replicas(1).start().await;
    let file = save(&cluster, "t.jsonl", numbered_rows());
    let mut import = held_import(&cluster, &file, &cluster.replicas[0].url).await;
    import.signal(Signal::KILL);
    import.wait().await;
    let written = run(&cluster, &["export", "t"]).await.lines().count();
    assert!(0 < written && written < ROWS, "{written}");

    east(&cluster, commit("holder")).await.unwrap();
    run(&cluster, &["import", "t", &file]).await;
    assert!(run(&cluster, &["export", "t"]).await == numbered_rows());
}

#[tokio::test]
async fn an_import_outlasts_the_primary_that_it_was_sent_to() {
    let cluster = one_shard().start().await;
    let file = save(&cluster, "t.jsonl", numbered_rows());
    let (primary, others) = cluster.roles("east").await;
    let mut import = held_import(&cluster, &file, &primary.url).await;
    // A stopped process, like a dead machine, closes no connection.
    primary.signal(Signal::STOP).await;
    eventually("the branch to commit", async || {
        let ended = others[0].http("POST", "/v1/xa/holder/commit", "").await.0;
        matches!(ended, 200 | 404).then_some(())
    })
    .await;
    assert!(import.wait().await.success(), "{}", import.output());
    assert!(run(&cluster, &["export", "t", "--url", &others[0].url]).await == numbered_rows());
    primary.signal(Signal::CONT).await;
}
