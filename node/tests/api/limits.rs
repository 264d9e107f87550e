//! Input at each limit is taken, and input past it is refused by name.

use serde_json::{Value, json};
use xashard_client::limits::{
    BRANCH_WRITE_BYTES, JSON_DEPTH, KEY_BYTES, OPS, REQUEST_BYTES, SCAN_ROWS, TABLE_NAME_BYTES,
    TABLES, VALUE_BYTES,
};

use crate::support::{one_replica, put, raw_connection, read_answer};

fn string_of(json_bytes: usize) -> Value {
    "v".repeat(json_bytes - 2).into()
}

#[tokio::test]
async fn keys_values_and_table_names() {
    let (_cluster, api) = one_replica().await;
    let path = |key_bytes: usize| format!("/v1/tables/t/keys/{}", "%6B".repeat(key_bytes));
    api.put(&path(KEY_BYTES), string_of(VALUE_BYTES)).await.ok();
    assert_eq!(api.get(&path(KEY_BYTES)).await.ok(), string_of(VALUE_BYTES));
    api.put(&path(KEY_BYTES + 1), json!(1)).await.refuses(413, "key");
    api.get(&path(KEY_BYTES + 1)).await.refuses(413, "key");
    api.put(&path(1), string_of(VALUE_BYTES + 1)).await.refuses(413, "value");
    api.transact(json!([put(&"k".repeat(KEY_BYTES + 1), 1)])).await.refuses(413, "key");
    api.transact(json!([put("k", string_of(VALUE_BYTES + 1))])).await.refuses(413, "value");

    let table = |bytes: usize| format!("/v1/tables/{}", "t".repeat(bytes));
    api.put(&table(TABLE_NAME_BYTES), json!({})).await.ok();
    api.put(&table(TABLE_NAME_BYTES + 1), json!({})).await.refuses(413, "table");
}

#[tokio::test]
async fn ops_of_a_request_and_rows_of_a_page() {
    let (_cluster, api) = one_replica().await;
    let too_many = vec![r#"{"op":"scan","table":"t"}"#; OPS + 1].join(",");
    let said = api.send("POST", "/v1/transactions", format!(r#"{{"ops":[{too_many}]}}"#)).await;
    said.refuses(413, "ops");

    api.transact((0..=SCAN_ROWS).map(|key| put(&key.to_string(), 1)).collect()).await.ok();
    let page = api.get("/v1/tables/t/keys?limit=1000000").await.ok();
    assert_eq!((page["rows"].as_array().unwrap().len(), &page["more"]), (SCAN_ROWS, &json!(true)));
}

#[tokio::test]
async fn a_value_may_nest_as_deep_in_an_op_as_alone() {
    let (_cluster, api) = one_replica().await;
    let nested = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
    let in_op = |depth: usize| {
        format!(r#"{{"ops":[{{"op":"put","table":"t","key":"a","value":{}}}]}}"#, nested(depth))
    };
    api.send("PUT", "/v1/tables/t/keys/a", nested(JSON_DEPTH)).await.ok();
    api.send("POST", "/v1/transactions", in_op(JSON_DEPTH)).await.ok();
    for depth in [JSON_DEPTH + 1, 100_000] {
        api.send("PUT", "/v1/tables/t/keys/a", nested(depth)).await.refuses(413, "depth");
        api.send("POST", "/v1/transactions", in_op(depth)).await.refuses(413, "depth");
    }
}

#[tokio::test]
async fn an_oversized_request_is_refused_before_it_has_arrived() {
    let (_cluster, api) = one_replica().await;
    let declared = format!("content-length: {}\r\n", REQUEST_BYTES + 1);
    let chunk = " ".repeat(REQUEST_BYTES + 1);
    for (line, rest, limit) in [
        ("POST /v1/transactions", format!("{declared}\r\n"), "16 MiB"),
        ("POST /v1/transactions", format!("{declared}expect: 100-continue\r\n\r\n"), "16 MiB"),
        ("POST /v1/transactions", format!("{declared}\r\n{chunk}"), "16 MiB"),
        (
            "POST /v1/transactions",
            format!("transfer-encoding: chunked\r\n\r\nfffffff\r\n{chunk}"),
            "16 MiB",
        ),
        (
            "PUT /v1/tables/t/keys/a",
            format!("content-length: {}\r\n\r\n", 3 * VALUE_BYTES),
            "1 MiB",
        ),
    ] {
        let mut connection = raw_connection(&api, &format!("{line} HTTP/1.1\r\n{rest}")).await;
        let answer = read_answer(&mut connection).await;
        assert!(answer.starts_with("HTTP/1.1 413") && answer.contains(limit), "{answer}");
    }
    let padded = format!("{{\"ops\":[]{}}}", " ".repeat(REQUEST_BYTES - 10));
    api.send("POST", "/v1/transactions", padded).await.ok();
}

#[tokio::test]
async fn a_branchs_writes() {
    let (_cluster, api) = one_replica().await;
    let value = string_of(VALUE_BYTES).to_string();
    let write = async |number: usize| {
        let body =
            format!(r#"{{"ops":[{{"op":"put","table":"t","key":"{number}","value":{value}}}]}}"#);
        api.send("POST", "/v1/xa/x/ops", body).await
    };
    api.xa("x", "start", json!({"timeout_ms": 600_000})).await.ok();
    let last = BRANCH_WRITE_BYTES / VALUE_BYTES;
    for number in 1..last {
        write(number).await.ok();
    }
    write(last).await.refuses(413, "writes");
    api.xa("x", "rollback", json!({})).await.ok();
}

#[tokio::test]
async fn tables_of_a_shard() {
    let (_cluster, api) = one_replica().await;
    let write_to =
        |table: usize| json!({"op": "put", "table": table.to_string(), "key": "k", "value": 1});
    api.transact((0..TABLES).map(write_to).collect()).await.ok();
    api.transact(json!([write_to(TABLES)])).await.refuses(413, "tables");
    api.put("/v1/tables/more", json!({})).await.refuses(413, "tables");
    api.delete("/v1/tables/0").await.ok();
    api.transact(json!([write_to(TABLES)])).await.ok();
}

#[tokio::test]
async fn scans_of_a_request() {
    let (_cluster, api) = one_replica().await;
    let scans = |count: usize| json!(vec![json!({"op": "scan", "table": "t"}); count]);
    api.transact(scans(10_000)).await.ok();
    api.transact(scans(10_001)).await.refuses(413, "scans");
}
