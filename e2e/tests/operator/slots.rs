//! A Shard is added, drained and deleted under writes to a sharded table.

use serde_json::{Value, json};
use xashard_e2e::kubernetes::{Load, Namespace, TABLE, wait_until};

use crate::support::{
    change_spec, create_ready, let_it_reconcile, manifest, uids, wait_for_reason, with_shards,
};

const PATIENTLY: &str = "--timeout=180s";

#[test]
fn slots_spread_to_a_new_shard_which_is_deleted_only_once_it_is_drained() {
    let ns = with_shards("slots", &[("east", 1), ("west", 1)]);
    assert_eq!(slots(&ns), json!([null, null]));
    let east = ns.service("east-rw");
    east.create_sharded_table(TABLE);
    let load = Load::start(east);
    wait_until("the slots to be counted", || slots(&ns) == json!([512, 512]));

    change_spec(&ns, "west", json!({"rebalancing": {"enabled": false}}));
    create_ready(&ns, &[("north", 1)]);
    change_spec(&ns, "north", json!({"weight": 2}));
    ns.wait_for_condition("north", "Balanced", "Off", "its share is 512 slots: Shard west");
    assert_eq!(ns.list("jobs", "xashard.io/moves").len(), 0);
    // The programs may be unoptimised, and the machine busy.
    let rebalancing = json!({"enabled": true, "rowsPerSecond": 5000, "maxPauseMs": 2000});
    change_spec(&ns, "west", json!({"rebalancing": rebalancing}));
    ns.wait_for_condition("north", "Balanced", "Moving", "Job xashard-rebalance");
    wait_until("the slots to spread", || slots(&ns) == json!([256, 512, 256]));
    load.wait_for_writes();

    change_spec(&ns, "north", json!({"storage": {"whenDeleted": "Delete"}}));
    ns.kubectl(&["delete", "shard/north", "--wait=false"]);
    wait_for_reason(&ns, "north", "DeletionWaits", "it still owns slots");
    let_it_reconcile(&ns);
    assert_eq!((uids(&ns, "pods", "north").len(), slots(&ns)), (1, json!([256, 512, 256])));
    change_spec(&ns, "north", json!({"weight": 0}));
    ns.kubectl(&["wait", "--for=delete", "shard/north", "pvc/data-north-0", PATIENTLY]);
    wait_until("the others to own all slots", || slots(&ns) == json!([512, 512]));
    load.finish();

    for shard in ["east", "west"] {
        change_spec(&ns, shard, json!({"weight": 0}));
    }
    ns.wait_for_condition("west", "Balanced", "NoWeight", "");

    // A successor that has yet to start keeps them too.
    let successor = json!({"replicas": 1, "storage": {"size": "1Gi"}, "paused": true});
    ns.apply(&manifest("Shard", "south", successor));
    ns.kubectl(&["delete", "shard/east", "shard/west", "--wait=false"]);
    wait_for_reason(&ns, "west", "DeletionWaits", "it still owns slots");
    ns.kubectl(&["delete", "shards", "--all", PATIENTLY]);
}

/// Of each Shard, in the order of their names.
fn slots(ns: &Namespace) -> Value {
    ns.list("shards", "").iter().map(|shard| shard["status"]["slots"].clone()).collect()
}
