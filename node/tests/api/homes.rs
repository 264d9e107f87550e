//! Transactions across shards, and branches whose home decides for them.

use serde_json::json;

use crate::support::{
    Api, Cluster, HalfDone, Site, cluster, eventually, get, on, primary, put, raw_connection,
};

async fn two_shards(flags: &[(&str, &str)]) -> (Cluster, Api, Api) {
    let cluster = cluster(&["east", "west"], 1, flags).await;
    let (east, west) = (primary(&cluster, "east").await, primary(&cluster, "west").await);
    (cluster, east, west)
}

#[tokio::test]
async fn results_and_failures_keep_the_order_of_the_request() {
    let (_cluster, east, west) = two_shards(&[]).await;
    let ops =
        json!([on("west", put("a", 1)), put("a", 2), on("west", get("a")), on("east", get("a"))]);
    let results = json!([{}, {}, {"found": true, "value": 1}, {"found": true, "value": 2}]);
    assert_eq!(east.transact(ops).await.ok()["results"], results);

    let taken = json!({"op": "insert", "table": "t", "key": "a", "value": 3});
    for (good, bad) in [("east", "west"), ("west", "east")] {
        let said = east.transact(json!([on(good, put("b", 1)), on(bad, taken.clone())])).await;
        let error = said.is(409, "XA_RBINTEGRITY");
        assert_eq!(error["op"], 1);
        assert!(error["message"].as_str().unwrap().contains("op 1"), "{error}");
    }
    for api in [&east, &west] {
        assert_eq!(api.value("b").await, None);
        eventually("no branch is left", async || {
            api.get("/v1/xa").await.ok()["branches"] == json!([])
        })
        .await;
    }
}

#[tokio::test]
async fn a_shard_is_a_name_in_the_directory_and_never_an_address() {
    let (_cluster, east, _) = two_shards(&[]).await;
    let trap = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    trap.set_nonblocking(true).unwrap();
    let address = trap.local_addr().unwrap();
    for shard in ["centre", "north", &address.to_string(), &format!("http://{address}")] {
        let said = east.transact(json!([put("a", 1), on(shard, put("a", 1))])).await;
        assert!(said.is(404, "NOT_FOUND")["message"].as_str().unwrap().contains(shard));
        assert_eq!(east.value("a").await, None);
    }
    assert!(trap.accept().is_err());
}

#[tokio::test]
async fn a_transaction_goes_on_when_its_caller_hangs_up() {
    let (_cluster, east, west) = two_shards(&[]).await;
    west.prepare("blocker", json!([put("a", 0)])).await;
    let body = json!({"ops": [put("a", 1), on("west", put("a", 1))]}).to_string();
    let request =
        format!("POST /v1/transactions HTTP/1.1\r\ncontent-length: {}\r\n\r\n{body}", body.len());
    let connection = raw_connection(&east, &request).await;
    west.await_waiters(1).await;
    drop(connection);
    east.get("/healthz").await.ok();
    west.xa("blocker", "rollback", json!({})).await.ok();
    eventually("the second phase", async || east.get("/v1/xa").await.ok()["branches"] == json!([]))
        .await;
    assert_eq!((east.value("a").await, west.value("a").await), (Some(json!(1)), Some(json!(1))));
}

#[tokio::test]
async fn a_waiter_makes_the_primary_resolve_a_dead_coordinators_branch() {
    let (_cluster, east, west) = two_shards(&[]).await;
    HalfDone::prepare(&east, &west, "decided").await.decide(&west).await;
    let undecided = HalfDone::prepare(&east, &west, "undecided").await;

    let values = tokio::join!(east.value("decided"), east.value("undecided"));
    assert_eq!(values, (Some(json!(1)), None));
    let (path, body) = undecided.commit_at_home();
    west.post(&path, body).await.is(409, "XA_RBROLLBACK");
    for outcome in ["committed", "rolled_back"] {
        let series = format!(r#"outcome="{outcome}""#);
        eventually(outcome, async || {
            east.metric("xashard_resolutions_total", &series).await >= Some(1.0)
        })
        .await;
    }
}

#[tokio::test]
async fn short_waits_that_are_tried_again_free_a_dead_coordinators_key() {
    let (_cluster, east, west) = two_shards(&[]).await;
    HalfDone::prepare(&east, &west, "k").await;
    let write = json!({"ops": [put("k", 2)], "lock_wait_ms": 200});
    eventually("the key", async || {
        east.post("/v1/transactions", write.clone()).await.status == 200
    })
    .await;
}

#[tokio::test]
async fn a_scan_that_waits_for_a_branch_in_doubt_holds_up_no_writer() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let orphan = HalfDone::prepare(&east, &west, "held").await;
    let nowhere = json!({"east": [east.url], "west": [site.url(9)]});
    east.put("/v1/admin/directory", json!({"shards": nowhere})).await.ok();
    let writer = async {
        east.await_waiters(1).await;
        east.post("/v1/transactions", json!({"ops": [put("other", 1)], "lock_wait_ms": 1}))
            .await
            .ok();
        east.xa(&orphan.xid, "rollback", json!({"heuristic": true})).await.ok();
    };
    let (scan, ()) = tokio::join!(east.get("/v1/tables/t/keys"), writer);
    assert_eq!(scan.ok()["rows"], json!([{"key": "other", "value": 1}]));
}

#[tokio::test]
async fn an_outcome_is_forced_only_with_the_home_or_without_any_word_from_it() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let force = json!({"heuristic": true});
    let decided = HalfDone::prepare(&east, &west, "a").await;
    let undecided = HalfDone::prepare(&east, &west, "b").await;
    let orphan = HalfDone::prepare(&east, &west, "c").await;
    decided.decide(&west).await;

    east.xa(&decided.xid, "rollback", force.clone()).await.is(409, "XAER_PROTO");
    east.xa(&decided.xid, "commit", force.clone()).await.ok();
    east.xa(&undecided.xid, "commit", force.clone()).await.is(409, "XAER_PROTO");
    assert_eq!(undecided.outcome(&west).await, "undecided");
    east.xa(&undecided.xid, "rollback", force.clone()).await.ok();
    assert_eq!(undecided.outcome(&west).await, "aborted");

    let nowhere = json!({"east": [east.url], "west": [site.url(9)]});
    east.put("/v1/admin/directory", json!({"shards": nowhere})).await.ok();
    east.xa(&orphan.xid, "commit", force).await.ok();
    assert_eq!(east.state(&orphan.xid).await, "heuristic_commit");
}

#[tokio::test]
async fn a_decision_is_dropped_only_when_no_branch_needs_it() {
    let (_cluster, east, west) = two_shards(&[("XASHARD_DECISION_RETENTION_SECONDS", "4")]).await;
    let needed = HalfDone::prepare(&east, &west, "a").await;
    needed.decide(&west).await;
    let finished = HalfDone::prepare(&east, &west, "b").await;
    finished.decide(&west).await;
    east.xa(&finished.xid, "commit", json!({})).await.ok();

    eventually("the collector", async || finished.outcome(&west).await == "expired").await;
    assert_eq!(needed.outcome(&west).await, "committed");
    assert_eq!(east.value("a").await, Some(json!(1)));
}
