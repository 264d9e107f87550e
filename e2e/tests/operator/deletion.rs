//! Deleting Shards, the operator and whole namespaces.

use std::fs;

use serde_json::json;
use xashard_client::Json;
use xashard_client::wire::Answer;
use xashard_e2e::kubernetes::{Fate, Namespace, TABLE, leave_branch, wait_until};

use crate::support::{
    ONE_OPERATOR, change_spec, create_ready, let_it_reconcile, manifest, put, resolve, uids,
    wait_for_reason, with_shards,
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
    assert_eq!(resolve(ns, "first", json!({"shard": "east"}))["phase"], "Succeeded");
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
    assert_eq!(resolve(ns, "second", json!({"shard": "east"}))["inDoubt"], 1);
    assert_eq!(east.branches().len(), 1);
}

#[test]
fn every_way_to_delete_or_replace_a_shard_keeps_what_it_should() {
    let ns = with_shards("cascades", &SHARDS);
    let (east, west) = (ns.service("east-rw"), ns.service("west-rw"));
    west.retry::<Answer>(put(TABLE, "kept", 7));
    let (pods, claims) = (uids(&ns, "pods", "west"), uids(&ns, "pvc", "west"));

    change_spec(&ns, "west", json!({"storage": {"whenDeleted": "Delete"}}));
    ns.kubectl(&["delete", "shard/west", "--cascade=orphan", PATIENTLY]);
    let_it_reconcile(&ns);
    assert!(ns.get("pvc/data-west-0")["metadata"]["deletionTimestamp"].is_null());
    assert!(ns.get("secret/west-node")["metadata"]["ownerReferences"].is_null());
    create_ready(&ns, &[("west", 1)]);
    assert_eq!(uids(&ns, "pods", "west"), pods);

    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, manifest("Shard", "west", json!({"replicas": 1, "storage": {"size": "1Gi"}})))
        .unwrap();
    let replace = ["replace", "--filename", file.path().to_str().unwrap()];
    ns.kubectl(&replace);
    wait_until("the finalizer to be back", || {
        ns.get("shard/west")["metadata"]["finalizers"].is_array()
    });
    ns.kubectl(&[&replace[..], &["--force", PATIENTLY]].concat());
    ns.wait_ready("west");
    assert_eq!((uids(&ns, "pvc", "west"), west.get(TABLE, "kept")), (claims, Some(Json::from(7))));

    // Kubernetes takes the pods first, and the operator brings them back for as long as it waits.
    change_spec(&ns, "east", json!({"resolution": {"lingerSeconds": 3600}}));
    leave_branch(&east, &west, "needed", Fate::Committed);
    let pods = uids(&ns, "pods", "west");
    ns.kubectl(&["delete", "shard/west", "--cascade=foreground", "--wait=false"]);
    wait_until("the home to run again", || {
        let now = uids(&ns, "pods", "west");
        !now.is_empty() && now != pods
    });
    assert_eq!(west.get(TABLE, "kept"), Some(Json::from(7)));
    assert_eq!(resolve(&ns, "last", json!({"shard": "east"}))["committed"], 1);
    ns.kubectl(&["wait", "--for=delete", "shard/west", "pod/west-0", PATIENTLY]);
}
