//! The custom resources and the operator as Kubernetes users meet them.

use serde_json::{Value, json};
use xashard_client::wire::{Answer, Op, Request, Transact};
use xashard_e2e::kubernetes::{Load, Namespace, TABLE, wait_until};

use crate::support::{
    change_spec, leader, let_it_reconcile, manifest, metric, scale_operator, text, uids,
    wait_for_reason, with_shards,
};

#[test]
fn mistakes_are_explained_and_a_steady_shard_is_left_alone() {
    let ns = Namespace::with_operator("resource", &["--set=security.networkPolicy=true"]);
    ns.create_shard("east", 1);
    let shard = ns.wait_ready("east");
    assert_eq!(shard["status"]["observedGeneration"], shard["metadata"]["generation"]);
    mistakes_are_refused(&ns);
    assert!(ns.kubectl(&["explain", "shard.spec.paused"]).contains("Stops the operator"));
    let table = ns.kubectl(&["get", "shards"]);
    assert!(table.contains("PRIMARY") && table.contains("east-0"), "{table}");
    assert_eq!(uids(&ns, "networkpolicies", "east").len(), 1);
    assert_eq!(metric(&ns, "shard_ready", r#"shard="east""#), 1);

    let load = Load::start(ns.service("east-rw"));
    a_faulty_template_is_named_and_restarts_nothing(&ns);
    services_can_be_exposed(&ns);
    the_standby_takes_over_and_undoes_drift(&ns);
    a_steady_shard_needs_no_writes(&ns);
    load.finish();
}

#[test]
fn a_shard_that_cannot_be_read_harms_no_other_and_a_blind_operator_is_not_ready() {
    let ns = with_shards("unreadable", &[("east", 1), ("west", 1)]);
    let pods = uids(&ns, "pods", "west");
    // No schema can bound the depth of a pod template.
    let nested = format!("{}1{}", r#"{"a":"#.repeat(300), "}".repeat(300));
    let patch = format!(r#"--patch={{"spec": {{"podTemplate": {nested}}}}}"#);
    ns.kubectl(&["patch", "shard/west", "--type=merge", &patch]);
    wait_until("the Shard to be reported", || {
        let row = ns.kubectl(&["get", "shard/west", "--output=wide"]);
        row.contains("InvalidSpec") && row.contains("recursion limit")
    });

    scale_operator(&ns, 0);
    scale_operator(&ns, 1);
    ns.create_shard("north", 1);
    ns.wait_ready("north");
    let ops = ["east", "west", "north"].map(|shard| Op::put(TABLE, "key", 1).on(shard)).into();
    ns.service("north-rw").retry::<Answer>(Request::Transact(Transact { ops, lock_wait_ms: None }));
    assert_eq!(uids(&ns, "pods", "west"), pods);
    ns.kubectl(&["delete", "shard/west", "--timeout=180s"]);

    scale_operator(&ns, 0);
    ns.patch(&format!("role/{}:xashard-operator:shard", ns.name), json!({"rules": []}));
    scale_operator(&ns, 1);
    let path = format!("/api/v1/namespaces/{}/pods/{}:8080/proxy/readyz", ns.name, leader(&ns));
    wait_until("the operator to say why it is not ready", || {
        let answer = ns.try_kubectl(&["get", "--raw", &path, "--v=8"]);
        answer.is_err_and(|refusal| refusal.contains("cannot watch the kind Shard"))
    });
}

fn mistakes_are_refused(ns: &Namespace) {
    let refused = |kind: &str, name: &str, spec: Value, words: &str| {
        let message = ns.try_apply(&manifest(kind, name, spec)).expect_err(words);
        assert!(message.contains(words), "{message}");
    };
    let sized = |size: &str| json!({"replicas": 1, "storage": {"size": size}});
    refused(
        "Shard",
        "even",
        json!({"replicas": 2, "storage": {"size": "1Gi"}}),
        "use 1, 3, 5 or 7",
    );
    refused("Shard", "east", sized("900Mi"), "cannot shrink");
    refused("Shard", "vague", sized("large"), "such as 10Gi");
    refused("Shard", &"a".repeat(53), sized("1Gi"), "at most 52 characters");
    refused("Shard", "east-rw", sized("1Gi"), "would clash");
    refused("Shard", "east.eu", sized("1Gi"), "no dots");
    for (part, field, value) in [
        ("resolution", "lingerSeconds", 9_999_999_999_i64),
        ("settings", "cacheBytes", 1),
        ("settings", "retainSegments", 65_536),
    ] {
        refused(
            "Shard",
            "bounds",
            json!({"storage": {"size": "1Gi"}, part: {field: value}}),
            field,
        );
    }
    let class = json!({"storage": {"size": "1Gi", "storageClassName": "fast"}});
    refused("Shard", "east", class, "storageClassName cannot change");
    assert!(
        ns.try_kubectl(&["scale", "shard/east", "--replicas=4"]).unwrap_err().contains("use 1, 3")
    );

    ns.apply(&manifest("XaResolution", "typo", json!({"shard": "eats"})));
    refused("XaResolution", "typo", json!({"shard": "east"}), "cannot change");
    wait_until("the XaResolution to say what it lacks", || {
        text(&ns.get("xaresolution/typo")["status"]["message"]).contains("no Shard eats")
    });
}

fn a_faulty_template_is_named_and_restarts_nothing(ns: &Namespace) {
    let pods = uids(ns, "pods", "east");
    change_spec(ns, "east", json!({"podTemplate": {"spec": {"toleration": []}}}));
    wait_for_reason(ns, "east", "Blocked", "toleration");
    change_spec(ns, "east", json!({"podTemplate": null}));
    ns.wait_ready("east");
    assert_eq!(uids(ns, "pods", "east"), pods);
}

fn services_can_be_exposed(ns: &Namespace) {
    let certificate = ns.secret("east-node", "tls.crt");
    let rw = json!({"type": "NodePort", "annotations": {"example.com/internal": "true"}});
    change_spec(
        ns,
        "east",
        json!({"services": {"rw": rw}, "certificateNames": ["db.example.com"]}),
    );
    let exposure = || {
        let service = ns.get("service/east-rw");
        [&service["spec"]["type"], &service["metadata"]["annotations"]["example.com/internal"]]
            .map(text)
    };
    wait_until("the Service to be exposed", || exposure() == ["NodePort", "true"]);
    wait_until("a new certificate", || ns.secret("east-node", "tls.crt") != certificate);
    change_spec(ns, "east", json!({"services": {"ro": {"annotations": {"not a key": ""}}}}));
    wait_for_reason(ns, "east", "Blocked", "not a key");
    change_spec(ns, "east", json!({"services": null}));
    wait_until("the Service to be as before", || exposure() == ["ClusterIP", ""]);
    ns.wait_ready("east");
}

fn the_standby_takes_over_and_undoes_drift(ns: &Namespace) {
    let first = leader(ns);
    let standby = ns.list("pods", "app.kubernetes.io/name=xashard-operator").into_iter();
    let standby =
        standby.map(|pod| text(&pod["metadata"]["name"])).find(|pod| *pod != first).unwrap();
    assert!(!ns.kubectl(&["logs", &standby]).contains("holding the Lease"));
    ns.kubectl(&["delete", "pod", &first]);
    assert_ne!(leader(ns), first);
    let_it_reconcile(ns);

    ns.kubectl(&["delete", "pdb/east"]);
    ns.patch("service/east-ro", json!({"spec": {"selector": {"xashard.io/role": "other"}}}));
    wait_until("the objects to be put back", || {
        uids(ns, "pdb", "east").len() == 1
            && ns.get("service/east-ro")["spec"]["selector"]["xashard.io/role"] == "replica"
    });
}

/// With the right to write taken away, any attempt fails a reconcile, even one that changes nothing.
fn a_steady_shard_needs_no_writes(ns: &Namespace) {
    let rules =
        json!([{"apiGroups": ["*"], "resources": ["*"], "verbs": ["get", "list", "watch"]}]);
    ns.patch(&format!("role/{}:xashard-operator:shard", ns.name), json!({"rules": rules}));
    let failures = || metric(ns, "reconciles_total", r#"result="error""#);
    let before = failures();
    let_it_reconcile(ns);
    let_it_reconcile(ns);
    assert_eq!(failures(), before);

    ns.kubectl(&["delete", "pdb/east"]);
    wait_until("a needed write to show as a failure", || failures() > before);
}
