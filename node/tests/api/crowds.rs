//! Crowds that use up connections, files or memory. What frees locks must still get in.

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::{Api, Site, eventually, on, put, raw_connection, read_answer};

fn post(path: &str, body: Value) -> String {
    let body = body.to_string();
    format!("POST {path} HTTP/1.1\r\ncontent-length: {}\r\n\r\n{body}", body.len())
}

fn wait_for(key: &str) -> String {
    post("/v1/transactions", json!({"ops": [put(key, 2)], "lock_wait_ms": 600_000}))
}

async fn crowd(api: &Api, size: usize, request: &str) -> Vec<TcpStream> {
    let mut sockets = Vec::new();
    for _ in 0..size {
        sockets.push(raw_connection(api, request).await);
    }
    sockets
}

/// With no connection from before the crowd.
fn newcomer(api: &Api) -> Api {
    Api::new(&api.url, None)
}

async fn batch_statuses(api: &Api, calls: Vec<Value>) -> Vec<u64> {
    let said = api.post("/v1/admin/batch", json!({"calls": calls})).await;
    assert_eq!(said.status, 200, "{}", said.text);
    let status = |line| serde_json::from_str::<Value>(line).unwrap()["status"].as_u64().unwrap();
    let mut statuses: Vec<u64> = said.text.lines().map(status).collect();
    statuses.sort();
    statuses
}

#[tokio::test]
async fn commits_get_past_dead_waiters_and_idle_connections_within_few_open_files() {
    let mut site = Site::new();
    site.open_files = Some(256);
    let [primary, replica, _] = site.shard("east", &[]).await;
    for xid in ["a", "b", "c", "d"] {
        primary.prepare(xid, json!([put(xid, 1)])).await;
    }
    let mut idle = Vec::new();
    for api in [&replica, &primary] {
        drop(crowd(api, 100, &wait_for("a")).await);
        idle.push(crowd(api, 280, "GET /hea").await);
    }
    for (api, xid) in [(&primary, "b"), (&replica, "c")] {
        newcomer(api).xa(xid, "commit", json!({})).await.ok();
        assert!(newcomer(api).answers("/metrics").await);
    }
    newcomer(&primary).transact(json!([put("e", 1)])).await.is(429, "XAER_RMFAIL");
    let calls = vec![
        json!({"xid": "d", "verb": {"rollback": {}}}),
        json!({"xid": "e", "verb": {"start": {"ops": [put("e", 1)]}}}),
    ];
    assert_eq!(batch_statuses(&newcomer(&replica), calls).await, [200, 429]);
    newcomer(&primary).post("/v1/xa/a/commit", json!({})).await.ok();
    eventually("service again", async || newcomer(&replica).answers("/v1/tables").await).await;
    primary.post("/v1/admin/checkpoint", json!({})).await.ok();
    assert!(site.processes.iter_mut().all(|process| process.exit_status().is_none()));
}

#[tokio::test]
async fn a_forwarded_batch_of_waiters_leaves_connections_for_a_commit() {
    let mut site = Site::new();
    site.open_files = Some(256);
    let [primary, replica, _] = site.shard("east", &[]).await;
    primary.prepare("holder", json!([put("a", 1)])).await;
    let work = json!({"ops": [put("a", 2)], "then": "commit", "lock_wait_ms": 600_000});
    let calls = (0..256).map(|xid| json!({"xid": xid.to_string(), "verb": {"start": work}}));
    let commit = async {
        primary.await_waiters(40).await;
        replica.xa("holder", "commit", json!({})).await.ok();
    };
    let (statuses, ()) = tokio::join!(batch_statuses(&replica, calls.collect()), commit);
    assert_eq!((statuses.len(), statuses[0], statuses[255]), (256, 200, 429));
}

#[tokio::test]
async fn a_transaction_goes_on_without_its_caller_and_a_half_closed_one_is_answered() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    west.prepare("holder", json!([put("a", 1)])).await;
    let across = json!({"ops": [put("b", 2), on("west", put("a", 2))], "lock_wait_ms": 600_000});
    drop(raw_connection(&east, &post("/v1/transactions", across)).await);
    let mut half_closed = raw_connection(&west, &wait_for("a")).await;
    half_closed.shutdown().await.unwrap();
    west.await_waiters(2).await;
    west.xa("holder", "commit", json!({})).await.ok();
    assert!(read_answer(&mut half_closed).await.contains("XA_OK"));
    eventually("the commit", async || east.value("b").await == Some(json!(2))).await;
}

#[tokio::test]
async fn parsed_ops_count_against_the_budget_and_a_full_batch_of_commits_does_not() {
    let mut site = Site::new();
    let [api] = site.shard("east", &["--max-buffered-bytes", "200000"]).await;
    api.prepare("holder", json!([put("a", 1)])).await;
    // 50 kB of text.
    let many = json!({"ops": vec![put("a", 2); 1000], "lock_wait_ms": 600_000});
    let mut waiter = raw_connection(&api, &post("/v1/transactions", many.clone())).await;
    api.await_waiters(1).await;
    api.post("/v1/transactions", many).await.is(429, "XAER_RMFAIL");

    let commit = |xid: String| json!({"xid": xid, "verb": {"commit": {}}});
    let mut calls = Vec::from_iter((1..256).map(|xid| commit(format!("{xid:064}"))));
    calls.push(commit("holder".into()));
    assert_eq!(batch_statuses(&api, calls).await[..2], [200, 404]);
    assert!(read_answer(&mut waiter).await.contains("XA_OK"));
}

#[tokio::test]
async fn pages_that_are_not_read_use_up_a_budget_but_not_for_ever() {
    const PAGE: &str = "/v1/tables/t/keys";
    let mut site = Site::new();
    let [primary, replica, _] = site.shard("east", &["--read-timeout-seconds", "3600"]).await;
    for key in ["a", "b"] {
        primary.transact(json!([put(key, "v".repeat(1_000_000))])).await.ok();
    }
    for api in [&primary, &replica] {
        let mut unread = Vec::new();
        for _ in 0..48 {
            let socket = raw_connection(api, &format!("GET {PAGE} HTTP/1.0\r\n\r\n")).await;
            socket.readable().await.unwrap();
            unread.push(socket);
        }
        api.transact(json!([put("small", 1)])).await.ok();
        assert_eq!(api.value("small").await, Some(json!(1)));
        eventually("room for a page", async || api.answers(PAGE).await).await;

        // 34 pages overdraw the budget. The others were refused, or cut off to make room.
        let mut kept = 0;
        for mut socket in unread {
            let mut answer = Vec::new();
            socket.read_to_end(&mut answer).await.ok();
            assert!([&b"HTTP/1.0 200"[..], b"HTTP/1.0 429"].contains(&&answer[..12]));
            kept += usize::from(answer.len() > 2_000_000);
        }
        assert!(kept < 34, "{kept} pages were held");
    }
}

#[tokio::test]
async fn only_a_few_backups_are_sent_at_once() {
    let mut site = Site::new();
    let [api] = site.shard("east", &[]).await;
    for key in 0..16 {
        api.transact(json!([put(&key.to_string(), "v".repeat(1_000_000))])).await.ok();
    }
    let mut unread = crowd(&api, 4, "GET /v1/admin/backup HTTP/1.1\r\n\r\n").await;
    for socket in &mut unread {
        socket.readable().await.unwrap();
    }
    api.get("/v1/admin/backup").await.is(429, "XAER_RMFAIL");
    drop(unread);
    eventually("a backup", async || api.answers("/v1/admin/backup").await).await;
}
