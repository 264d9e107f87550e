//! The feed.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tokio::task::JoinSet;
use xashard_client::wire::FeedLine;
use xashard_client::{Access, Changes, Code, Endpoint};

use crate::support::*;

const SMALL_LOG: [&str; 4] = ["--segment-bytes", "4096", "--retain-segments", "1"];

fn feed(api: &Api) -> Changes {
    Endpoint::new(&api.url, &Access::default()).unwrap().changes()
}

async fn token(api: &Api) -> String {
    api.post("/v1/snapshots", json!({})).await.ok()["snapshot"].as_str().unwrap().into()
}

async fn next(changes: &mut Changes) -> FeedLine {
    let transaction = async {
        loop {
            let line = changes.next().await.unwrap();
            if !line.changes.is_empty() {
                return line;
            }
        }
    };
    tokio::time::timeout(PATIENCE, transaction).await.unwrap()
}

async fn next_changes(changes: &mut Changes) -> Value {
    json!(next(changes).await.changes)
}

fn written(shard: &str, key: &str, value: i64) -> Value {
    json!({"shard": shard, "table": "t", "key": key, "value": value})
}

/// Writes until the log no longer has the events that it had at the start.
async fn purge_log(api: &Api) {
    let last = api.status().await["applied"].as_u64();
    while api.status().await["first_retained"].as_u64() <= last {
        api.put("/v1/tables/filler/keys/k", json!("x".repeat(1_000))).await.ok();
    }
}

#[tokio::test]
async fn a_snapshot_and_the_feed_make_an_exact_copy_through_kills_and_any_replica() {
    let cluster = cluster(&["east", "west"], 3, &[]).await;
    let apis = Vec::from_iter(cluster.replicas.iter().map(|it| Api::new(&it.url, None)));
    let mut tellers = JoinSet::new();
    for (number, api) in apis.iter().cloned().enumerate() {
        tellers.spawn(async move {
            for key in (0..).map(|round| format!("{}", (number + round) % 11)) {
                let ops = json!({"ops": [on("east", add(&key, -1)), on("west", add(&key, 1))]});
                if api.try_send("POST", "/v1/transactions", ops.to_string()).await.is_err() {
                    tokio::time::sleep(PATIENCE / 1_000).await;
                }
            }
        });
    }
    let read_all = async |snapshot: Value| {
        let ops = ["east", "west"].map(|shard| json!({"op": "scan", "table": "t", "shard": shard}));
        let results =
            apis[0].post("/v1/transactions", json!({"ops": ops, "snapshot": snapshot})).await.ok();
        let mut rows = BTreeMap::new();
        for (shard, result) in ["east", "west"].iter().zip(results["results"].as_array().unwrap()) {
            for row in result["rows"].as_array().unwrap() {
                rows.insert(
                    (shard.to_string(), row["key"].as_str().unwrap().to_owned()),
                    row["value"].as_i64().unwrap(),
                );
            }
        }
        rows
    };
    eventually("some transfers", async || apis[0].value("3").await.is_some()).await;
    let mut cursor = token(&apis[1]).await;
    let mut copy = read_all(json!(cursor)).await;
    let mut apply = |line: FeedLine| {
        assert_eq!(line.changes.len(), 2, "{line:?}");
        for change in line.changes {
            let (step, value) =
                (if change.shard == "east" { -1 } else { 1 }, change.value.unwrap().to().unwrap());
            let before = copy.insert((change.shard, change.key.unwrap()), value);
            assert_eq!(before.unwrap_or(0) + step, value);
        }
        line.cursor
    };
    for (turn, shard) in ["east", "west"].into_iter().cycle().take(8).enumerate() {
        let mut changes = cluster.client().changes(shard).unwrap().after(&cursor);
        for count in 0..60 {
            cursor = apply(next(&mut changes).await);
            if count == 10 && turn % 3 == 0 {
                cluster.primary(shard).await.kill().await;
            }
        }
    }
    tellers.shutdown().await;
    cluster.wait_healthy().await;
    // It locks every key, so it comes after every transfer.
    let scans = ["east", "west"].map(|shard| json!({"op": "scan", "table": "t", "shard": shard}));
    let mut last =
        json!({"ops": [scans[0], scans[1], {"op": "put", "table": "end", "key": "", "value": 0}]});
    last = apis[0].post("/v1/transactions", last).await.ok();
    let mut changes = feed(&apis[4]).after(cursor);
    loop {
        let line = next(&mut changes).await;
        if line.changes[0].table == "end" {
            break;
        }
        apply(line);
    }
    let rows = last["results"].as_array().unwrap()[..2]
        .iter()
        .flat_map(|it| it["rows"].as_array().unwrap());
    assert_eq!(
        Vec::from_iter(copy.into_values()),
        Vec::from_iter(rows.map(|it| it["value"].as_i64().unwrap()))
    );
}

#[tokio::test]
async fn every_kind_of_commit_is_one_line_in_the_order_made_and_nothing_else_is() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    east.transact(json!([put("before", 0)])).await.ok();
    let mut live = feed(&west);
    let start = live.next().await.unwrap();
    assert_eq!(start.changes, []);

    let mut expected = Vec::new();
    for number in 0..20 {
        let (api, shard) = [(&east, "east"), (&west, "west")][number as usize % 2];
        api.transact(json!([put("k", number)])).await.ok();
        expected.push(json!([written(shard, "k", number)]));
    }
    east.prepare("undone", json!([put("undone", 1)])).await;
    east.prepare("outside", json!([put("outside", 2)])).await;
    east.xa("undone", "rollback", json!({})).await.ok();
    east.transact(json!([get("k"), on("west", get("k"))])).await.ok();
    // Its branch on east stays prepared.
    HalfDone::prepare(&east, &west, "decided").await.decide(&west).await;
    east.xa("outside", "commit", json!({})).await.ok();
    east.send("PUT", "/v1/tables/u/keys/lines", "[1,\r\n2]").await.ok();
    east.delete("/v1/tables/t/keys/k").await.ok();
    west.delete("/v1/tables/t").await.ok();
    let of_u = json!([{"shard": "east", "table": "u", "key": "lines", "value": [1, 2]}]);
    expected.extend([
        json!([written("east", "decided", 1)]),
        json!([written("east", "outside", 2)]),
        of_u.clone(),
        json!([{"shard": "east", "table": "t", "key": "k", "deleted": true}]),
        json!([{"shard": "west", "table": "t", "dropped": true}]),
    ]);
    for mut changes in [live, feed(&east).after(&start.cursor)] {
        for expected in &expected {
            assert_eq!(next_changes(&mut changes).await, *expected);
        }
        assert_eq!(changes.next().await.unwrap().changes, []);
    }
    let printed = site
        .cli(&east, &["changes", "--after", &start.cursor, "--table", "u", "--limit", "1"])
        .await;
    assert_eq!(serde_json::from_slice::<Value>(&printed.stdout).unwrap()["changes"], of_u);
}

#[tokio::test]
async fn a_branch_whose_prepare_is_purged_is_still_given_when_it_commits_after_the_cursor() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&SMALL_LOG).await;
    east.prepare("outside", json!([put("outside", 2)])).await;
    let ended = HalfDone::prepare(&east, &west, "ended").await;
    let lingering = HalfDone::prepare(&east, &west, "lingering").await;
    let earlier = HalfDone::prepare(&east, &west, "earlier").await;
    earlier.decide(&west).await;
    purge_log(&east).await;

    let cursor = token(&east).await;
    east.xa(&earlier.xid, "commit", json!({})).await.ok();
    east.xa("outside", "commit", json!({})).await.ok();
    ended.decide(&west).await;
    east.xa(&ended.xid, "commit", json!({})).await.ok();
    lingering.decide(&west).await;
    let mut changes = feed(&west).after(cursor);
    for (key, value) in [("outside", 2), ("ended", 1), ("lingering", 1)] {
        assert_eq!(next_changes(&mut changes).await, json!([written("east", key, value)]));
    }
}

#[tokio::test]
async fn a_cursor_that_is_malformed_foreign_or_too_old_is_refused_with_what_is_kept() {
    let (mut site, mut other_site) = (Site::new(), Site::new());
    let ((east, _), (other, _)) =
        (site.two_shards(&SMALL_LOG).await, other_site.two_shards(&[]).await);
    let after = async |text: &str| east.get(&format!("/v1/changes?after={text}")).await;
    let old = token(&east).await;
    purge_log(&east).await;
    let status = east.status().await;
    let kept = format!("east {}:{} to", status["uid"].as_str().unwrap(), status["first_retained"]);
    for (cursor, why) in [(&old, "no longer kept"), (&token(&other).await, "another shard")] {
        let said = after(cursor).await;
        said.is(410, "XA_RBTIMEOUT");
        assert!(said.text.contains(why) && said.text.contains("west "), "{}", said.text);
    }
    assert_eq!(feed(&east).after(&old).next().await.unwrap_err().code, Code::Timeout);
    for cursor in ["", "7", &old[..old.len() - 1], "%C3%A9"] {
        after(cursor).await.refuses(400, &kept);
    }
    let of_east = east.post("/v1/snapshots", json!({"shards": ["east"]})).await.ok();
    after(of_east["snapshot"].as_str().unwrap()).await.refuses(400, "some shards only");
}

#[tokio::test]
async fn what_a_reader_has_lately_read_outlives_the_usual_retention_and_a_failover() {
    let env = [("XASHARD_SEGMENT_BYTES", "4096"), ("XASHARD_RETAIN_SEGMENTS", "0")];
    let cluster = cluster(&["east"], 3, &env).await;
    let api = primary(&cluster, "east").await;
    let cursor = feed(&api).next().await.unwrap().cursor;
    for number in 0..60 {
        api.transact(json!([put("k", number), {"op": "put", "table": "u", "key": "", "value": "x".repeat(500)}])).await.ok();
    }
    cluster.primary("east").await.kill().await;
    let mut changes = cluster.client().changes("east").unwrap().after(cursor).of_table("t");
    for number in 0..60 {
        assert_eq!(next_changes(&mut changes).await, json!([written("east", "k", number)]));
    }
}

#[tokio::test]
async fn a_shard_that_is_added_joins_the_feed_from_its_first_write_and_one_that_is_down_is_named() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let cursor = token(&east).await;
    let [north, other, third] = site.shard("north", &[]).await;
    north.post("/v1/admin/switchover", json!({})).await.ok();
    other.transact(json!([put("first", 1)])).await.ok();
    let urls = [&north.url, &other.url, &third.url];
    let directory = json!({"shards": {"east": [east.url], "west": [west.url], "north": urls}});
    east.put("/v1/admin/directory", directory).await.ok();
    let mut changes = feed(&east).after(cursor);
    assert_eq!(next_changes(&mut changes).await, json!([written("north", "first", 1)]));

    site.processes[1].signal(Signal::STOP);
    let is_slow = |why: String| why.contains("slow to answer");
    eventually("the feed to say that it waits", async || {
        changes.next().await.unwrap().waiting.is_some_and(is_slow)
    })
    .await;
    site.processes[1].signal(Signal::KILL);
    eventually("the feed to say why it waits", async || {
        changes.next().await.unwrap().waiting.is_some_and(|why| why.starts_with("shard west"))
    })
    .await;
    assert_eq!(east.metric("xashard_feed_readers", "").await, Some(1.0));
}

#[tokio::test]
async fn a_forced_rollback_of_what_the_feed_has_given_ends_the_feed() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let mut changes = feed(&east).after(token(&east).await);
    let half_done = HalfDone::prepare(&east, &west, "k").await;
    half_done.decide(&west).await;
    assert_eq!(next_changes(&mut changes).await, json!([written("east", "k", 1)]));
    site.processes[1].signal(Signal::KILL);
    east.xa(&half_done.xid, "rollback", json!({"heuristic": true})).await.ok();
    let error = end_of(&mut changes).await;
    assert!(error.code == Code::Timeout && error.message.contains("by force"), "{error}");
}

async fn end_of(changes: &mut Changes) -> xashard_client::Error {
    loop {
        match changes.next().await {
            Ok(line) => assert_eq!(line.changes, []),
            Err(error) => return error,
        }
    }
}

#[tokio::test]
async fn the_feed_outlives_a_shard_that_leaves_empty_and_returns_but_not_one_that_leaves_with_data()
{
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let (alone, both) =
        (json!({"shards": {"east": [east.url]}}), east.get("/v1/directory").await.ok());
    let mut changes = feed(&east).after(token(&east).await);
    west.transact(json!([put("k", 1)])).await.ok();
    west.delete("/v1/tables/t").await.ok();
    next(&mut changes).await;
    let cursor = next(&mut changes).await.cursor;
    east.put("/v1/admin/directory", alone.clone()).await.ok();
    east.transact(json!([put("k", 2)])).await.ok();
    for changes in [&mut changes, &mut feed(&east).after(cursor)] {
        assert_eq!(next_changes(changes).await, json!([written("east", "k", 2)]));
    }
    east.put("/v1/admin/directory", both).await.ok();
    west.transact(json!([put("k", 3)])).await.ok();
    assert_eq!(next_changes(&mut changes).await, json!([written("west", "k", 3)]));
    east.put("/v1/admin/directory", alone).await.ok();
    assert_eq!(end_of(&mut changes).await.code, Code::Timeout);
}

#[tokio::test]
async fn a_token_that_is_revoked_loses_its_open_feed() {
    let mut site = Site::new();
    let (east, _) = site.two_shards(&TOKENS).await;
    let mut changes =
        Endpoint::new(&east.url, &Access::new(None, Some(APPLICATION)).unwrap()).unwrap().changes();
    changes.next().await.unwrap();
    site.write("token", "another-token");
    assert_eq!(end_of(&mut changes).await.code, Code::Unauthorized);
}
