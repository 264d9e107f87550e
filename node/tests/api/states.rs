//! Each verb in each state of a branch.

use serde_json::{Value, json};

use crate::support::{Api, one_replica, put};

const STATES: [&str; 8] = [
    "none",
    "active",
    "suspended",
    "idle",
    "prepared",
    "rollback_only",
    "heuristic_commit",
    "heuristic_rollback",
];

/// Takes a branch that writes the key of its own name to `state`.
async fn bring_to(api: &Api, xid: &str, state: &str) {
    let start = ("start", json!({"ops": [put(xid, 1)]}));
    let prepared = ("start", json!({"ops": [put(xid, 1)], "then": "prepare"}));
    let steps = match state {
        "none" => vec![],
        "active" => vec![start],
        "suspended" => vec![start, ("end", json!({"suspend": true}))],
        "idle" => vec![start, ("end", json!({}))],
        "prepared" => vec![start, ("end", json!({})), ("prepare", json!({}))],
        "rollback_only" => vec![start, ("end", json!({"fail": true}))],
        "heuristic_commit" => vec![prepared, ("commit", json!({"heuristic": true}))],
        "heuristic_rollback" => vec![prepared, ("rollback", json!({"heuristic": true}))],
        _ => unreachable!(),
    };
    for (verb, body) in steps {
        api.xa(xid, verb, body).await.ok();
    }
    assert_eq!(api.state(xid).await, state);
}

/// A cell is a code, a new state after `>`, or both. With no code it is `XA_OK`.
async fn check_row(verb: &str, body: Value, row: &str) {
    let (_cluster, api) = one_replica().await;
    let cells: Vec<&str> = row.split_whitespace().collect();
    assert_eq!(cells.len(), STATES.len());
    for (before, cell) in STATES.into_iter().zip(cells) {
        let (code, after) = cell.split_once('>').unwrap_or((cell, before));
        let (status, code) = match code {
            "" => (200, "XA_OK".to_owned()),
            "NOTA" => (404, "XAER_NOTA".to_owned()),
            "PROTO" | "DUPID" => (409, format!("XAER_{code}")),
            "RB" => (409, "XA_RBROLLBACK".to_owned()),
            _ => (409, format!("XA_{code}")),
        };
        let xid = before;
        bring_to(&api, xid, before).await;
        let said = api.xa(xid, verb, body.clone()).await;
        assert_eq!((said.status, said.code()), (status, &*code), "when {before}: {said:?}");
        assert_eq!(api.state(xid).await, after, "when {before}");

        let committed = before == "heuristic_commit" || (verb == "commit" && status == 200);
        assert_eq!(api.value(xid).await.is_some(), committed, "when {before}");
        if after == "none" {
            api.transact(json!([put(xid, 2)])).await.ok();
        }
    }
}

macro_rules! rows {
    ($($name:ident: $verb:literal, $body:tt, $row:literal;)*) => {$(
        #[tokio::test]
        async fn $name() {
            check_row($verb, json!($body), $row).await;
        }
    )*};
}

rows! {
    start:       "start",    {},                  ">active DUPID          DUPID          DUPID     DUPID DUPID   DUPID   DUPID";
    join:        "start",    {"join": true},      "NOTA    >active        PROTO          >active   PROTO RB      PROTO   PROTO";
    resume:      "start",    {"resume": true},    "NOTA    PROTO          >active        PROTO     PROTO RB      PROTO   PROTO";
    ops:         "ops",      {"ops": []},         "NOTA    >active        PROTO          PROTO     PROTO RB      PROTO   PROTO";
    end:         "end",      {},                  "NOTA    >idle          >idle          PROTO     PROTO RB      PROTO   PROTO";
    end_suspend: "end",      {"suspend": true},   "NOTA    >suspended     PROTO          PROTO     PROTO RB      PROTO   PROTO";
    end_fail:    "end",      {"fail": true},      "NOTA    >rollback_only >rollback_only PROTO     PROTO RB      PROTO   PROTO";
    prepare:     "prepare",  {},                  "NOTA    PROTO          PROTO          >prepared PROTO RB>none PROTO   PROTO";
    commit:      "commit",   {},                  "NOTA    PROTO          PROTO          PROTO     >none RB>none HEURCOM HEURRB";
    one_phase:   "commit",   {"one_phase": true}, "NOTA    PROTO          PROTO          >none     PROTO RB>none HEURCOM HEURRB";
    rollback:    "rollback", {},                  "NOTA    >none          >none          >none     >none >none   HEURCOM HEURRB";
    forget:      "forget",   {},                  "NOTA    PROTO          PROTO          PROTO     PROTO PROTO   >none   >none";
}
