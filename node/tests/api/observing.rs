//! What a node tells of itself: metrics, logs, its binlog and its OpenAPI document.

use std::{env, fs};

use serde_json::{Value, json};

use crate::support::{ADMIN, APPLICATION, Signal, Site, TOKENS, eventually, on, put};

#[tokio::test]
async fn the_checked_in_openapi_document_is_the_one_served() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/openapi.json");
    let mut site = Site::new();
    let served = site.start("east", &[]).await.get("/openapi.json").await;
    if env::var_os("UPDATE_OPENAPI").is_some() {
        fs::write(path, &served.text).unwrap();
    }
    let document: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    assert!(
        document == served.ok(),
        "docs/openapi.json is stale: run this test with UPDATE_OPENAPI=1"
    );
    for reference in served.text.split("\"$ref\": \"#").skip(1) {
        let pointer = reference.split('"').next().unwrap();
        assert!(document.pointer(pointer).is_some(), "{pointer} is not defined");
    }
}

#[tokio::test]
async fn metrics_follow_branches_answers_and_members() {
    let mut site = Site::new();
    let [primary, replica, _] = site.shard("east", &[]).await;
    let home = json!({"shard": "west", "uid": "1"});
    replica
        .xa("own", "start", json!({"ops": [put("a", 1)], "then": "prepare", "home": home}))
        .await
        .ok();
    for xid in ["x", "y", "forced"] {
        replica.prepare(xid, json!([put(xid, 1)])).await;
    }
    replica.xa("forced", "rollback", json!({"heuristic": true})).await.ok();
    replica.xa("open", "start", json!({})).await.ok();
    replica.xa("open", "start", json!({})).await.is(409, "XAER_DUPID");
    site.processes.pop();
    eventually("the loss to show", async || {
        primary.metric("xashard_reachable_voters", "").await == Some(2.0)
    })
    .await;

    for (api, name, label, value) in [
        (&primary, "xashard_prepared_branches", r#"owner="xashard""#, Some(1.0)),
        (&primary, "xashard_prepared_branches", r#"owner="external""#, Some(2.0)),
        (&primary, "xashard_heuristic_branches", "", Some(1.0)),
        (&primary, "xashard_open_branches", "", Some(1.0)),
        (&primary, "xashard_primary", "", Some(1.0)),
        (&primary, "xashard_voters", "", Some(3.0)),
        (&primary, "xashard_answers_total", "XAER_DUPID", Some(0.0)),
        (&replica, "xashard_answers_total", "XAER_DUPID", Some(1.0)),
        (&replica, "xashard_primary", "", Some(0.0)),
        (&replica, "xashard_replica_lag_events", "", None),
    ] {
        assert_eq!(api.metric(name, label).await, value, "{name} {label}");
    }
    primary.transact(json!([put("b", 1)])).await.ok();
    for (name, label) in [
        ("xashard_oldest_prepared_branch_age_seconds", "external"),
        ("xashard_replica_lag_events", "east-2"),
        ("xashard_fsync_seconds_count", ""),
    ] {
        assert!(primary.metric(name, label).await > Some(0.0), "{name}");
    }
    let text = primary.get("/metrics").await.text;
    for series in text.lines().filter(|line| !line.starts_with('#')) {
        assert!(series.starts_with("xashard_") && series.contains(r#"shard="east""#), "{series}");
    }
}

#[tokio::test]
async fn logs_and_the_binlog_name_branches_and_never_values_or_tokens() {
    const VALUE: &str = "a-private-value";
    const WRONG_TOKEN: &str = "a-mistyped-token";
    let mut site = Site::new();
    let flags = [&TOKENS[..], &["--log-format", "json", "--log", "trace"]].concat();
    let (east, _) = site.two_shards(&flags).await;
    let api = east.with_token(APPLICATION);
    let gtid = api.prepare("order-17", json!([put("a", VALUE)])).await;
    api.xa("order-17", "commit", json!({})).await.ok();
    api.transact(json!([put("b", VALUE), on("west", put("b", VALUE))])).await.ok();
    api.transact(json!([{"op": "add", "table": "t", "key": "a", "by": 1}]))
        .await
        .is(409, "XA_RBINTEGRITY");
    api.post("/v1/transactions", json!({"ops": VALUE})).await.is(400, "XAER_INVAL");
    east.with_token(WRONG_TOKEN).get("/v1/xa").await.is(401, "UNAUTHORIZED");

    let binlog = api.get("/v1/binlog?limit=100").await;
    let names_prepare = |line: &Value| line["xid"] == "order-17" && line["gtid"] == gtid;
    assert!(binlog.ok()["events"].as_array().unwrap().iter().any(names_prepare));
    let mut outputs = vec![binlog.text];
    for (process, shard) in site.processes.iter_mut().zip(["east", "west"]) {
        process.signal(Signal::TERM);
        process.wait().await;
        let output = process.output();
        let lines: Vec<Value> =
            output.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert!(lines.iter().all(|line| line["shard"] == shard && line["level"].is_string()));
        assert_eq!(lines.iter().any(names_prepare), shard == "east");
        outputs.push(output);
    }
    for secret in [VALUE, APPLICATION, ADMIN, WRONG_TOKEN] {
        assert!(!outputs.concat().contains(secret), "{secret}");
    }
}
