//! Too many clients, and clients that are too slow.

use std::time::Duration;

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::{PATIENCE, cluster, eventually, primary, put, raw_connection, raw_exchange};

#[tokio::test]
async fn silent_and_slow_connections_are_closed_but_a_lock_wait_is_not() {
    let cluster = cluster(&["east"], 1, &[("XASHARD_READ_TIMEOUT_SECONDS", "1")]).await;
    let api = primary(&cluster, "east").await;
    api.prepare("x", json!([put("a", 1)])).await;

    let stalled = futures::future::join_all([
        raw_exchange(&api, ""),
        raw_exchange(&api, "GET /healthz HT"),
        raw_exchange(&api, "PUT /v1/tables/t/keys/b HTTP/1.1\r\ncontent-length: 9\r\n\r\n1"),
        raw_exchange(&api, "GET /healthz HTTP/1.1\r\n\r\n"),
    ]);
    let trickle = tokio::time::timeout(PATIENCE, async {
        let mut connection = raw_connection(&api, "GET /healthz HTTP/1.1\r\nslow: ").await;
        while connection.write_all(b"x").await.is_ok() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    });
    let waiting = api.post("/v1/transactions", json!({"ops": [put("a", 2)], "lock_wait_ms": 4000}));
    let (stalled, trickle, waiting) = tokio::join!(stalled, trickle, waiting);
    assert_eq!(stalled[..3], ["", "", ""]);
    assert!(stalled[3].ends_with("ok\n"));
    trickle.unwrap();
    waiting.is(409, "XA_RBTIMEOUT");
    assert!(
        raw_exchange(&api, "GET /v1/tables/t/keys/b HTTP/1.0\r\n\r\n").await.contains("NOT_FOUND")
    );
}

#[tokio::test]
async fn past_the_limit_on_connections_clients_hear_429_and_probes_get_through() {
    let cluster = cluster(&["east"], 1, &[("XASHARD_MAX_CONNECTIONS", "20")]).await;
    let api = primary(&cluster, "east").await;
    let ask = async |path: &str| raw_exchange(&api, &format!("GET {path} HTTP/1.0\r\n\r\n")).await;
    let mut idle = Vec::new();
    eventually("a refusal", async || {
        idle.push(raw_connection(&api, "").await);
        let answer = ask("/v1/tables").await;
        answer.contains(" 429 ")
            && answer.contains("retry-after")
            && answer.contains("20 connections")
    })
    .await;
    assert!(ask("/healthz").await.ends_with("ok\n"));
    idle.clear();
    eventually("service again", async || ask("/v1/tables").await.contains(" 200 ")).await;
}

#[tokio::test]
async fn past_the_budget_for_bodies_large_requests_hear_429_and_commits_get_through() {
    let cluster = cluster(&["east"], 1, &[("XASHARD_MAX_BUFFERED_BYTES", "500000")]).await;
    let api = primary(&cluster, "east").await;
    let large = json!("v".repeat(400_000));
    api.prepare("x", json!([put("a", 1)])).await;

    let meanwhile = async {
        api.await_waiters(1).await;
        let refused = api.put("/v1/tables/t/keys/b", large.clone()).await;
        assert_eq!(refused.is(429, "XAER_RMFAIL")["safe_to_retry"], true);
        api.xa("x", "commit", json!({})).await.ok();
    };
    tokio::join!(api.put("/v1/tables/t/keys/a", large.clone()), meanwhile).0.ok();
    api.put("/v1/tables/t/keys/b", large).await.ok();
}

#[tokio::test]
async fn past_the_limit_on_range_locks_scans_hear_429_until_some_are_freed() {
    let cluster = cluster(&["east"], 1, &[]).await;
    let api = primary(&cluster, "east").await;
    let scan = |prefix: usize| json!({"op": "scan", "table": "t", "prefix": format!("{prefix}/")});
    for branch in 0..10 {
        let ops = Vec::from_iter((0..1000).map(|number| scan(branch * 1000 + number)));
        api.xa(&branch.to_string(), "start", json!({"ops": ops, "timeout_ms": 600_000})).await.ok();
    }
    let refused = api.transact(json!([scan(10_000)])).await;
    assert_eq!(refused.is(429, "XAER_RMFAIL")["safe_to_retry"], true);
    api.xa("0", "rollback", json!({})).await.ok();
    api.transact(json!([scan(10_000)])).await.ok();
}

#[tokio::test]
async fn what_is_not_http_harms_only_its_own_connection() {
    let cluster = cluster(&["east"], 1, &[]).await;
    let api = primary(&cluster, "east").await;
    assert!(raw_exchange(&api, "\x16\x03\x01 hello\r\n\r\n").await.starts_with("HTTP/1.1 400"));

    let cut_short = "PUT /v1/tables/t/keys/a HTTP/1.1\r\ncontent-length: 3\r\n\r\n1";
    let mut connection = raw_connection(&api, cut_short).await;
    connection.shutdown().await.unwrap();
    let mut answer = String::new();
    connection.read_to_string(&mut answer).await.unwrap();
    assert!(answer.contains("cut short"), "{answer}");
    assert_eq!(api.value("a").await, None);
}
