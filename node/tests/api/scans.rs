//! Scans with `before` and `reverse`.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::{cluster, on, one_replica, put, replicas};

fn keys(page: &Value) -> Vec<&str> {
    page["rows"].as_array().unwrap().iter().map(|row| row["key"].as_str().unwrap()).collect()
}

#[tokio::test]
async fn any_bounds_in_either_direction_match_a_set_with_the_branchs_own_writes() {
    let (_cluster, api) = one_replica().await;
    let mut random = fastrand::Rng::with_seed(17);
    let any_key = |random: &mut fastrand::Rng| -> String {
        (0..random.usize(..4)).map(|_| ['\0', 'a', 'b', 'é'][random.usize(..4)]).collect()
    };
    let mut model = BTreeSet::new();
    for round in 0..30 {
        let (mut ops, mut pages) = (Vec::new(), Vec::new());
        for _ in 0..100 {
            let key = any_key(&mut random);
            match random.u8(..5) {
                0 => ops.push((model.insert(key.clone()), put(&key, 1)).1),
                1 => ops.push(
                    (model.remove(&key), json!({"op": "delete", "table": "t", "key": key})).1,
                ),
                _ => {
                    let [prefix, after, before] = [4, 3, 2]
                        .map(|odds| (random.u8(..odds) == 0).then(|| any_key(&mut random)));
                    let (reverse, limit) = (random.bool(), random.usize(1..4));
                    let mut within =
                        Vec::from_iter(model.clone().into_iter().filter(|key: &String| {
                            prefix.as_ref().is_none_or(|prefix| key.starts_with(prefix))
                                && after.as_ref().is_none_or(|after| key > after)
                                && before.as_ref().is_none_or(|before| key < before)
                        }));
                    if reverse {
                        within.reverse();
                    }
                    let more = within.len() > limit;
                    within.truncate(limit);
                    pages.push((ops.len(), within, more));
                    ops.push(json!({"op": "scan", "table": "t", "prefix": prefix, "after": after, "before": before, "reverse": reverse, "limit": limit}));
                }
            }
        }
        let results = api.transact(json!(ops)).await.ok()["results"].take();
        for (at, expected, more) in pages {
            assert_eq!(keys(&results[at]), expected, "{}", ops[at]);
            assert_eq!(results[at]["more"], more, "{}", ops[at]);
        }
        if round % 4 == 0 {
            api.post("/v1/admin/checkpoint", json!({})).await.ok();
        }
    }
}

#[tokio::test]
async fn every_way_to_scan_carries_both_through_a_replica_and_to_another_shard() {
    let cluster = cluster(&["east", "west"], 3, &[]).await;
    let api = replicas(&cluster, "east").await.remove(0);
    let rows = ["a", "b", "c"].into_iter().flat_map(|key| [put(key, 1), on("west", put(key, 1))]);
    api.transact(rows.collect()).await.ok();
    let scan = json!({"op": "scan", "table": "t", "before": "c", "reverse": true});
    let (here, both) = (json!([put("z", 1), scan]), json!([on("west", scan.clone()), scan]));
    let id = api.begin(json!({})).await;
    let answers = [
        api.transact(here.clone()).await,
        api.transact(both.clone()).await,
        api.with("idempotency-key", "k").transact(both.clone()).await,
        api.xa("x", "start", json!({"ops": here, "then": "commit"})).await,
        api.run(&id, both).await,
    ];
    for answer in answers.map(|said| said.ok()) {
        let pages = answer["results"].as_array().unwrap().iter().filter(|it| **it != json!({}));
        assert!(pages.map(keys).all(|keys| keys == ["b", "a"]), "{answer}");
    }
    for more in ["", "&shard=west"] {
        let page = api.get(&format!("/v1/tables/t/keys?before=c&reverse=true{more}")).await.ok();
        assert_eq!(keys(&page), ["b", "a"]);
    }
    assert!(api.is_locked("aa").await && !api.is_locked("c").await);
    api.get("/v1/tables/t/keys?reverse=maybe").await.refuses(400, "`reverse`");
    let on_a_get = json!([{"op": "get", "table": "t", "key": "a", "reverse": true}]);
    api.transact(on_a_get).await.refuses(400, "no field `reverse`");
}
