//! Sharded tables, and the moves of their slots.

use std::collections::BTreeMap;
use std::process::Output;

use serde_json::{Value, json};
use xashard_client::slots::slot_of;
use xashard_client::wire::{Op, Request};
use xashard_client::{Access, Client, Coordinator, Endpoint, Router};

use crate::support::*;

async fn create(api: &Api) {
    api.put("/v1/tables/t", json!({"sharded": true})).await.ok();
}

/// The first keys that a new table has on east, and on west.
fn keys<const N: usize>(on_east: bool) -> [String; N] {
    let mut keys = (0..)
        .map(|number| format!("k{number}"))
        .filter(|key| (slot_of(key.as_bytes()) < 512) == on_east);
    [(); N].map(|()| keys.next().unwrap())
}

async fn fill(api: &Api, count: i64) -> BTreeMap<String, i64> {
    let rows = BTreeMap::from_iter((0..count).map(|number| (format!("r{number}"), number)));
    api.transact(rows.iter().map(|(key, value)| put(key, value)).collect()).await.ok();
    rows
}

async fn scan(api: &Api, query: &str) -> (Vec<(String, i64)>, bool) {
    let page = api.get(&format!("/v1/tables/t/keys?{query}")).await.ok();
    let rows = page["rows"].as_array().unwrap().iter();
    (
        rows.map(|row| (row["key"].as_str().unwrap().into(), row["value"].as_i64().unwrap()))
            .collect(),
        page["more"] == true,
    )
}

async fn counts(api: &Api) -> Value {
    api.get("/v1/slots").await.ok()["shards"].take()
}

async fn rebalance(site: &Site, api: &Api, flags: &[&str]) -> Output {
    site.cli(api, &[&["rebalance", "--max-pause-ms", "2000"], flags].concat()).await
}

#[track_caller]
fn assert_ends(output: Output, code: i32, words: &str) {
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(
        output.status.code() == Some(code) && said.contains(words),
        "{:?}: {said}",
        output.status
    );
}

#[tokio::test]
async fn every_op_works_at_every_replica_with_no_shard_named() {
    let cluster = cluster(&["east", "west"], 3, &[]).await;
    let apis = Vec::from_iter(cluster.replicas.iter().map(|it| Api::new(&it.url, None)));
    assert_eq!(counts(&apis[0]).await, json!({"east": 0, "west": 0}));
    create(&apis[4]).await;
    create(&apis[1]).await;
    assert_eq!(counts(&apis[0]).await, json!({"east": 512, "west": 512}));
    let ([a], [b]) = (keys(true), keys(false));
    for (turn, api) in (1..).zip(&apis) {
        api.transact(json!([add(&a, -1), add(&b, 1)])).await.ok();
        assert_eq!(
            [api.value(&a).await, api.value(&b).await],
            [Some(json!(-turn)), Some(json!(turn))]
        );
        let id = api.begin(json!({})).await;
        let results = api
            .run(&id, json!([put("x", turn), get(&b), {"op": "scan", "table": "t"}, get(&a)]))
            .await
            .ok();
        assert_eq!(
            (
                results["results"][2]["rows"].as_array().unwrap().len(),
                &results["results"][3]["value"]
            ),
            (3, &json!(-turn))
        );
        api.end(&id, "rollback").await.ok();
        for key in [keys::<2>(true), keys(false)].map(|[_, key]| key) {
            let path = format!("/v1/tables/t/keys/{key}");
            api.with("if-none-match", "*").put(&path, json!(1)).await.ok();
            assert_eq!(api.with("if-none-match", "*").put(&path, json!(2)).await.status, 412);
            api.delete(&path).await.ok();
            api.get(&path).await.is(404, "NOT_FOUND");
        }
        let failed = api.transact(json!([put("y", 1), {"op": "scan", "table": "t"}, {"op": "check", "table": "t", "key": b, "absent": true}])).await;
        assert_eq!(failed.is(409, "XA_RBINTEGRITY")["op"], 2);
        assert_eq!(
            api.get("/v1/tables").await.ok()["tables"],
            json!([{"name": "t", "engine": "btree"}])
        );
    }
    apis[2].delete("/v1/tables/t").await.ok();
    assert_eq!(
        (apis[5].value(&b).await, counts(&apis[5]).await),
        (None, json!({"east": 0, "west": 0}))
    );
    apis[3].transact(json!([put("late", 1)])).await.is(409, "XAER_PROTO");
    create(&apis[0]).await;
    assert_eq!(scan(&apis[3], "").await, (vec![], false));
}

#[tokio::test]
async fn a_scan_gives_all_shards_rows_in_order_page_by_page_and_a_tag_keeps_keys_together() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    create(&east).await;
    let rows = Vec::from_iter(fill(&west, 700).await);
    east.post("/v1/admin/checkpoint", json!({})).await.ok();
    for (order, bound) in [("", "after"), ("reverse=true&", "before")] {
        let (mut all, mut more) = scan(&east, &format!("{order}limit=97")).await;
        while more {
            let page =
                scan(&west, &format!("{order}limit=97&{bound}={}", all.last().unwrap().0)).await;
            assert!(page.0.len() == 97 || !page.1);
            all.extend(page.0);
            more = page.1;
        }
        if !order.is_empty() {
            all.reverse();
        }
        assert_eq!(all, rows);
    }
    let own = [scan(&east, "shard=east").await.0, scan(&east, "shard=west").await.0];
    assert!(
        own[0].iter().all(|(key, _)| slot_of(key.as_bytes()) < 512)
            && own[0].len() + own[1].len() == 700
    );

    let answer = east
        .transact((0..9).map(|number| put(&format!("{{u}}/{number}"), number)).collect())
        .await
        .ok();
    assert_eq!(answer["gtrid"], Value::Null, "it took more than one shard");
    for api in [&east, &west] {
        assert_eq!(
            scan(api, "prefix=%7Bu%7D/&after=%7Bu%7D/6").await.0,
            [("{u}/7".into(), 7), ("{u}/8".into(), 8)]
        );
    }
}

#[tokio::test]
async fn an_outside_branch_is_told_the_owner_of_a_foreign_key_and_goes_on() {
    let mut site = Site::new();
    let (east, _) = site.two_shards(&[]).await;
    create(&east).await;
    let ([own, undone], [foreign]) = (keys(true), keys(false));
    east.xa("x", "start", json!({"ops": [put(&own, 1)]})).await.ok();
    let refusal = east
        .xa("x", "ops", json!({"ops": [put(&undone, 1), put(&foreign, 1)]}))
        .await
        .is(409, "XAER_PROTO");
    assert_eq!((&refusal["owner"], &refusal["op"]), (&json!("west"), &json!(1)));
    assert_eq!(east.get("/v1/xa/x").await.ok()["locks"], 2, "only its own key and that slot");
    east.xa("x", "ops", json!({"ops": [{"op": "scan", "table": "t"}]})).await.is(409, "XAER_PROTO");
    east.xa("x", "ops", json!({"then": "commit"})).await.ok();
    assert_eq!(scan(&east, "").await.0, [(own, 1)]);
    let named = east.get(&format!("/v1/tables/t/keys/{foreign}?shard=east")).await;
    assert_eq!(named.is(409, "XAER_PROTO")["owner"], "west");
}

#[tokio::test]
async fn a_new_shard_takes_its_share_and_snapshots_keys_and_the_feed_do_not_notice() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    create(&east).await;
    let rows = Vec::from_iter(fill(&east, 500).await);
    let [north] = site.shard("north", &[]).await;
    let directory =
        json!({"shards": {"east": [east.url], "west": [west.url], "north": [north.url]}});
    for api in [&north, &east, &west] {
        api.put("/v1/admin/directory", directory.clone()).await.ok();
    }
    assert_eq!(north.value("r7").await, Some(json!(7)));
    let once = async || {
        let ops = json!([add("r1", 0), add("r2", 0), {"op": "scan", "table": "t", "limit": 3}]);
        let keyed = |key: &str| east.with("idempotency-key", key);
        [
            keyed("a").transact(ops).await.ok(),
            keyed("b").transact(json!([add("r3", 0)])).await.ok(),
            keyed("c").put("/v1/tables/t/keys/r4", json!(4)).await.ok(),
        ]
    };
    let first_answers = once().await;
    let token =
        east.post("/v1/snapshots", json!({"ttl_ms": 600_000})).await.ok()["snapshot"].take();
    let token = token.as_str().unwrap();

    assert_ends(rebalance(&site, &west, &["--dry-run"]).await, 0, "north");
    assert_eq!(counts(&north).await, json!({"east": 512, "north": 0, "west": 512}));
    assert_ends(rebalance(&site, &west, &[]).await, 0, "moved 341 slots");
    assert_eq!(counts(&north).await, json!({"east": 341, "north": 341, "west": 342}));
    assert_ends(rebalance(&site, &east, &["--drain", "east"]).await, 0, "moved 341 slots");
    assert_eq!(east.metric("xashard_slots", "").await, Some(0.0));
    assert_eq!(once().await, first_answers);
    assert_eq!(scan(&east, "").await.0, rows);
    north.transact(rows.iter().map(|(key, _)| add(key, 1)).collect()).await.ok();

    assert_eq!(scan(&north, &format!("snapshot={token}")).await.0, rows);
    for number in 0..9 {
        assert_eq!(
            west.get(&format!("/v1/tables/t/keys/r{number}?snapshot={token}")).await.ok(),
            number
        );
    }
    let printed = site.cli(&east, &["changes", "--after", token, "--limit", "1"]).await;
    let line: Value = serde_json::from_slice(&printed.stdout).unwrap();
    assert_eq!(line["changes"].as_array().unwrap().len(), 500);

    let has_dropped = async || east.get("/v1/binlog?limit=10000").await.text.contains("drop_slots");
    assert!(!has_dropped().await);
    east.delete(&format!("/v1/snapshots/{token}")).await.ok();
    eventually("the old rows to go", has_dropped).await;
}

#[tokio::test]
async fn a_stuck_branch_keeps_only_its_own_slot_and_bad_moves_are_refused() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    assert_ends(rebalance(&site, &east, &[]).await, 0, "moved 0 slots");
    create(&east).await;
    assert_ends(
        rebalance(&site, &east, &["--drain", "east", "--drain", "west"]).await,
        1,
        "drain the last",
    );
    assert_ends(rebalance(&site, &east, &["--drain", "south"]).await, 3, "no shard is named");
    let twice = ["--weight", "east=2", "--drain", "east"];
    assert_ends(rebalance(&site, &east, &twice).await, 2, "named twice");
    let [stuck] = keys(true);
    east.prepare("x", json!([put(&stuck, 1)])).await;
    let second = async {
        eventually("the first to run", async || counts(&east).await["east"] != 512).await;
        rebalance(&site, &west, &["--drain", "west"]).await
    };
    let flags = ["rebalance", "--drain", "east", "--patience", "8", "--max-pause-ms", "1000"];
    let (first, second) = tokio::join!(site.cli(&east, &flags), second);
    assert_ends(second, 1, "another rebalance is running");
    assert_ends(first, 1, &format!("slots {{{}}} of shard east", slot_of(stuck.as_bytes())));
    assert_eq!(west.get("/v1/slots").await.ok()["moving"], Value::Null);
    assert_eq!(counts(&west).await, json!({"east": 1, "west": 1023}));
    east.xa("x", "commit", json!({})).await.ok();
    assert_ends(rebalance(&site, &east, &["--drain", "east"]).await, 0, "moved 1 slots");
    assert_eq!(scan(&west, "shard=west").await.0, [(stuck, 1)]);
}

#[tokio::test]
async fn a_table_is_not_sharded_over_a_plain_one_a_low_level_or_by_the_wrong_token() {
    let mut site = Site::new();
    site.write(
        "limited",
        "- {name: e, token: e, shards: [east]}\n- {name: t, token: t, tables: [t]}",
    );
    let (east, west) =
        site.two_shards(&[&TOKENS[..], &["--limited-tokens-file", "limited"]].concat()).await;
    let (of_east, of_t, admin) =
        (east.with_token("e"), east.with_token("t"), east.with_token(ADMIN));
    let (east, west) = (east.with_token(APPLICATION), west.with_token(APPLICATION));
    let sharded = json!({"sharded": true});
    west.transact(json!([put("k", 1)])).await.ok();
    assert!(
        east.put("/v1/tables/t", sharded.clone()).await.is(409, "XAER_PROTO")["message"]
            .to_string()
            .contains("west")
    );
    west.delete("/v1/tables/t").await.ok();
    of_east.put("/v1/tables/t", sharded.clone()).await.is(403, "FORBIDDEN");
    create(&of_t).await;
    east.put("/v1/tables/t", json!({})).await.is(409, "XAER_PROTO");
    east.delete("/v1/tables/t?shard=west").await.is(409, "XAER_PROTO");

    let ([own], [foreign]) = (keys(true), keys(false));
    of_east.transact(json!([put(&own, 1)])).await.ok();
    of_east.transact(json!([put(&foreign, 1)])).await.is(403, "FORBIDDEN");
    of_east.get(&format!("/v1/tables/t/keys/{foreign}")).await.is(403, "FORBIDDEN");
    of_east.get("/v1/tables/t/keys").await.is(403, "FORBIDDEN");
    of_t.prepare("x", json!([get(&own), put(&own, 2)])).await;
    of_t.xa("x", "commit", json!({})).await.ok();
    assert_eq!(scan(&of_t, "").await.0, [(own, 2)]);
    let forged = json!([on(
        "west",
        json!({"op": "put", "table": "\u{2}slots", "key": "version", "value": 9})
    )]);
    east.transact(forged).await.refuses(400, "control character");

    let old = site.start("old", &TOKENS).await.with_token(ADMIN);
    old.post("/v1/admin/init?level=1", json!({"replicas": 1})).await.ok();
    admin
        .put(
            "/v1/admin/directory",
            json!({"shards": {"east": [east.url], "west": [west.url], "old": [old.url]}}),
        )
        .await
        .ok();
    let refusal = east.put("/v1/tables/u", sharded).await.is(409, "XAER_PROTO");
    assert!(refusal["message"].to_string().contains("shard old needs level 2"), "{refusal}");
    assert_ends(rebalance(&site, &east, &["--token", ADMIN]).await, 1, "xashard admin upgrade");
}

#[tokio::test]
async fn the_rust_router_goes_straight_to_the_owner_and_follows_a_move() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    create(&east).await;
    let client = Client::discover(&east.url, &Access::default()).await.unwrap();
    let (router, [key]) = (Router::new(client.clone(), "east"), keys(false));
    let answers = async || east.metric("xashard_answers_total", "XA_OK").await;
    let before = answers().await;
    router
        .call(Request::Put { table: "t".into(), key: key.clone(), value: 1.into() })
        .await
        .unwrap();
    assert_eq!(answers().await, before);

    let map = Endpoint::new(&west.url, &Access::default()).unwrap().slots().await.unwrap();
    assert_eq!((map.owner("t", &key), map.owner("plain", &key)), (Some("west"), None));
    assert_ends(rebalance(&site, &east, &["--drain", "west"]).await, 0, "moved 512");
    let mut transaction = Coordinator::new(client).begin();
    transaction.run("west", vec![Op::add("t", &key, 1)]).await.unwrap_err().owner().unwrap();
    router.run(&mut transaction, Op::add("t", &key, 1)).await.unwrap();
    transaction.commit().await.unwrap();
    assert_eq!(west.value(&key).await, Some(json!(2)));
}

#[tokio::test]
async fn a_scan_that_would_read_far_more_than_it_gives_ends_its_page_early() {
    let mut site = Site::new();
    let (east, _) = site.two_shards(&[]).await;
    create(&east).await;
    let tags: [String; 12] = keys(true);
    for tag in &tags {
        east.transact(json!([
            put(&format!("a{{{tag}}}"), 1),
            put(&format!("b{{{tag}}}"), "x".repeat(1_000_000))
        ]))
        .await
        .ok();
    }
    let (first, more) = scan(&east, "limit=12").await;
    assert!(more && (1..12).contains(&first.len()), "{first:?}");
    let (rest, _) = scan(
        &east,
        &format!(
            "limit={}&after={}",
            12 - first.len(),
            first.last().unwrap().0.replace('{', "%7B").replace('}', "%7D")
        ),
    )
    .await;
    assert_eq!(first.len() + rest.len(), 12);
}

#[tokio::test]
async fn a_snapshot_outlives_a_move_that_is_begun_twice_and_one_to_a_shard_that_it_lacks() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    create(&east).await;
    let rows = Vec::from_iter(fill(&east, 3_000).await);
    let take = async || {
        let taken = east.post("/v1/snapshots", json!({"ttl_ms": 600_000})).await.ok();
        format!("limit=3000&snapshot={}", taken["snapshot"].as_str().unwrap())
    };
    let at_snapshot = take().await;
    let [north] = site.shard("north", &[]).await;
    let directory =
        json!({"shards": {"east": [east.url], "west": [west.url], "north": [north.url]}});
    for api in [&north, &east, &west] {
        api.put("/v1/admin/directory", directory.clone()).await.ok();
    }
    let mut slow = tokio::process::Command::new(BINARY);
    slow.args([
        "rebalance",
        "--weight",
        "north=0",
        "--drain",
        "east",
        "--rows-per-second",
        "5",
        "--url",
        &east.url,
    ]);
    let mut slow = slow.kill_on_drop(true).spawn().unwrap();
    eventually("a row to be copied", async || {
        let staged = west.try_send("GET", "/v1/tables/%02slots/keys/staged", "").await.unwrap();
        staged.status == 200 && staged.ok()["step"].as_u64() > Some(1)
    })
    .await;
    slow.kill().await.unwrap();
    for weights in [["north=0", "east=15"], ["north=1", "east=15"]] {
        let flags = ["--weight", weights[0], "--weight", weights[1], "--weight", "west=17"];
        assert_ends(rebalance(&site, &east, &flags).await, 0, "moved");
        assert_eq!(scan(&north, &at_snapshot).await.0, rows);
    }
}

#[tokio::test]
async fn a_locking_scan_has_the_rows_of_commits_that_handed_their_locks_on() {
    let cluster = cluster(&["east"], 3, &[]).await;
    let api = Api::new(&cluster.replicas[0].url, None);
    create(&api).await;
    let insert = async |writer: usize| {
        for turn in 0..15 {
            api.transact(json!([add("count", 1), put(&format!("r{writer}-{turn}"), 1)])).await.ok();
        }
    };
    let count = async {
        for _ in 0..15 {
            let count = json!({"op": "get", "table": "t", "key": "count"});
            let scan = json!({"op": "scan", "table": "t", "prefix": "r", "shard": "east"});
            let results = api.transact(json!([count, scan])).await.ok()["results"].take();
            let rows = results[1]["rows"].as_array().unwrap().len();
            assert_eq!(rows as u64, results[0]["value"].as_u64().unwrap_or(0));
        }
    };
    tokio::join!(insert(0), insert(1), insert(2), count);
}

#[tokio::test]
async fn a_blank_replica_does_not_say_that_no_table_is_sharded() {
    let mut site = Site::new();
    assert_eq!(site.start("east", &[]).await.get("/v1/slots").await.status, 503);
}
