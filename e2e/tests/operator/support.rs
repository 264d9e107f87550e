//! What the scenarios do and look at again and again.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use xashard_client::wire::{Op, Request};
use xashard_client::{Gtid, Xid};
use xashard_e2e::kubernetes::{Connection, Namespace, TABLE, wait_for, wait_until};

pub const ONE_OPERATOR: &str = "--set=operator.replicas=1";

/// A namespace with an operator and these Shards, all ready.
pub fn with_shards(test: &str, shards: &[(&str, usize)]) -> Namespace {
    let ns = Namespace::with_operator(test, &[ONE_OPERATOR]);
    create_ready(&ns, shards);
    ns
}

pub fn create_ready(ns: &Namespace, shards: &[(&str, usize)]) {
    for (name, replicas) in shards {
        ns.create_shard(name, *replicas);
    }
    for (name, _) in shards {
        ns.wait_ready(name);
    }
}

pub fn manifest(kind: &str, name: &str, spec: Value) -> String {
    let metadata = json!({"name": name});
    json!({"apiVersion": "xashard.io/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec})
        .to_string()
}

/// Runs an XaResolution until it ends, and gives its status.
#[track_caller]
pub fn resolve(ns: &Namespace, name: &str, spec: Value) -> Value {
    ns.apply(&manifest("XaResolution", name, spec));
    wait_for_run(ns, name)
}

#[track_caller]
pub fn wait_for_run(ns: &Namespace, name: &str) -> Value {
    wait_for(&format!("XaResolution {name} to end"), || {
        let status = ns.get(&format!("xaresolution/{name}"))["status"].take();
        status["completionTime"].is_string().then_some(status)
    })
}

pub fn put(table: &str, key: &str, value: i64) -> Request {
    Request::Put { table: table.into(), key: key.into(), value: value.into() }
}

pub fn change_spec(ns: &Namespace, shard: &str, spec: Value) {
    ns.patch(&format!("shard/{shard}"), json!({"spec": spec}));
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

/// Waits until the Ready condition has this reason and its message these words, and gives the message.
#[track_caller]
pub fn wait_for_reason(ns: &Namespace, shard: &str, reason: &str, words: &str) -> String {
    ns.wait_for_condition(shard, "Ready", reason, words)
}

/// The messages of the Events with this reason, oldest first.
pub fn events(ns: &Namespace, reason: &str) -> Vec<String> {
    let mut events = ns.list("events", "");
    events.retain(|event| event["reason"] == reason);
    events.sort_by_key(|event| text(&event["eventTime"]));
    events.iter().map(|event| text(&event["message"])).collect()
}

#[track_caller]
pub fn wait_for_event(ns: &Namespace, reason: &str, words: &str) {
    wait_until(&format!("a {reason} Event with {words:?}"), || {
        events(ns, reason).iter().any(|message| message.contains(words))
    });
}

/// The uid of each of the shard's objects of a kind, by name.
pub fn uids(ns: &Namespace, kind: &str, shard: &str) -> BTreeMap<String, String> {
    let objects = ns.list(kind, &format!("xashard.io/shard={shard}"));
    objects.iter().map(|it| (text(&it["metadata"]["name"]), text(&it["metadata"]["uid"]))).collect()
}

/// The pods of a three-replica `east` other than its primary.
pub fn followers(ns: &Namespace) -> [String; 2] {
    let primary = ns.primary("east");
    let others = (0..3).map(|ordinal| format!("east-{ordinal}")).filter(|pod| *pod != primary);
    others.collect::<Vec<String>>().try_into().expect("the primary is one of three")
}

/// The ready pods behind a Service.
pub fn endpoints(ns: &Namespace, service: &str) -> Vec<String> {
    let slices = ns.list("endpointslices", &format!("kubernetes.io/service-name={service}"));
    let endpoints = slices.iter().filter_map(|slice| slice["endpoints"].as_array()).flatten();
    let ready = endpoints.filter(|endpoint| endpoint["conditions"]["ready"] == true);
    let mut pods: Vec<String> =
        ready.map(|endpoint| text(&endpoint["targetRef"]["name"])).collect();
    pods.sort();
    pods
}

/// Stops these replicas until their pods are deleted.
pub fn take_down(ns: &Namespace, pods: &[&str]) {
    for pod in pods {
        ns.kubectl(&["set", "image", &format!("pod/{pod}"), "xashard=NO-SUCH-IMAGE"]);
    }
    for pod in pods {
        wait_until(&format!("{pod} to stop"), || {
            ns.get(&format!("pod/{pod}"))["status"]["containerStatuses"][0]["state"]["running"]
                .is_null()
        });
    }
}

/// Leaves a prepared branch of an outside transaction manager, which sets the key `xid` to 1.
pub fn leave_external(shard: &Connection, xid: &str) -> Gtid {
    let parsed: Xid = xid.parse().unwrap();
    shard.prepare(&parsed, vec![Op::put(TABLE, xid, 1)], None)
}

/// The pod that holds the Lease, once one does.
pub fn leader(ns: &Namespace) -> String {
    wait_for("an operator to hold the Lease", || {
        let lease = ns.list("leases", "").pop()?;
        lease["spec"]["holderIdentity"].as_str().map(str::to_owned)
    })
}

/// The sum of the leader's series that start with `xashard_operator_` and `name`, and contain `label`.
pub fn metric(ns: &Namespace, name: &str, label: &str) -> u64 {
    let path = format!("/api/v1/namespaces/{}/pods/{}:8080/proxy/metrics", ns.name, leader(ns));
    let (page, name) = (ns.kubectl(&["get", "--raw", &path]), format!("xashard_operator_{name}"));
    let series = page.lines().filter(|line| line.starts_with(&name) && line.contains(label));
    let values = series.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap());
    values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("no {name} {label} in {page}"))
}

/// Gives the operator the chance to do something that it should not.
pub fn let_it_reconcile(ns: &Namespace) {
    let count = || metric(ns, "reconciles_total", r#"kind="shard""#);
    let goal = count() + 4 * ns.list("shards", "").len() as u64;
    wait_until("the operator to reconcile", || count() >= goal);
}

/// Scales the operator, and waits until it has just so many pods.
pub fn scale_operator(ns: &Namespace, replicas: usize) {
    ns.kubectl(&["scale", "deployment/xashard-operator", &format!("--replicas={replicas}")]);
    wait_for_operators(ns, replicas);
}

pub fn wait_for_operators(ns: &Namespace, count: usize) {
    wait_until(&format!("{count} operator pods"), || {
        let pods = ns.list("pods", "app.kubernetes.io/name=xashard-operator");
        pods.len() == count && pods.iter().all(|pod| pod["status"]["phase"] == "Running")
    });
}
