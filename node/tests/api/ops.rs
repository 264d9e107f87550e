//! Ops, plain reads and tables, on both engines.

use serde_json::{Value, json};

use crate::support::{Api, cluster, get, one_replica, primary, put, replicas};

const ENGINES: [&str; 2] = ["btree", "lsm"];

fn op(name: &str, key: &str, mut fields: Value) -> Value {
    fields["op"] = name.into();
    fields["table"] = "t".into();
    fields["key"] = key.into();
    fields
}

async fn keys(api: &Api, query: &str) -> (Vec<String>, bool) {
    let page = api.get(&format!("/v1/tables/t/keys?{query}")).await.ok();
    let rows = page["rows"].as_array().unwrap();
    (rows.iter().map(|row| row["key"].as_str().unwrap().into()).collect(), page["more"] == true)
}

#[tokio::test]
async fn each_op_gives_its_result_and_sees_the_ops_before_it() {
    let (_cluster, api) = one_replica().await;
    for engine in ENGINES {
        api.put("/v1/tables/t", json!({"engine": engine})).await.ok();
        let rows = json!([{"key": "a", "value": null}, {"key": "n", "value": -2}]);
        let (ops, results): (Vec<Value>, Vec<Value>) = [
            (get("a"), json!({"found": false})),
            (op("check", "a", json!({"absent": true})), json!({})),
            (op("insert", "a", json!({"value": {"x": 1}})), json!({})),
            (
                op("get", "a", json!({"for_update": true})),
                json!({"found": true, "value": {"x": 1}}),
            ),
            (op("put", "a", json!({"value": null})), json!({})),
            (get("a"), json!({"found": true, "value": null})),
            (op("check", "a", json!({"equals": null})), json!({})),
            (op("add", "n", json!({"by": 5, "max": 5})), json!({"value": 5})),
            (op("add", "n", json!({"by": -7, "min": -2})), json!({"value": -2})),
            (put("gone", 1), json!({})),
            (op("delete", "gone", json!({})), json!({"found": true})),
            (op("delete", "gone", json!({})), json!({"found": false})),
            (json!({"op": "scan", "table": "t"}), json!({"rows": rows, "more": false})),
        ]
        .into_iter()
        .unzip();
        assert_eq!(api.transact(ops.into()).await.ok()["results"], json!(results));
        assert_eq!(api.get("/v1/tables/t/keys").await.ok()["rows"], rows);
        api.delete("/v1/tables/t").await.ok();
    }
}

#[tokio::test]
async fn an_op_that_fails_undoes_its_transaction() {
    let (_cluster, api) = one_replica().await;
    let values = json!([
        put("one", 1),
        put("text", "1"),
        put("half", 0.5),
        put("most", i64::MAX),
        put("huge", u64::MAX)
    ]);
    api.transact(values).await.ok();
    for failing in [
        op("insert", "one", json!({"value": 2})),
        op("add", "text", json!({"by": 1})),
        op("add", "half", json!({"by": 1})),
        op("add", "huge", json!({"by": -1})),
        op("add", "most", json!({"by": 1})),
        op("add", "one", json!({"by": -2, "min": 0})),
        op("add", "one", json!({"by": 2, "max": 2})),
        op("check", "one", json!({"equals": 2})),
        op("check", "one", json!({"absent": true})),
        op("check", "missing", json!({"equals": null})),
    ] {
        let said = api.transact(json!([put("witness", 1), failing])).await;
        assert_eq!(said.is(409, "XA_RBINTEGRITY")["op"], 1, "{failing}");
        assert_eq!(api.value("witness").await, None);
    }
}

#[tokio::test]
async fn check_compares_values_and_not_their_spelling() {
    let (_cluster, api) = one_replica().await;
    api.send("PUT", "/v1/tables/t/keys/a", r#"{ "b": [1, "\u00e9"], "a": 9007199254740993 }"#)
        .await
        .ok();
    let check =
        |number: u64| json!([op("check", "a", json!({"equals": {"a": number, "b": [1, "é"]}}))]);
    api.transact(check(9_007_199_254_740_993)).await.ok();
    api.transact(check(9_007_199_254_740_992)).await.is(409, "XA_RBINTEGRITY");
}

#[tokio::test]
async fn scans_page_in_byte_order_over_old_and_recent_writes() {
    let (_cluster, api) = one_replica().await;
    for engine in ENGINES {
        api.put("/v1/tables/t", json!({"engine": engine})).await.ok();
        api.transact(["b/1", "b/3", "b/4", "é", "Z"].map(|key| put(key, 0)).into()).await.ok();
        api.put("/v1/tables/t2/keys/b%2F0", json!(0)).await.ok();
        api.post("/v1/admin/checkpoint", json!({})).await.ok();
        api.transact(json!([put("b/2", 0), put("b0", 0), op("delete", "b/3", json!({}))]))
            .await
            .ok();

        for (query, expected, more) in [
            ("", vec!["Z", "b/1", "b/2", "b/4", "b0", "é"], false),
            ("prefix=b/&limit=2", vec!["b/1", "b/2"], true),
            ("prefix=b/&limit=1&after=b/2", vec!["b/4"], false),
            ("prefix=b/&after=a", vec!["b/1", "b/2", "b/4"], false),
            ("prefix=b/&after=c", vec![], false),
            ("after=b0", vec!["é"], false),
        ] {
            let (keys, has_more) = keys(&api, query).await;
            assert_eq!(keys, expected, "{engine} {query}");
            assert_eq!(has_more, more, "{engine} {query}");
        }
        api.delete("/v1/tables/t").await.ok();
    }
}

#[tokio::test]
async fn tables_appear_when_written_and_a_drop_waits_for_locks() {
    let (_cluster, api) = one_replica().await;
    api.put("/v1/tables/u", json!({"engine": "rocks"})).await.refuses(400, "rocks");
    api.put("/v1/tables/u", json!({"engine": "lsm"})).await.ok();
    api.put("/v1/tables/t/keys/a", json!(1)).await.ok();
    let tables = json!([{"name": "t", "engine": "btree"}, {"name": "u", "engine": "lsm"}]);
    assert_eq!(api.get("/v1/tables").await.ok()["tables"], tables);

    api.prepare("x", json!([put("b", 1)])).await;
    let commit = async {
        api.await_waiters(1).await;
        api.xa("x", "commit", json!({})).await.ok();
    };
    tokio::join!(api.delete("/v1/tables/t"), commit).0.ok();
    assert_eq!(api.get("/v1/tables").await.ok()["tables"], json!([tables[1]]));

    api.put("/v1/tables/t/keys/c", json!(1)).await.ok();
    assert_eq!(keys(&api, "").await.0, ["c"]);
    api.delete("/v1/tables/t/keys/c").await.ok();
    api.get("/v1/tables/t/keys/c").await.is(404, "NOT_FOUND");
}

#[tokio::test]
async fn a_replica_shows_commits_in_their_order_on_the_second_engine() {
    let cluster = cluster(&["east"], 3, &[]).await;
    let (api, replica) =
        (primary(&cluster, "east").await, replicas(&cluster, "east").await.remove(0));
    let seen_at = async |answer: Value| {
        let gtid = answer["gtid"].as_str().unwrap().to_owned();
        keys(&replica, &format!("consistency=stale&min_gtid={gtid}")).await.0
    };
    api.put("/v1/tables/t", json!({"engine": "lsm"})).await.ok();
    api.prepare("x", json!([put("1", 1)])).await;
    assert_eq!(seen_at(api.put("/v1/tables/t/keys/2", json!(2)).await.ok()).await, ["2"]);
    assert_eq!(seen_at(api.xa("x", "commit", json!({})).await.ok()).await, ["1", "2"]);
}
