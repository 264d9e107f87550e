//! `POST /v1/admin/batch`, and the transactions across shards that travel in it.

use std::time::Duration;

use futures::future::join_all;
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::support::{
    Api, Site, cluster, get, on, one_replica, primary, put, raw_connection, read_until,
};

const BATCH: &str = "/v1/admin/batch";

fn commit(xid: &str, ops: Value) -> Value {
    json!({"xid": xid, "verb": {"start": {"ops": ops, "then": "commit", "lock_wait_ms": 600_000}}})
}

/// In the order of the calls.
async fn answers(api: &Api, calls: Value) -> Vec<Value> {
    let said = api.post(BATCH, json!({"calls": calls})).await;
    assert_eq!(said.status, 200, "{}", said.text);
    let stream = serde_json::Deserializer::from_str(&said.text).into_iter();
    let mut answers: Vec<Value> = stream.map(Result::unwrap).collect();
    answers.sort_by_key(|answer| answer["call"].as_u64());
    answers
}

#[tokio::test]
async fn each_call_has_the_effect_and_the_answer_that_it_would_have_alone() {
    let mut site = Site::new();
    let [primary, replica, _] = site.shard("east", &[]).await;
    for (key, api) in [("a", &primary), ("b", &replica)] {
        let calls = json!([
            {"xid": "none", "verb": "forget"},
            commit("good", json!([put(key, 1), get(key)])),
            commit("long", json!([put(&"k".repeat(5000), 1)])),
        ]);
        let [absent, good, long] = answers(api, calls).await.try_into().unwrap();
        let alone = api.xa("none", "forget", json!({})).await.is(404, "XAER_NOTA");
        assert_eq!(absent, json!({"call": 0, "status": 404, "error": alone}));
        assert_eq!(
            (&good["status"], &good["answer"]["results"][1]["value"]),
            (&json!(200), &json!(1))
        );
        assert_eq!(long["status"], 413);
        assert_eq!(api.value(key).await, Some(json!(1)));
        assert_eq!(api.metric("xashard_answers_total", "XAER_NOTA").await, Some(2.0));
    }
    let forwarded = replica.post(BATCH, json!({"calls": [commit("x", json!([]))]})).await;
    assert_eq!(forwarded.headers["xashard-primary"], primary.url);
    assert!(answers(&primary, json!([])).await.is_empty());
}

#[tokio::test]
async fn a_call_that_waits_for_a_lock_holds_up_no_other_and_outlasts_the_idle_limit() {
    let cluster = cluster(&["east"], 1, &[("XASHARD_READ_TIMEOUT_SECONDS", "1")]).await;
    let api = primary(&cluster, "east").await;
    api.prepare("holder", json!([put("a", 1)])).await;
    let calls = [commit("waits", json!([put("a", 2)])), commit("free", json!([put("b", 2)]))];
    let body = json!({"calls": calls}).to_string();
    let request = format!("POST {BATCH} HTTP/1.1\r\ncontent-length: {}\r\n\r\n{body}", body.len());
    let mut socket = raw_connection(&api, &request).await;

    assert!(!read_until(&mut socket, r#"{"call":1,"status":200"#).await.contains(r#""call":0"#));
    sleep(Duration::from_secs(4)).await;
    api.xa("holder", "commit", json!({})).await.ok();
    read_until(&mut socket, r#"{"call":0,"status":200"#).await;
    assert_eq!(api.value("a").await, Some(json!(2)));
}

#[tokio::test]
async fn a_bad_batch_is_refused_whole() {
    let (_cluster, api) = one_replica().await;
    let good = commit("x", json!([put("a", 1)]));
    let deep = (0..101).fold(json!(1), |inner, _| json!([inner]));
    for (calls, status, cause) in [
        (json!(vec![&good; 257]), 413, "the limit is 256"),
        (json!([good, {"xid": "y", "verb": {"begin": {}}}]), 400, "calls[1].verb"),
        (json!([good, {"xid": "a b", "verb": "forget"}]), 400, "calls[1].xid"),
        (json!([good, commit("y", json!([put("b", deep)]))]), 413, "depth"),
    ] {
        api.post(BATCH, json!({"calls": calls})).await.refuses(status, cause);
    }
    assert_eq!(api.value("a").await, None);
}

#[tokio::test]
async fn values_cross_shards_as_they_were_written() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let deepest = "[".repeat(100) + &"]".repeat(100);
    let long = format!("[{}{{}}]", "{}\n,".repeat(3_000));
    let values = ["{\"a\": {}\n}", r#""}\n""#, &deepest, &long];
    let transactions = (0..40).map(async |number: usize| {
        let (key, value) = (number.to_string(), values[number % values.len()]);
        let ops = [put(&key, number), on("west", put(&key, "VALUE")), on("west", get(&key))];
        let body = json!({"ops": ops}).to_string().replace("\"VALUE\"", value);
        let said = east.send("POST", "/v1/transactions", body).await;
        assert!(said.text.contains(&format!("\"value\":{value}}}")), "{:.200}", said.text);
        assert_eq!(west.get(&format!("/v1/tables/t/keys/{key}")).await.text.trim_end(), value);
        assert_eq!(east.value(&key).await, Some(json!(number)));
    });
    join_all(transactions).await;
}
