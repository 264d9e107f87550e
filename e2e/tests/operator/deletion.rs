//! Deleting Shards, the operator and whole namespaces.

use serde_json::json;
use xashard_client::Json;
use xashard_e2e::kubernetes::{Fate, Namespace, TABLE, leave_branch, wait_until};

use crate::support::{
    ONE_OPERATOR, change_spec, create_ready, let_it_reconcile, manifest, uids, wait_for_reason,
    with_shards,
};

const SHARDS: [(&str, usize); 2] = [("east", 1), ("west", 1)];
const PATIENTLY: &str = "--timeout=180s";

#[test]
fn data_outlives_its_shard_and_a_home_outlives_its_branches() {
    let ns = with_shards("deletion", &SHARDS);
    all_go_at_once_and_come_back(&ns);
    a_home_waits_and_its_successor_presumes_nothing(&ns);

    // The operator runs in this namespace, and goes before the Shards do.
    ns.kubectl(&["delete", "namespace", &ns.name, PATIENTLY]);
}

fn all_go_at_once_and_come_back(ns: &Namespace) {
    let (east, west) = (ns.service("east-rw"), ns.service("west-rw"));
    leave_branch(&east, &west, "from-east", Fate::Committed);
    leave_branch(&west, &east, "from-west", Fate::Committed);
    ns.kubectl(&["delete", "shards", "--all", PATIENTLY]);
    ns.uninstall();
    ns.install(&[ONE_OPERATOR]);
    create_ready(ns, &SHARDS);
    // The same connections, so the keys are the same too.
    assert_eq!(east.get(TABLE, "from-east"), Some(Json::from(1)));
    assert_eq!(west.get(TABLE, "from-west"), Some(Json::from(1)));
}

fn a_home_waits_and_its_successor_presumes_nothing(ns: &Namespace) {
    let east = ns.service("east-rw");
    change_spec(ns, "east", json!({"resolution": {"lingerSeconds": 3600}}));
    change_spec(ns, "west", json!({"storage": {"whenDeleted": "Delete"}}));
    wait_until("the earlier runs to end", || {
        ns.list("xaresolutions", "").iter().all(|run| run["status"]["completionTime"].is_string())
    });
    let xid = leave_branch(&east, &ns.service("west-rw"), "needed", Fate::Committed);
    ns.kubectl(&["delete", "shard/west", "--wait=false"]);
    wait_for_reason(ns, "west", "DeletionWaits", &format!("branch {xid} on shard east"));
    let_it_reconcile(ns);
    assert_eq!(uids(ns, "pods", "west").len(), 1);
    resolve(ns, "first");
    ns.kubectl(&["wait", "--for=delete", "shard/west", PATIENTLY]);
    assert_eq!(east.get(TABLE, "needed"), Some(Json::from(1)));
    wait_until("the volume to be deleted", || uids(ns, "pvc", "west").is_empty());

    // This time the finalizer is overruled, and the data is thrown away by hand.
    create_ready(ns, &[("west", 1)]);
    leave_branch(&east, &ns.service("west-rw"), "orphaned", Fate::Committed);
    ns.kubectl(&["delete", "shard/west", "--wait=false"]);
    ns.patch("shard/west", json!({"metadata": {"finalizers": null}}));
    ns.kubectl(&["delete", "pvc/data-west-0", PATIENTLY]);
    create_ready(ns, &[("west", 1)]);
    resolve(ns, "second");
    assert_eq!(ns.get("xaresolution/second")["status"]["inDoubt"], 1);
    assert_eq!(east.branches().len(), 1);
}

fn resolve(ns: &Namespace, name: &str) {
    ns.apply(&manifest("XaResolution", name, json!({"shard": "east"})));
    ns.kubectl(&["wait", "--for=condition=Complete", "xaresolution", name, PATIENTLY]);
}
