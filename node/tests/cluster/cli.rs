//! The commands that people type.

use xashard_client::Coordinator;
use xashard_client::wire::{Op, Verb, Work};
use xashard_e2e::local::{Signal, eventually};

use crate::lone::Lone;
use crate::meddler::{Fate, Meddler};
use crate::support::*;

#[tokio::test]
async fn keys_and_values_come_back_as_typed() {
    let cluster = one_shard().replicas(1).start().await;
    let keys = ["", "%", "%41", ".", "..", "a b+c?d#e", "a/../b", "é\u{1b}"];
    for (key, number) in keys.iter().zip(0..) {
        let value = format!("-1234567890123456789012{number}");
        run(&cluster, &["put", "t/1", key, &value]).await;
        assert_eq!(run(&cluster, &["get", "t/1", key]).await.trim(), value);
    }
    let page = run_json(&cluster, &["scan", "t/1"]).await;
    assert_eq!(
        Vec::from_iter(
            page["rows"].as_array().unwrap().iter().map(|row| row["key"].as_str().unwrap())
        ),
        keys
    );
    assert!(!run(&cluster, &["scan", "t/1"]).await.contains('\u{1b}'));
    assert_eq!(run(&cluster, &["scan", "t/1", "--prefix", "a b+"]).await.lines().count(), 2);
    run(&cluster, &["delete", "t/1", ".."]).await;
    assert_fails(cluster.cli(&["get", "t/1", ".."]).await, 3, "NOT_FOUND");
}

#[tokio::test]
async fn exit_codes_tell_failures_apart() {
    let mut cluster = one_shard().replicas(1).start().await;
    prepare(&cluster, "x").await;
    assert_fails(cluster.cli(&["xa", "forget", "x"]).await, 1, "XAER_PROTO");
    assert_fails(cluster.cli(&["resolve", "--fail-in-doubt"]).await, 1, "in doubt");
    assert_fails(cluster.cli(&["put", "t", "k", "text"]).await, 2, "quotes");
    assert_fails(cluster.cli(&["xa", "commit", "a b"]).await, 2, "percent-encode");
    assert_fails(cluster.cli(&["status", "--url", "localhost"]).await, 2, "HOST:PORT");
    let missing = cluster.cli(&["xa", "commit", "y", "--json"]).await;
    assert!(String::from_utf8_lossy(&missing.stdout).starts_with(r#"{"code":"XAER_NOTA""#));
    assert_fails(missing, 3, "XAER_NOTA");
    assert!(run(&cluster, &["completions", "bash"]).await.contains("--dry-run"));

    cluster.stop(Signal::TERM).await;
    assert_fails(cluster.cli(&["put", "t", "k", "1"]).await, 4, "cannot connect");
    let dir = cluster.replicas[0].dir.to_str().unwrap();
    let events = run(&cluster, &["binlog", dir]).await;
    assert!(
        events.lines().any(|line| line.split_whitespace().skip(1).take(2).eq(["prepare", "x"])),
        "{events}"
    );
    run(&cluster, &["verify", dir]).await;
    assert_fails(cluster.cli(&["verify", &format!("{dir}-none")]).await, 1, dir);
}

#[tokio::test]
async fn the_list_shows_keys_and_waiters() {
    let cluster = one_shard().replicas(1).start().await;
    prepare(&cluster, "holder").await;
    let work = Work {
        ops: vec![Op::add("t", "holder", 1)],
        lock_wait_ms: Some(90_000),
        ..Work::default()
    };
    let look = async {
        let shows_the_waiter = async || {
            Some(run(&cluster, &["xa", "list"]).await).filter(|list| list.contains("second"))
        };
        let list = eventually("the waiter to be listed", shows_the_waiter).await;
        let mut cells: Vec<&str> = list.lines().nth(1).unwrap().split_whitespace().collect();
        cells.remove(2);
        assert_eq!(cells, ["holder", "prepared", "external", "t/holder", "second"]);
        assert_eq!(
            run_json(&cluster, &["xa", "list"]).await["branches"][0]["keys"][0]["key"],
            "holder"
        );
        assert!(run(&cluster, &["xa", "show", "holder"]).await.contains("exclusive"));
        assert!(run(&cluster, &["status"]).await.contains("external 1 (oldest"));
        run(&cluster, &["xa", "rollback", "holder", "--force"]).await;
    };
    tokio::join!(east(&cluster, xa("second", Verb::Start(work))), look).0.unwrap();
    assert!(run(&cluster, &["xa", "list"]).await.contains("heuristic_rollback"));
    run(&cluster, &["xa", "forget", "holder"]).await;
    assert_eq!(run(&cluster, &["xa", "list"]).await, "shard east has no prepared branch\n");
}

#[tokio::test]
async fn no_command_overrules_a_home() {
    let cluster = two_shards().start().await;
    let decided = format!("{},east", decide_only(&cluster, "a", "west").await);
    let coordinator = Coordinator::new(Meddler::blind(&cluster, || Fate::LoseRequest));
    let unknown = coordinator.transact("east", transfer("b", "west")).await.0.unwrap_err();
    let undecided = format!("{},east", unknown.gtrid.as_ref().unwrap());

    let west = cluster.replicas[1].status().await.unwrap().applied;
    let plan = run_json(&cluster, &["resolve", "--dry-run"]).await;
    assert_eq!((&plan["committed"], &plan["rolled_back"]), (&1.into(), &1.into()));
    assert_eq!(cluster.replicas[1].status().await.unwrap().applied, west);

    for (verb, xid) in [("rollback", &decided), ("commit", &undecided)] {
        assert_fails(cluster.cli(&["xa", verb, xid]).await, 1, "home west");
        assert_fails(cluster.cli(&["xa", verb, xid, "--force"]).await, 1, "XAER_PROTO");
    }
    assert_eq!(listed(&cluster, "east").await.len(), 2);
    run(&cluster, &["xa", "commit", &decided]).await;
    assert!(
        run(&cluster, &["resolve"]).await.ends_with("0 committed, 1 rolled back, 0 in doubt\n")
    );
    assert_eq!(both_values(&cluster, "a").await, [Some(-1), Some(1)]);
    assert_eq!(both_values(&cluster, "b").await, [None, None]);
}

#[tokio::test]
async fn a_token_comes_from_a_flag_or_a_file() {
    let host = one_shard().replicas(1).start().await;
    let file = |name: &str, text: &str| {
        std::fs::write(host.dir().join(name), text).unwrap();
        host.dir().join(name).display().to_string()
    };
    let (weak, strong) = ("application-0123456789", "administrator-0123456789");
    let flags =
        ["--token-file", &file("weak", weak), "--admin-token-file", &file("strong", strong)];
    let guarded = Lone::start(host.dir(), "guarded", &flags).await;
    let init = ["admin", "init", "--url", &guarded.url];

    assert_fails(host.cli(&init).await, 6, "UNAUTHORIZED");
    assert_fails(host.cli(&[&init[..], &["--token", weak]].concat()).await, 6, "FORBIDDEN");
    let from_windows = file("edited", &format!("\u{feff}{strong}\r\nolder\r\n"));
    run(&host, &[&init[..], &["--token-file", &from_windows]].concat()).await;
}

#[tokio::test]
async fn each_data_command_reaches_another_shard() {
    let cluster = two_shards().start().await;
    let on_west = async |args: &[&str]| run(&cluster, &[args, &["--shard", "west"]].concat()).await;
    let file = cluster.dir().join("t.csv").display().to_string();
    on_west(&["put", "t", "k", "7"]).await;
    assert_eq!(both_values(&cluster, "k").await, [None, Some(7)]);
    assert_eq!(on_west(&["get", "t", "k"]).await, "7\n");
    assert_eq!(on_west(&["scan", "t"]).await, "KEY  VALUE\nk    7\n");
    assert_eq!(on_west(&["tables"]).await, "TABLE  ENGINE\nt      btree\n");
    on_west(&["export", "t", &file]).await;
    on_west(&["delete", "t", "k"]).await;
    assert_eq!(both_values(&cluster, "k").await, [None, None]);
    on_west(&["import", "t", &file]).await;
    assert_eq!(both_values(&cluster, "k").await, [None, Some(7)]);
    assert_fails(cluster.cli(&["tables", "--shard", "north"]).await, 3, "no shard is named");
}

#[tokio::test]
async fn a_backward_scan_says_how_to_go_on() {
    let cluster = one_shard().replicas(1).start().await;
    for key in ["a", "b", "c", "d"] {
        run(&cluster, &["put", "t", key, "1"]).await;
    }
    let page = cluster.cli(&["scan", "t", "--reverse", "--before", "d", "--limit", "2"]).await;
    assert_eq!(String::from_utf8_lossy(&page.stdout), "KEY  VALUE\nc    1\nb    1\n");
    assert_eq!(
        String::from_utf8_lossy(&page.stderr),
        "more rows follow: set --before to the last key, b\n"
    );
}
