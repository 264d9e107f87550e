//! A namespace in which Kubernetes refuses things: each refusal shows, and can be taken back.

use serde_json::{Value, json};
use xashard_e2e::kubernetes::{Namespace, wait_until};

use crate::support::{
    ONE_OPERATOR, change_spec, leave_external, manifest, resolve, text, uids, wait_for_reason,
    wait_for_run,
};

#[test]
fn what_kubernetes_refuses_shows_in_the_status_and_can_be_taken_back() {
    let ns = Namespace::with_operator("admission", &[ONE_OPERATOR]);
    set_quota(&ns, json!({"limits.memory": "2Gi", "requests.storage": "3Gi"}));
    let storage = json!({"size": "2Gi", "storageClassName": "nonesuch"});
    ns.apply(&manifest("Shard", "east", json!({"replicas": 1, "storage": storage})));
    wait_for_reason(&ns, "east", "Refused", "must specify limits.memory");
    change_spec(&ns, "east", json!({"resources": {"limits": {"memory": "1500Mi"}}}));
    wait_for_reason(&ns, "east", "Refused", r#""nonesuch" not found"#);
    change_spec(&ns, "east", json!({"storage": {"size": "1Gi", "storageClassName": null}}));
    ns.wait_ready("east");

    let pods = uids(&ns, "pods", "east");
    change_spec(&ns, "east", json!({"storage": {"size": "100Ti"}}));
    wait_for_reason(&ns, "east", "Blocked", "exceeded quota");
    change_spec(&ns, "east", json!({"storage": {"size": "1Gi"}}));
    ns.wait_ready("east");
    assert_eq!(uids(&ns, "pods", "east"), pods);

    assert_eq!(resolve(&ns, "limited", json!({"shard": "east"}))["phase"], "Succeeded");
    a_run_that_was_held_up_forces_no_later_branch(&ns);
    a_crash_is_quoted(&ns);
}

fn set_quota(ns: &Namespace, hard: Value) {
    let (metadata, spec) = (json!({"name": "quota"}), json!({"hard": hard}));
    let quota =
        json!({"apiVersion": "v1", "kind": "ResourceQuota", "metadata": metadata, "spec": spec});
    ns.apply(&quota.to_string());
    wait_until("the quota to be in force", || ns.get("quota/quota")["status"]["hard"] == hard);
}

fn a_run_that_was_held_up_forces_no_later_branch(ns: &Namespace) {
    set_quota(ns, json!({"pods": "2"}));
    let force = json!([{"xid": "reused", "outcome": "Rollback"}]);
    ns.apply(&manifest("XaResolution", "late", json!({"shard": "east", "force": force})));
    wait_until("the run to say why it has no pod", || {
        text(&ns.get("xaresolution/late")["status"]["message"]).contains("exceeded quota")
    });
    // Past what the Job allows for clocks.
    std::thread::sleep(std::time::Duration::from_secs(3));
    let east = ns.service("east-rw");
    leave_external(&east, "reused");
    ns.kubectl(&["delete", "quota/quota"]);
    let status = wait_for_run(ns, "late");
    assert!(text(&status["branches"][0]["reason"]).contains("younger than"), "{status}");
    assert_eq!(east.status().prepared_external.count, 1);
}

fn a_crash_is_quoted(ns: &Namespace) {
    let variable = json!({"name": "XASHARD_CACHE_BYTES", "value": "1"});
    let container = json!({"name": "xashard", "env": [variable]});
    change_spec(ns, "east", json!({"podTemplate": {"spec": {"containers": [container]}}}));
    wait_for_reason(ns, "east", "NoPrimary", "--cache-bytes");
}
