//! The life of a branch beyond single steps of the state table.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::{Api, eventually, get, one_replica, put, restart};

async fn listed(api: &Api) -> Vec<Value> {
    api.get("/v1/xa").await.ok()["branches"].as_array().unwrap().clone()
}

/// Whether a writer of `key` is kept waiting.
async fn is_locked(api: &Api, key: &str) -> bool {
    let ops = json!([{"op": "get", "table": "t", "key": key, "for_update": true}]);
    let said = api.post("/v1/transactions", json!({"ops": ops, "lock_wait_ms": 50})).await;
    assert!(said.status == 200 || said.code() == "XA_RBTIMEOUT", "{said:?}");
    said.status != 200
}

#[tokio::test]
async fn each_join_owes_an_end_and_shares_the_work() {
    let (_cluster, api) = one_replica().await;
    api.xa("x", "start", json!({"ops": [put("a", 1)]})).await.ok();
    let joined = api.xa("x", "start", json!({"join": true, "ops": [get("a"), put("b", 2)]})).await;
    assert_eq!(joined.ok()["results"][0]["value"], 1);
    api.xa("x", "end", json!({})).await.ok();
    api.xa("x", "prepare", json!({})).await.is(409, "XAER_PROTO");
    api.xa("x", "end", json!({})).await.ok();
    api.xa("x", "commit", json!({"one_phase": true})).await.ok();
    assert_eq!((api.value("a").await, api.value("b").await), (Some(json!(1)), Some(json!(2))));
}

#[tokio::test]
async fn a_suspended_branch_keeps_its_work_and_its_locks() {
    let (_cluster, api) = one_replica().await;
    api.xa("x", "start", json!({"ops": [put("a", 1)]})).await.ok();
    api.xa("x", "end", json!({"suspend": true})).await.ok();
    assert!(is_locked(&api, "a").await);
    let body = json!({"resume": true, "ops": [get("a")], "then": "commit"});
    assert_eq!(api.xa("x", "start", body).await.ok()["results"][0]["value"], 1);
    assert_eq!(api.value("a").await, Some(json!(1)));
}

#[tokio::test]
async fn fields_that_contradict_each_other_are_refused() {
    let (_cluster, api) = one_replica().await;
    api.xa("x", "start", json!({})).await.ok();
    for (verb, body) in [
        ("start", json!({"join": true, "resume": true})),
        ("ops", json!({"join": true})),
        ("ops", json!({"home": {"shard": "west", "uid": "1"}})),
        ("ops", json!({"ops": [{"op": "get", "shard": "west", "table": "t", "key": "a"}]})),
        ("end", json!({"suspend": true, "fail": true})),
        ("rollback", json!({"one_phase": true})),
    ] {
        api.xa("x", verb, body).await.is(400, "XAER_INVAL");
        assert_eq!(api.state("x").await, "active");
    }
}

#[tokio::test]
async fn a_failed_op_dooms_the_branch_and_frees_its_locks() {
    let (_cluster, api) = one_replica().await;
    let ops = json!([put("a", 1), {"op": "check", "table": "t", "key": "a", "absent": true}]);
    let failed = api.xa("x", "start", json!({"ops": ops})).await;
    assert_eq!(failed.is(409, "XA_RBINTEGRITY")["op"], 1);
    assert_eq!(api.state("x").await, "rollback_only");
    assert!(!is_locked(&api, "a").await);
    api.xa("x", "prepare", json!({})).await.is(409, "XA_RBINTEGRITY");

    api.xa("y", "start", json!({"ops": ops, "then": "prepare"})).await.is(409, "XA_RBINTEGRITY");
    assert_eq!(api.state("y").await, "none");
    assert_eq!(api.value("a").await, None);
}

#[tokio::test]
async fn a_branch_that_wrote_nothing_ends_at_prepare() {
    let (_cluster, api) = one_replica().await;
    for ops in [json!([]), json!([get("a"), {"op": "scan", "table": "t"}])] {
        api.xa("x", "start", json!({"ops": ops})).await.ok();
        api.xa("x", "end", json!({})).await.ok();
        api.xa("x", "prepare", json!({})).await.is(200, "XA_RDONLY");
        api.xa("x", "start", json!({"ops": ops, "then": "prepare"})).await.is(200, "XA_RDONLY");
        assert!(listed(&api).await.is_empty());
        assert!(!is_locked(&api, "a").await);
        api.xa("x", "commit", json!({})).await.is(404, "XAER_NOTA");
    }
}

#[tokio::test]
async fn only_a_branch_that_is_not_prepared_times_out() {
    let (_cluster, api) = one_replica().await;
    let prepared = json!({"ops": [put("a", 1)], "then": "prepare", "timeout_ms": 500});
    api.xa("prepared", "start", prepared).await.ok();
    api.xa("open", "start", json!({"ops": [put("b", 1)], "timeout_ms": 600})).await.ok();
    eventually("the timeout", async || !is_locked(&api, "b").await).await;

    api.xa("open", "ops", json!({"then": "commit"})).await.is(409, "XA_RBTIMEOUT");
    assert_eq!(api.value("b").await, None);
    assert!(is_locked(&api, "a").await);
    api.xa("prepared", "commit", json!({})).await.ok();
}

#[tokio::test]
async fn a_forced_branch_stays_listed_without_locks_until_it_is_forgotten() {
    let (cluster, api) = one_replica().await;
    for verb in ["commit", "rollback"] {
        api.prepare(verb, json!([put(verb, 1)])).await;
        api.xa(verb, verb, json!({"heuristic": true})).await.ok();
    }
    restart(&cluster).await;
    let states: Vec<Value> = listed(&api).await.iter().map(|it| it["state"].clone()).collect();
    assert_eq!(states, ["heuristic_commit", "heuristic_rollback"]);
    assert_eq!((api.value("commit").await, api.value("rollback").await), (Some(json!(1)), None));
    for xid in ["commit", "rollback"] {
        assert!(!is_locked(&api, xid).await);
        api.xa(xid, "forget", json!({})).await.ok();
    }
    restart(&cluster).await;
    assert!(listed(&api).await.is_empty());
}

#[tokio::test]
async fn a_late_request_for_one_use_of_an_xid_leaves_the_next_alone() {
    let (_cluster, api) = one_replica().await;
    let first = api.prepare("x", json!([put("a", 1)])).await;
    api.xa("x", "commit", json!({"gtid": first})).await.ok();
    let again = api.xa("x", "commit", json!({})).await;
    assert_eq!(again.is(404, "XAER_NOTA")["last_outcome"], "committed");

    let second = api.prepare("x", json!([put("a", 2)])).await;
    for verb in ["commit", "rollback"] {
        api.xa("x", verb, json!({"gtid": first})).await.is(404, "XAER_NOTA");
    }
    assert_eq!(listed(&api).await[0]["gtid"], second);
    api.xa("x", "rollback", json!({"gtid": second})).await.ok();
    let again = api.xa("x", "commit", json!({})).await;
    assert_eq!(again.is(404, "XAER_NOTA")["last_outcome"], "rolled_back");
    assert_eq!(api.value("a").await, Some(json!(1)));
}

#[tokio::test]
async fn every_listed_xid_can_be_typed_back_after_a_restart() {
    let (cluster, api) = one_replica().await;
    let longest = format!("0x{0},0x{0},-2147483648", "ff".repeat(64));
    let xids = [
        "0x00",
        "0xff",
        "a%2Fb",
        "100%25",
        "a%2Cb",
        "a,b",
        "%22%27",
        "%2E%2E",
        "%2E",
        "%30x41",
        "A",
        "ab,c",
        "a,bc",
        "abc",
        "abc,,0",
        "%C3%A9,%20,7",
        &longest,
    ];
    let mut keys: Vec<(Value, String)> = Vec::new();
    for (number, xid) in xids.iter().enumerate() {
        let key = number.to_string();
        keys.push((api.prepare(xid, json!([put(&key, 1)])).await, key));
    }
    restart(&cluster).await;

    let branches = listed(&api).await;
    let names: BTreeSet<&str> = branches.iter().map(|it| it["xid"].as_str().unwrap()).collect();
    assert_eq!(names.len(), xids.len());
    for (done, branch) in branches.iter().enumerate() {
        let (_, key) = keys.iter().find(|(gtid, _)| *gtid == branch["gtid"]).unwrap();
        assert_eq!(api.value(key).await, None);
        api.xa(branch["xid"].as_str().unwrap(), "commit", json!({})).await.ok();
        assert_eq!(api.value(key).await, Some(json!(1)));
        assert_eq!(listed(&api).await.len(), xids.len() - done - 1);
    }
}

#[tokio::test]
async fn a_prepared_branch_hides_its_new_key_and_keeps_its_locks_through_a_crash() {
    let (cluster, api) = one_replica().await;
    let scan = json!({"op": "scan", "table": "t", "prefix": "range/"});
    api.prepare("x", json!([put("new", 1), get("read"), scan])).await;
    restart(&cluster).await;

    assert_eq!(api.value("new").await, None);
    assert_eq!(api.get("/v1/tables/t/keys").await.ok()["rows"], json!([]));
    for key in ["new", "read", "range/1"] {
        assert!(is_locked(&api, key).await, "{key}");
    }
    assert!(!is_locked(&api, "other").await);

    let rollback = async {
        api.await_waiters(2).await;
        let detail = api.get("/v1/xa/x").await.ok();
        assert_eq!(detail["waiters"][0]["key"], "new");
        let held = json!({"table": "t", "key": "new", "range": false, "exclusive": true});
        assert!(detail["keys"].as_array().unwrap().contains(&held), "{detail}");
        api.xa("x", "rollback", json!({})).await.ok();
    };
    let delete = api.transact(json!([{"op": "delete", "table": "t", "key": "new"}]));
    let write = async {
        api.await_waiters(1).await;
        api.put("/v1/tables/t/keys/new", json!(2)).await.ok();
    };
    let (deleted, (), ()) = tokio::join!(delete, write, rollback);
    assert_eq!(deleted.ok()["results"], json!([{"found": false}]));
    assert_eq!(api.value("new").await, Some(json!(2)));
}
