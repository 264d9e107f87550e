//! Reads of one instant of all shards.

use serde_json::{Value, json};
use tokio::task::JoinSet;

use crate::support::{
    Api, HalfDone, Site, add, cluster, get, on, one_replica, primary, put, replicas,
};

async fn snapshot(api: &Api, body: Value) -> String {
    api.post("/v1/snapshots", body).await.ok()["snapshot"].as_str().unwrap().into()
}

fn scan(shard: &str) -> Value {
    json!({"op": "scan", "table": "t", "shard": shard})
}

#[tokio::test]
async fn audits_through_any_replica_add_up_under_transfers() {
    let cluster = cluster(&["east", "west"], 3, &[]).await;
    let mut apis = [replicas(&cluster, "east").await, replicas(&cluster, "west").await].concat();
    apis.push(primary(&cluster, "east").await);
    let mut tellers = JoinSet::new();
    for (number, api) in apis.iter().cloned().enumerate() {
        tellers.spawn(async move {
            for key in (0..).map(|round| format!("{number}-{}", round % 7)) {
                api.transact(json!([on("east", add(&key, -1)), on("west", add(&key, 1))])).await;
            }
        });
    }
    let (mut moved, mut changes) = (0, 0);
    for api in apis.iter().cycle() {
        let audit = json!({"ops": [scan("east"), scan("west")], "snapshot": true});
        let results = api.post("/v1/transactions", audit).await.ok()["results"].take();
        let [east, west] = [0, 1].map(|at| {
            let rows = results[at]["rows"].as_array().unwrap();
            rows.iter().map(|row| row["value"].as_i64().unwrap()).sum::<i64>()
        });
        assert!(east + west == 0 && west >= moved, "{east} and {west}, after {moved}");
        changes += usize::from(west > std::mem::replace(&mut moved, west));
        if changes == 60 {
            break;
        }
    }
}

#[tokio::test]
async fn every_kind_of_read_shows_the_instant_after_later_writes_and_a_checkpoint() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    west.transact(json!([put("a", 1), put("b", 2), put("c", 3)])).await.ok();
    let token = snapshot(&east, json!({})).await;
    west.transact(json!([put("a", 9), put("bb", 9)])).await.ok();
    west.delete("/v1/tables/t/keys/c").await.ok();
    west.post("/v1/admin/checkpoint", json!({})).await.ok();

    let at = |path: &str| format!("/v1/tables/t/keys{path}shard=west&snapshot={token}");
    assert_eq!(east.get(&at("/a?")).await.ok(), 1);
    west.get(&at("/bb?")).await.is(404, "NOT_FOUND");
    let rows = json!([{"key": "c", "value": 3}, {"key": "b", "value": 2}]);
    assert_eq!(
        east.get(&at("?reverse=true&limit=2&")).await.ok(),
        json!({"rows": rows, "more": true})
    );
    let body = json!({"ops": [get("c"), on("west", get("c"))], "snapshot": token});
    let results = json!([{"found": false}, {"found": true, "value": 3}]);
    assert_eq!(east.post("/v1/transactions", body).await.ok()["results"], results);

    west.delete("/v1/tables/t").await.ok();
    assert!(east.get(&at("/a?")).await.is(410, "XA_RBTIMEOUT").to_string().contains("dropped"));
}

#[tokio::test]
async fn a_prepared_branch_shows_if_its_home_has_committed_and_is_neither_awaited_nor_aborted() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let half_done = HalfDone::prepare(&east, &west, "k").await;
    let before = snapshot(&east, json!({"shards": ["east"]})).await;
    half_done.decide(&west).await;
    let after = snapshot(&east, json!({"shards": ["east"]})).await;
    east.get(&format!("/v1/tables/t/keys/k?snapshot={before}")).await.is(404, "NOT_FOUND");
    east.get(&format!("/v1/tables/t/keys/k?snapshot={after}")).await.ok();
    west.get(&format!("/v1/tables/t/keys/k?snapshot={after}")).await.is(410, "XA_RBTIMEOUT");
}

#[tokio::test]
async fn it_is_gone_after_a_release_a_very_large_write_or_a_change_of_primary() {
    let cluster = cluster(&["east"], 3, &[]).await;
    let east = replicas(&cluster, "east").await.remove(0);
    for end in 0..3 {
        let token = snapshot(&east, json!({})).await;
        let path = format!("/v1/tables/t/keys?snapshot={token}");
        east.get(&path).await.ok();
        match end {
            0 => east.delete(&format!("/v1/snapshots/{token}")).await,
            1 => east.transact((0..10_001).map(|key| put(&key.to_string(), 1)).collect()).await,
            _ => east.post("/v1/admin/switchover", json!({})).await,
        }
        .ok();
        east.get(&path).await.is(410, "XA_RBTIMEOUT");
    }
}

#[tokio::test]
async fn bad_input_is_refused_by_name() {
    let (_cluster, api) = one_replica().await;
    let token = snapshot(&api, json!({})).await;
    for snapshot in [json!(true), json!(token)] {
        let write = json!({"ops": [get("a"), put("a", 1)], "snapshot": snapshot});
        api.post("/v1/transactions", write).await.refuses(400, "op 1 writes");
    }
    api.post("/v1/transactions", json!({"ops": [], "snapshot": 7}))
        .await
        .refuses(400, "`snapshot`");
    api.get("/v1/tables/t/keys/a?snapshot=").await.refuses(400, "no snapshot's token");
    api.get("/v1/tables/t/keys/a?snapshot=true&consistency=stale").await.refuses(400, "stale");
    api.put(&format!("/v1/tables/t/keys/a?snapshot={token}"), json!(1))
        .await
        .refuses(400, "snapshot");
    api.post("/v1/snapshots", json!({"ttl_ms": 0})).await.refuses(400, "ttl_ms");
    api.post("/v1/snapshots", json!({"shards": []})).await.refuses(400, "empty");
    api.post("/v1/snapshots", json!({"shards": ["north"]})).await.is(404, "NOT_FOUND");
    assert_eq!(api.value("a").await, None);
}
