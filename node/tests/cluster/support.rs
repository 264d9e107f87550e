//! Short forms of what many tests do.

use std::process::Output;

use serde_json::Value;
use xashard_client::wire::{
    Answer, Branch, BranchList, Consistency, Finish, Op, Request, Then, Transact, Verb, Work,
};
use xashard_client::{Code, Coordinator, Error, Gtrid, Json, Transport};
use xashard_e2e::local::{Builder, Cluster, Signal};

pub const BINARY: &str = env!("CARGO_BIN_EXE_xashard");

/// The shard `east`, of three replicas.
pub fn one_shard() -> Builder {
    Cluster::builder(BINARY)
}

/// The shards `east` and `west`, of one replica each.
pub fn two_shards() -> Builder {
    one_shard().shards(&["east", "west"]).replicas(1)
}

pub fn small_segments(builder: Builder) -> Builder {
    builder.env("XASHARD_SEGMENT_BYTES", "65536").env("XASHARD_RETAIN_SEGMENTS", "2")
}

pub fn xa(xid: &str, verb: Verb) -> Request {
    Request::Xa(xid.parse().unwrap(), verb)
}

pub fn commit(xid: &str) -> Request {
    xa(xid, Verb::Commit(Finish::default()))
}

pub fn start(ops: Vec<Op>, then: Then) -> Verb {
    Verb::Start(Work { ops, then: Some(then), ..Work::default() })
}

pub async fn east(cluster: &Cluster, request: Request) -> Result<Answer, Error> {
    cluster.client().call("east", request).await?.try_into()
}

/// Prepares an external branch on `east` that adds 1 to the key `xid`, so a second commit would show.
pub async fn prepare(cluster: &Cluster, xid: &str) -> Answer {
    east(cluster, xa(xid, start(vec![Op::add("t", xid, 1)], Then::Prepare))).await.unwrap()
}

/// Moves 1 from `east`, which prepares, to `home`.
pub fn transfer(key: &str, home: &str) -> Transact {
    Transact {
        ops: vec![Op::add("t", key, -1).on("east"), Op::add("t", key, 1).on(home)],
        lock_wait_ms: None,
    }
}

/// A transfer whose coordinator dies after the decision.
pub async fn decide_only(cluster: &Cluster, key: &str, home: &str) -> Gtrid {
    let (answer, _) =
        Coordinator::new(cluster.client()).transact("east", transfer(key, home)).await;
    answer.unwrap().gtrid.unwrap()
}

pub async fn listed(cluster: &Cluster, shard: &str) -> Vec<Branch> {
    let reply = cluster.client().call(shard, Request::Recover).await.unwrap();
    BranchList::try_from(reply).unwrap().branches
}

pub async fn listed_xids(cluster: &Cluster) -> Vec<String> {
    listed(cluster, "east").await.iter().map(|branch| branch.xid.to_string()).collect()
}

pub async fn value(cluster: &Cluster, shard: &str, key: &str) -> Option<i64> {
    let request =
        Request::Get { table: "t".into(), key: key.into(), consistency: Consistency::Linearizable };
    match cluster.client().call(shard, request).await {
        Err(error) if error.code == Code::NotFound => None,
        reply => Some(Json::try_from(reply.unwrap()).unwrap().to().unwrap()),
    }
}

pub async fn both_values(cluster: &Cluster, key: &str) -> [Option<i64>; 2] {
    [value(cluster, "east", key).await, value(cluster, "west", key).await]
}

/// Whether a writer of `key` on `east` has to wait.
pub async fn is_locked(cluster: &Cluster, key: &str) -> bool {
    let write = Transact { ops: vec![Op::add("t", key, 0)], lock_wait_ms: Some(100) };
    match east(cluster, Request::Transact(write)).await {
        Err(error) if error.code == Code::Timeout => true,
        written => written.map(|_| false).unwrap(),
    }
}

/// The standard output of a command that must succeed.
pub async fn run(cluster: &Cluster, args: &[&str]) -> String {
    let output = cluster.cli(args).await;
    assert!(output.status.success(), "{args:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub async fn run_json(cluster: &Cluster, args: &[&str]) -> Value {
    serde_json::from_str(&run(cluster, &[args, &["--json"]].concat()).await).unwrap()
}

#[track_caller]
pub fn assert_fails(output: Output, exit_code: i32, words: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(exit_code), "{message}");
    assert!(message.contains(words), "{message:?} lacks {words:?}");
}

/// Compares the replicas of each shard, then stops the cluster and verifies each folder.
pub async fn assert_sound(mut cluster: Cluster) {
    cluster.wait_healthy().await;
    for urls in cluster.directory().shards.values() {
        let sums = run_json(&cluster, &["admin", "compare", "--url", &urls[0]]).await;
        assert_eq!(sums.as_array().unwrap().len(), urls.len());
    }
    cluster.stop(Signal::KILL).await;
    for replica in &cluster.replicas {
        run(&cluster, &["verify", replica.dir.to_str().unwrap()]).await;
    }
}
