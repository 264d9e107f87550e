//! Transactions in several requests.

use serde_json::json;

use crate::support::{Site, add, cluster, eventually, get, on, primary, put, replicas};

#[tokio::test]
async fn each_call_may_go_to_another_replica_and_the_commit_may_be_repeated() {
    let cluster = cluster(&["east", "west"], 3, &[]).await;
    let (east, west) = (primary(&cluster, "east").await, primary(&cluster, "west").await);
    let others = replicas(&cluster, "east").await;
    west.transact(json!([put("a", 7)])).await.ok();
    let id = others[0].begin(json!({})).await;
    let read = others[1].run(&id, json!([on("west", get("a")), put("b", 7), get("b")])).await.ok();
    let found = json!({"found": true, "value": 7});
    assert_eq!(read["results"], json!([found, {}, found]));
    east.run(&id, json!([on("west", add("a", -7))])).await.ok();
    assert_eq!([east.value("b").await, west.value("a").await], [None, Some(json!(7))]);

    for api in [&others[0], &east, &others[1]] {
        api.end(&id, "commit").await.ok();
    }
    assert_eq!([east.value("b").await, west.value("a").await], [Some(json!(7)), Some(json!(0))]);
    assert_eq!(east.end(&id, "rollback").await.is(409, "XAER_PROTO")["last_outcome"], "committed");
    east.run(&id, json!([put("b", 8)])).await.is(409, "XAER_PROTO");
    west.end(&id, "commit").await.is(404, "NOT_FOUND");
    east.end("nonsense", "commit").await.refuses(400, "no transaction's id");
}

#[tokio::test]
async fn after_a_failover_a_commit_gives_the_outcome_and_frees_what_was_open() {
    let cluster = cluster(&["east", "west"], 3, &[]).await;
    let (other, west) =
        (replicas(&cluster, "east").await.remove(0), primary(&cluster, "west").await);
    let mut ids = Vec::new();
    for ops in [
        json!([on("west", put("done", 1))]),
        json!([get("read")]),
        json!([on("west", put("open", 1))]),
    ] {
        ids.push(other.begin(json!({"timeout_ms": 600_000})).await);
        other.run(ids.last().unwrap(), ops).await.ok();
    }
    other.end(&ids[0], "commit").await.ok();
    other.end(&ids[1], "commit").await.ok();
    cluster.primary("east").await.kill().await;
    cluster.wait_healthy().await;

    assert!(west.is_locked("open").await);
    other.end(&ids[0], "commit").await.ok();
    other.end(&ids[1], "commit").await.ok();
    other.end(&ids[2], "commit").await.is(409, "XA_RBROLLBACK");
    assert!(!west.is_locked("open").await);
    assert_eq!([west.value("done").await, west.value("open").await], [Some(json!(1)), None]);

    let id = other.begin(json!({"timeout_ms": 600_000})).await;
    other.run(&id, json!([on("west", put("open", 2))])).await.ok();
    other.post("/v1/admin/switchover", json!({})).await.ok();
    eventually("the old primary to roll it back", async || !west.is_locked("open").await).await;
    other.run(&id, json!([put("more", 1)])).await.is(409, "XA_RBROLLBACK");
}

#[tokio::test]
async fn a_malformed_op_changes_nothing_and_a_failed_one_ends_all() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let id = east.begin(json!({})).await;
    east.run(&id, json!([on("west", put("a", 1))])).await.ok();
    let nameless = json!({"op": "get", "table": "", "key": "k"});
    east.run(&id, json!([put("early", 1), on("west", nameless)])).await.refuses(400, "table name");
    assert!(west.is_locked("a").await && !east.is_locked("early").await);

    let check = json!({"op": "check", "table": "t", "key": "a", "equals": 2});
    let failure = east.run(&id, json!([put("b", 1), on("west", check)])).await;
    assert_eq!(failure.is(409, "XA_RBINTEGRITY")["op"], 1);
    assert!(!west.is_locked("a").await && !east.is_locked("b").await);
    east.end(&id, "commit").await.is(409, "XA_RBINTEGRITY");
    east.end(&id, "rollback").await.ok();

    let id = east.begin(json!({})).await;
    east.run(&id, json!([put("b", 1), on("north", put("b", 1))])).await.is(404, "NOT_FOUND");
    east.end(&id, "commit").await.ok();
    assert_eq!(east.value("b").await, None);
    east.post("/v1/transactions/begin", json!({"timeout_ms": 0})).await.refuses(400, "timeout_ms");
}

#[tokio::test]
async fn one_that_is_abandoned_ends_at_its_timeout_even_if_its_host_has_died() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    for host_dies in [false, true] {
        let id = east.begin(json!({"timeout_ms": 1_500})).await;
        east.run(&id, json!([on("west", put("a", 1))])).await.ok();
        if host_dies {
            site.processes.remove(0);
        }
        let waiting = json!({"ops": [get("a")], "lock_wait_ms": 30_000});
        assert_eq!(west.post("/v1/transactions", waiting).await.ok()["results"][0]["found"], false);
        if !host_dies {
            east.end(&id, "commit").await.is(409, "XA_RBTIMEOUT");
        }
    }
}

#[tokio::test]
async fn a_rollback_does_not_wait_for_ops_that_wait_for_a_lock() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    west.prepare("holder", json!([put("a", 1)])).await;
    let id = east.begin(json!({"lock_wait_ms": 600_000})).await;
    let (ran, ()) =
        tokio::join!(east.run(&id, json!([put("b", 1), on("west", put("a", 2))])), async {
            west.await_waiters(1).await;
            east.end(&id, "rollback").await.ok();
        });
    ran.is(409, "XA_RBROLLBACK");
    assert!(!east.is_locked("b").await);
    assert_eq!(west.status().await["lock_waiters"], 0);
}

#[tokio::test]
async fn an_id_from_the_far_future_logs_nothing() {
    let mut site = Site::new();
    let (east, _) = site.two_shards(&[]).await;
    let id = east.begin(json!({})).await;
    let mut parts = Vec::from_iter(id.split('_'));
    parts[2] = "ffffffffffff";
    east.end(&parts.join("_"), "commit").await.is(503, "XAER_RMFAIL");
    assert!(!east.get("/v1/binlog").await.ok().to_string().contains("aborts"));
}
