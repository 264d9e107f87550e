//! `Idempotency-Key`.

use futures::future::join_all;
use serde_json::{Value, json};

use crate::support::{
    Api, Site, add, cluster, eventually, get, on, one_replica, primary, put, replicas, restart,
};

fn keyed(api: &Api, key: &str) -> Api {
    api.with("idempotency-key", key)
}

fn transfer() -> Value {
    json!([on("west", add("a", 1)), add("a", -1), on("west", get("a"))])
}

#[tokio::test]
async fn repeats_at_once_to_all_replicas_take_effect_once_and_get_the_same_answer() {
    let cluster = cluster(&["east", "west"], 3, &[]).await;
    let (west, mut all) = (primary(&cluster, "west").await, replicas(&cluster, "east").await);
    all.push(primary(&cluster, "east").await);
    let only_there = json!([on("west", add("a", 1))]);
    for (key, ops) in [("one", json!([add("a", 3)])), ("both", transfer()), ("other", only_there)] {
        let send = async |api: &Api| keyed(api, key).transact(ops.clone()).await.ok();
        let answers = join_all(all.iter().cycle().take(30).map(send)).await;
        assert!(answers[0]["gtid"].is_string());
        assert!(answers.iter().all(|answer| *answer == answers[0]), "{answers:?}");
    }
    assert_eq!([all[0].value("a").await, west.value("a").await], [Some(json!(2)), Some(json!(2))]);

    let before = keyed(&all[0], "both").transact(transfer()).await.ok();
    assert_eq!(before["results"], json!([{"value": 1}, {"value": 2}, {"found": true, "value": 1}]));
    restart(&cluster).await;
    assert_eq!(keyed(&all[1], "both").transact(transfer()).await.ok(), before);
}

#[tokio::test]
async fn another_request_with_the_key_is_refused_and_a_failure_leaves_the_key_free() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let api = keyed(&east, "k");
    let overdraw =
        json!([on("west", json!({"op": "add", "table": "t", "key": "a", "by": -1, "min": 0}))]);
    assert_eq!(api.transact(overdraw.clone()).await.is(409, "XA_RBINTEGRITY")["op"], 0);
    west.transact(json!([put("a", 1)])).await.ok();
    let answer = api.transact(overdraw.clone()).await.ok();
    assert_eq!(
        api.post("/v1/transactions", json!({"ops": overdraw, "lock_wait_ms": 7})).await.ok(),
        answer
    );

    for ops in [json!([add("a", 1)]), transfer(), json!([])] {
        api.transact(ops).await.is(409, "XAER_DUPID");
    }
    for path in ["/v1/tables/t/keys/a", "/v1/tables/t/keys/a?shard=west"] {
        api.put(path, json!(5)).await.is(409, "XAER_DUPID");
        api.delete(path).await.is(409, "XAER_DUPID");
    }
    assert_eq!([east.value("a").await, west.value("a").await], [None, Some(json!(0))]);
}

#[tokio::test]
async fn a_repeated_write_of_a_key_neither_undoes_a_later_one_nor_fails_its_own_condition() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    for (query, owner) in [("", &east), ("?shard=west", &west)] {
        let path = format!("/v1/tables/t/keys/a{query}");
        let create = keyed(&east, &format!("create{query}")).with("if-none-match", "*");
        let created = create.put(&path, json!(1)).await.ok();
        let late = keyed(&east, &format!("late{query}")).with("if-none-match", "*");
        late.put(&path, json!(9)).await.is(412, "XA_RBINTEGRITY");
        let remove = keyed(&east, &format!("remove{query}"));
        let removed = remove.delete(&path).await.ok();
        assert_eq!(
            (&created["results"], &removed["results"]),
            (&Value::Null, &json!([{"found": true}]))
        );

        owner.transact(json!([put("a", 2)])).await.ok();
        assert_eq!(create.put(&path, json!(1)).await.ok(), created);
        assert_eq!(remove.delete(&path).await.ok(), removed);
        assert_eq!(owner.value("a").await, Some(json!(2)));
        assert!(!owner.is_locked("a").await);
    }
}

#[tokio::test]
async fn a_repeat_waits_for_the_first_try_but_not_for_the_rows_that_it_wrote() {
    let mut site = Site::new();
    let (east, _west) = site.two_shards(&[]).await;
    for (key, ops) in [("one", json!([add("a", 1)])), ("both", transfer())] {
        let api = keyed(&east, key);
        let impatient =
            async || api.post("/v1/transactions", json!({"ops": ops, "lock_wait_ms": 50})).await;
        east.prepare("holder", json!([put("a", 0)])).await;
        let (first, ()) = tokio::join!(api.transact(ops.clone()), async {
            east.await_waiters(1).await;
            assert_eq!(impatient().await.is(503, "XAER_RMFAIL")["safe_to_retry"], Value::Null);
            east.xa("holder", "commit", json!({})).await.ok();
        });
        east.prepare("holder", json!([put("a", 0)])).await;
        assert_eq!(impatient().await.ok(), first.ok());
        east.xa("holder", "rollback", json!({})).await.ok();
    }
}

#[tokio::test]
async fn a_key_is_dropped_after_its_retention() {
    let cluster = cluster(&["east"], 1, &[("XASHARD_IDEMPOTENCY_RETENTION_SECONDS", "1")]).await;
    let api = keyed(&primary(&cluster, "east").await, "k");
    let began = std::time::Instant::now();
    eventually("the key to be free", async || {
        api.transact(json!([add("a", 1)])).await.ok()["results"][0]["value"] == 2
    })
    .await;
    assert!(began.elapsed().as_secs() >= 1);
}

#[tokio::test]
async fn a_bad_key_or_results_too_large_to_keep_change_nothing() {
    let (_cluster, api) = one_replica().await;
    let long = "k".repeat(256);
    for (key, cause) in [("", "is empty"), ("é", "not ASCII"), (&long, "255 bytes")] {
        keyed(&api, key).transact(json!([put("a", 1)])).await.refuses(400, cause);
    }
    api.transact(json!([put("big", "x".repeat(1_000_000))])).await.ok();
    let ops = Vec::from_iter(std::iter::repeat_n(get("big"), 5).chain([put("a", 1)]));
    keyed(&api, "k").transact(json!(ops)).await.is(409, "XA_RBROLLBACK");
    let id = api.begin(json!({})).await;
    keyed(&api, "k").run(&id, json!([put("a", 1)])).await.refuses(400, "running twice");
    keyed(&api, "k").end(&id, "commit").await.ok();
    assert_eq!(api.value("a").await, None);
}

#[tokio::test]
async fn a_shard_of_level_one_refuses_a_key() {
    let mut site = Site::new();
    let api = site.start("east", &[]).await;
    api.post("/v1/admin/init?level=1", json!({"replicas": 1})).await.ok();
    let refusal = keyed(&api, "k").transact(json!([put("a", 1)])).await.is(409, "XAER_PROTO");
    assert!(refusal["message"].as_str().unwrap().contains("xashard admin upgrade"));
    api.post("/v1/admin/upgrade", json!({})).await.ok();
    keyed(&api, "k").transact(json!([put("a", 1)])).await.ok();
}
