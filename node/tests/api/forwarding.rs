//! Requests to a replica that is not the primary, and what becomes of them when the primary goes.

use std::cell::Cell;

use http_body_util::{BodyExt, Empty};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use xashard_client::{Access, Endpoint};

use crate::support::{Api, Said, Signal, Site, eventually, form, put, raw_connection, read_until};

/// Adds to one key, again and again, until `disturbance` is over. Each add takes effect once if
/// it was acknowledged, never if it was safe to retry, and else at most once.
async fn add_through(api: &Api, disturbance: impl Future<Output = ()>) {
    let (done, over, unknown, refused) =
        (Cell::new(0), Cell::new(false), Cell::new(0), Cell::new(0));
    let add = async || {
        while !over.get() {
            let said =
                api.transact(json!([{"op": "add", "table": "t", "key": "n", "by": 1}])).await;
            let count: &Cell<u64> = match said.status {
                200 => &done,
                _ if said.is(503, "XAER_RMFAIL")["safe_to_retry"] == true => &refused,
                _ => &unknown,
            };
            count.set(count.get() + 1);
        }
    };
    let disturb = async {
        eventually("writes before", async || done.get() >= 10).await;
        disturbance.await;
        let before = done.get();
        eventually("writes after", async || done.get() >= before + 10).await;
        over.set(true);
    };
    tokio::join!(add(), add(), disturb);
    let (done, unknown, refused) = (done.get(), unknown.get(), refused.get());
    println!("{done} acknowledged, {unknown} unknown, {refused} refused");
    let total = api.value("n").await.unwrap().as_u64().unwrap();
    assert!((done..=done + unknown).contains(&total), "{total} were applied");
}

async fn wait_for_key(api: &Api) -> Said {
    api.post("/v1/transactions", json!({"ops": [put("a", 2)], "lock_wait_ms": 3_600_000})).await
}

#[tokio::test]
async fn any_replica_serves_and_names_the_primary() {
    let mut site = Site::new();
    let [primary, one, other] = site.shard("east", &[]).await;
    let prepared = one.xa("x", "start", json!({"ops": [put("a", 1)], "then": "prepare"})).await;
    assert_eq!(prepared.headers["xashard-primary"], primary.url);
    assert_eq!(other.get("/v1/xa").await.ok()["branches"][0]["gtid"], prepared.ok()["gtid"]);
    other.xa("x", "commit", json!({})).await.ok();
    assert_eq!(one.value("a").await, Some(json!(1)));
    assert_eq!(
        one.xa("x", "commit", json!({})).await.is(404, "XAER_NOTA")["last_outcome"],
        "committed"
    );
    assert_eq!(one.status().await["role"], "replica");

    for api in [one.with("xashard-forwarded", "1"), primary.with("xashard-shard", "west")] {
        let refused = api.transact(json!([put("a", 2)])).await;
        assert_eq!(refused.is(503, "XAER_RMFAIL")["safe_to_retry"], true);
    }
    assert_eq!(one.value("a").await, Some(json!(1)));
}

#[tokio::test]
async fn writes_through_a_replica_go_on_across_switchovers() {
    let mut site = Site::new();
    let [_, api, _] = site.shard("east", &[]).await;
    add_through(&api, async {
        for to in ["east-2", "east-1", "east-0"] {
            // A new primary refuses until it has heard that the successor has caught up.
            eventually("a switchover", async || {
                let said = api.post("/v1/admin/switchover", json!({"to": to})).await;
                said.code() != "XAER_RMFAIL" && said.ok()["code"] == "XA_OK"
            })
            .await;
            eventually(to, async || api.status().await["primary"] == to).await;
        }
    })
    .await;
}

#[tokio::test]
async fn on_sigterm_a_primary_hands_over_and_exits_cleanly() {
    let mut site = Site::new();
    let [_, api, other] = site.shard("east", &[]).await;
    add_through(&api, async {
        let term = api.status().await["term"].clone();
        site.processes[0].signal(Signal::TERM);
        assert!(site.processes[0].wait().await.success());
        let terms = [api.status().await["term"].take(), other.status().await["term"].take()];
        assert!(terms.iter().any(|now| *now != term), "the role did not move");
    })
    .await;
}

#[tokio::test]
async fn a_request_that_outlasts_the_drain_is_told_so() {
    let mut site = Site::new();
    let [api] = site.shard("east", &[]).await;
    api.prepare("x", json!([put("a", 1)])).await;
    let (said, ()) = tokio::join!(wait_for_key(&api), async {
        api.await_waiters(1).await;
        site.processes[0].signal(Signal::TERM);
    });
    said.is(503, "XAER_RMFAIL");
    assert!(site.processes[0].wait().await.success());
}

#[tokio::test]
async fn a_forward_to_a_primary_that_goes_silent_ends_as_unknown() {
    let mut site = Site::new();
    let [primary, api, _] = site.shard("east", &[]).await;
    primary.prepare("x", json!([put("a", 1)])).await;
    let freeze = async {
        primary.await_waiters(1).await;
        site.processes[0].signal(Signal::STOP);
    };
    let error = tokio::join!(wait_for_key(&api), freeze).0.is(503, "XAER_RMFAIL");
    assert_eq!(error["safe_to_retry"], Value::Null);
    eventually("a new primary", async || api.answers("/v1/xa/x").await).await;
}

#[tokio::test]
async fn without_a_majority_only_stale_reads_are_served() {
    let mut site = Site::new();
    let [primary, _, api] = site.shard("east", &[]).await;
    let gtid = primary.transact(json!([put("a", 1)])).await.ok()["gtid"].take();
    let stale =
        format!("/v1/tables/t/keys/a?consistency=stale&min_gtid={}", gtid.as_str().unwrap());
    assert_eq!(api.get(&stale).await.ok(), 1);

    site.processes.drain(..2).for_each(drop);
    eventually("the loss to show", async || !api.answers("/readyz").await).await;
    let (read, commit) =
        tokio::join!(api.get("/v1/tables/t/keys/missing"), api.xa("x", "commit", json!({})));
    for said in [read, commit] {
        assert_eq!(said.is(503, "XAER_RMFAIL")["safe_to_retry"], true);
    }
    assert_eq!(api.get(&stale).await.ok(), 1);
    api.get("/healthz").await.ok();
}

#[tokio::test]
async fn a_blank_replica_gives_no_final_answer() {
    let mut site = Site::new();
    let api = site.start("east", &[]).await;
    for path in ["/readyz", "/v1/xa", "/v1/xa/x", "/v1/tables/t/keys/a", "/v1/admin/backup"] {
        api.get(path).await.is(503, "XAER_RMFAIL");
    }
    let elsewhere = json!([{"op": "get", "shard": "west", "table": "t", "key": "a"}]);
    api.transact(elsewhere).await.is(503, "XAER_RMFAIL");
}

#[tokio::test]
async fn a_backup_is_relayed_from_the_primary_and_restores_only_if_whole() {
    let mut site = Site::new();
    let [_, replica, _] = site.shard("east", &[]).await;
    replica.transact(json!([put("a", "v".repeat(600_000))])).await.ok();
    let request = http::Request::get("/v1/admin/backup").body(Empty::new()).unwrap();
    let response = Endpoint::new(&replica.url, &Access::default()).unwrap().stream(request).await;
    let backup = response.unwrap().collect().await.unwrap().to_bytes();

    let blank = site.start("east", &[]).await;
    let restore = "/v1/admin/restore?replicas=1";
    blank.send("POST", restore, backup.slice(..backup.len() - 1)).await.is(400, "XAER_INVAL");
    blank.send("POST", restore, backup.clone()).await.ok();
    form(std::slice::from_ref(&blank)).await;
    assert_eq!(blank.value("a").await, replica.value("a").await);
    blank.send("POST", restore, backup).await.is(409, "XAER_PROTO");
}

#[tokio::test]
async fn a_forwarded_request_waits_as_long_as_its_branch_was_told_at_its_start() {
    let mut site = Site::new();
    let [primary, replica, _] = site.shard("east", &[]).await;
    primary.prepare("holder", json!([put("a", 1)])).await;
    replica.xa("x", "start", json!({"lock_wait_ms": 600_000, "timeout_ms": 600_000})).await.ok();
    let free_the_key = async {
        primary.await_waiters(1).await;
        // Longer than the default wait and the time for an answer together.
        tokio::time::sleep(std::time::Duration::from_secs(27)).await;
        primary.xa("holder", "commit", json!({})).await.ok();
    };
    tokio::join!(replica.xa("x", "ops", json!({"ops": [put("a", 2)]})), free_the_key).0.ok();
}

#[tokio::test]
async fn behind_a_load_balancer_only_a_connection_that_misses_the_primary_is_closed() {
    let mut site = Site::new();
    let [primary, replica] = site.shard("east", &["--behind-load-balancer"]).await;
    primary.transact(json!([put("a", "done")])).await.ok();
    let read = "GET /v1/tables/t/keys/a HTTP/1.1\r\nhost: localhost\r\n\r\n";
    let is_closed = async |socket: &mut TcpStream, request: &str| {
        socket.write_all(request.as_bytes()).await.unwrap();
        read_until(socket, "\"done\"\n").await.contains("connection: close")
    };
    let (mut direct, mut stale) =
        (raw_connection(&primary, "").await, raw_connection(&replica, "").await);
    let stale_read = read.replace("/a ", "/a?consistency=stale ");
    let mut detour = raw_connection(&replica, "").await;
    eventually("the detour to end", async || is_closed(&mut detour, read).await).await;
    assert!(!is_closed(&mut direct, read).await && !is_closed(&mut stale, &stale_read).await);
}
