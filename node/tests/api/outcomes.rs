//! What a shard says of how a transaction ended is true, or it says that it does not know.

use serde_json::{Value, json};

use crate::support::{
    Api, BINARY, Cluster, HalfDone, Site, eventually, get, now_ms, on, one_replica, primary, put,
    restart,
};

const YEAR_MS: u64 = 365 * 86_400_000;

async fn last_outcome(api: &Api, verb: &str, body: Value) -> Value {
    api.xa("x", verb, body).await.is(404, "XAER_NOTA")["last_outcome"].take()
}

/// What a collector does whose clock says `before_ms`.
async fn expire(home: &Api, before_ms: u64) -> Vec<Value> {
    let page = home.post("/v1/admin/decisions/expire", json!({"before_ms": before_ms})).await.ok();
    page["decisions"].as_array().unwrap().iter().map(|it| it["gtrid"].clone()).collect()
}

/// One replica at this level.
async fn shard_at(level: u32) -> (Cluster, Api) {
    let builder = Cluster::builder(BINARY).shards(&["east"]).replicas(1);
    let cluster = builder.arg(&format!("--level={level}")).start().await;
    let api = primary(&cluster, "east").await;
    (cluster, api)
}

#[tokio::test]
async fn a_use_of_an_xid_that_was_lost_is_not_called_committed() {
    for (level, said) in [(1, Value::Null), (2, json!("rolled_back"))] {
        let (cluster, api) = shard_at(level).await;
        let one_phase = json!({"one_phase": true});
        api.xa("x", "start", json!({"ops": [put("a", 1)], "then": "commit"})).await.ok();
        assert_eq!(last_outcome(&api, "commit", one_phase.clone()).await, "committed");

        api.xa("x", "start", json!({"ops": [put("a", 2)]})).await.ok();
        api.xa("x", "end", json!({})).await.ok();
        restart(&cluster).await;
        for (verb, body) in [("commit", one_phase), ("rollback", json!({})), ("prepare", json!({}))]
        {
            assert_eq!(last_outcome(&api, verb, body).await, said, "{verb} at level {level}");
        }
        assert_eq!(api.value("a").await, Some(json!(1)));
    }
}

#[tokio::test]
async fn at_level_2_the_next_primary_knows_that_the_last_use_committed() {
    let (cluster, api) = shard_at(2).await;
    for op in [put("a", 1), put("a", 2), get("a")] {
        api.xa("x", "start", json!({"ops": [op], "then": "commit"})).await.ok();
        restart(&cluster).await;
        assert_eq!(last_outcome(&api, "commit", json!({"one_phase": true})).await, "committed");
    }
}

#[tokio::test]
async fn a_use_that_logged_nothing_hides_the_commit_before_it() {
    let (_cluster, api) = one_replica().await;
    let commit_first = json!({"ops": [put("a", 1)], "then": "commit"});
    api.xa("x", "start", commit_first.clone()).await.ok();
    api.xa("x", "start", json!({"ops": [put("a", 2)]})).await.ok();
    api.xa("x", "rollback", json!({})).await.ok();
    assert_eq!(last_outcome(&api, "commit", json!({"one_phase": true})).await, "rolled_back");

    api.xa("x", "start", commit_first).await.ok();
    let only_reads = json!({"ops": [get("a")], "then": "prepare"});
    api.xa("x", "start", only_reads).await.is(200, "XA_RDONLY");
    assert_eq!(last_outcome(&api, "rollback", json!({})).await, Value::Null);
}

#[tokio::test]
async fn a_shard_that_is_not_the_home_gives_the_homes_outcome() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let done = HalfDone::prepare(&east, &west, "a").await;
    done.decide(&west).await;
    let path = format!("/v1/decisions/{}/resolve", done.gtrid);
    assert_eq!(east.post(&path, json!({})).await.ok()["outcome"], "committed");
    east.xa(&done.xid, "commit", json!({})).await.ok();
    assert_eq!(east.post(&path, json!({})).await.ok()["outcome"], "committed");

    east.post(&path, json!({"uid": east.status().await["uid"]})).await.is(404, "NOT_FOUND");

    east.put("/v1/admin/directory", json!({"shards": {"east": [east.url]}})).await.ok();
    assert_eq!(east.post(&path, json!({})).await.ok()["outcome"], "expired");

    let nowhere = json!({"east": [east.url], "west": [site.url(9)]});
    east.put("/v1/admin/directory", json!({"shards": nowhere})).await.ok();
    let unknown = east.post(&path, json!({})).await.is(503, "XAER_RMFAIL");
    assert!(unknown["message"].as_str().unwrap().contains("ask the home"), "{unknown}");
}

#[tokio::test]
async fn a_plain_commit_or_rollback_cannot_go_against_the_home() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let decided = HalfDone::prepare(&east, &west, "a").await;
    decided.decide(&west).await;
    east.xa(&decided.xid, "rollback", json!({})).await.is(409, "XAER_PROTO");
    assert_eq!(east.value("a").await, Some(json!(1)));

    let undecided = HalfDone::prepare(&east, &west, "b").await;
    east.xa(&undecided.xid, "commit", json!({})).await.is(409, "XAER_PROTO");
    east.xa(&undecided.xid, "rollback", json!({})).await.ok();
    let (path, body) = undecided.commit_at_home();
    west.post(&path, body).await.is(409, "XA_RBROLLBACK");
}

#[tokio::test]
async fn a_branch_with_a_home_keeps_its_read_locks_until_the_decision() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let reader = HalfDone::begun_at(now_ms(), &east, &west, json!([get("x")])).await;
    assert_eq!(east.state(&reader.xid).await, "prepared");

    // The writer gets in only once the reader can no longer commit after it.
    east.transact(json!([put("x", 1)])).await.ok();
    let (path, body) = reader.commit_at_home();
    west.post(&path, body).await.is(409, "XA_RBROLLBACK");
}

#[tokio::test]
async fn a_reader_does_not_abort_a_transaction_that_waits_on_another_shard() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    west.prepare("blocker", json!([put("a", 0)])).await;
    let body = json!({"ops": [put("a", 1), on("west", put("a", 1))], "lock_wait_ms": 120_000});
    let reader = async {
        west.await_waiters(1).await;
        east.value("a").await
    };
    let blocker = async {
        east.await_waiters(1).await;
        // Long enough for a silent coordinator's branch to be resolved twice over.
        tokio::time::sleep(std::time::Duration::from_secs(3)).await;
        west.xa("blocker", "rollback", json!({})).await.ok();
    };
    let (said, read, ()) = tokio::join!(east.post("/v1/transactions", body), reader, blocker);
    said.ok();
    assert_eq!(read, Some(json!(1)));
}

#[tokio::test]
async fn a_clock_that_was_a_year_ahead_bars_no_later_transaction() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let before = HalfDone::prepare(&east, &west, "a").await;
    before.decide(&west).await;
    let meanwhile =
        HalfDone::begun_at(now_ms() + YEAR_MS, &east, &west, json!([put("b", 1)])).await;
    meanwhile.decide(&west).await;

    assert_eq!(expire(&west, now_ms() + YEAR_MS + 1).await, [json!(before.gtrid)]);
    HalfDone::prepare(&east, &west, "c").await.decide(&west).await;
    assert_eq!(meanwhile.outcome(&west).await, "committed");
}

#[tokio::test]
async fn a_home_whose_bar_is_in_the_future_is_mended_and_still_denies_no_commit() {
    tokio::join!(mend_a_bar_ahead_by(YEAR_MS), mend_a_bar_ahead_by(1_800_000));
}

async fn mend_a_bar_ahead_by(ahead_ms: u64) {
    let builder = Cluster::builder(BINARY).shards(&["east", "west"]).replicas(1);
    let cluster = builder.arg("--level=1").start().await;
    let (east, west) = (primary(&cluster, "east").await, primary(&cluster, "west").await);
    let ahead = HalfDone::begun_at(now_ms() + ahead_ms, &east, &west, json!([put("a", 1)])).await;
    ahead.decide(&west).await;
    east.xa(&ahead.xid, "commit", json!({})).await.ok();
    let gtrids = expire(&west, now_ms() + ahead_ms + 1).await;
    west.post("/v1/admin/decisions/drop", json!({"gtrids": gtrids})).await.ok();
    let transfer = json!([put("b", 1), on("west", put("b", 1))]);
    let refusal = east.transact(transfer.clone()).await.is(503, "XAER_RMFAIL");
    assert!(refusal["message"].as_str().unwrap().contains("admin reset-expiry"), "{refusal}");

    let reset = ["admin", "reset-expiry", "--url", &west.url];
    let too_low = west.post("/v1/admin/decisions/reset-expiry", json!({})).await;
    assert!(too_low.is(409, "XAER_PROTO")["message"].as_str().unwrap().contains("admin upgrade"));
    west.post("/v1/admin/upgrade", json!({})).await.ok();
    assert!(cluster.cli(&reset).await.status.success());
    cluster.kill_shard("west").await;
    cluster.wait_healthy().await;
    eventually("a transfer", async || east.transact(transfer.clone()).await.status == 200).await;
    let (path, body) = ahead.commit_at_home();
    west.post(&path, body).await.is(503, "XAER_RMFAIL");
    assert_eq!(ahead.outcome(&west).await, "expired");
    west.post("/v1/admin/decisions/reset-expiry", json!({})).await.is(409, "XAER_PROTO");
}

#[tokio::test]
async fn a_transaction_that_was_called_expired_cannot_commit() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let slow = HalfDone::begun_at(now_ms() - 1_000, &east, &west, json!([put("a", 1)])).await;
    HalfDone::prepare(&east, &west, "b").await.decide(&west).await;
    eventually("the bar", async || !expire(&west, now_ms()).await.is_empty()).await;

    let path = format!("/v1/decisions/{}/resolve", slow.gtrid);
    let asked = json!({"uid": slow.home["uid"], "dry_run": true});
    assert_eq!(west.post(&path, asked).await.ok()["outcome"], "expired");
    let (path, body) = slow.commit_at_home();
    west.post(&path, body).await.is(409, "XA_RBTIMEOUT");
}
