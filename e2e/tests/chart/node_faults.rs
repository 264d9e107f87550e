//! Nodes that die, go silent or are drained, under a write load through the `-rw` Service.
//! The gaps in that load are printed, not asserted.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde_json::json;
use xashard_client::wire::{Admin, Answer, Consistency, Request, Switchover};
use xashard_client::{Code, Json};
use xashard_e2e::kubernetes::{
    Connection, Fate, Fault, Load, Namespace, TABLE, Token, leave_branch, wait_until,
};

const PODS: [&str; 3] = ["east-0", "east-1", "east-2"];

/// The Shard `east`, with a replica on each node and a load on it.
fn loaded_shard(test: &str) -> (Namespace, Load) {
    let ns = Namespace::with_operator(test, &[]);
    ns.create_shard("east", 3);
    ns.wait_ready("east");
    let nodes = BTreeSet::from(PODS.map(|pod| ns.node_of(pod)));
    assert_eq!(nodes.len(), 3, "the replicas are not spread");
    let load = Load::start(ns.service("east-rw"));
    (ns, load)
}

fn put(key: &str, value: i64) -> Request {
    Request::Put { table: TABLE.into(), key: key.into(), value: value.into() }
}

fn switch_over(ns: &Namespace, to: &str) {
    let request = Request::Admin(Admin::Switchover(Switchover { to: Some(to.into()) }));
    let admin = ns.connect("service/east-rw", Token::Admin);
    // The primary refuses while the successor is catching up.
    wait_until("the switchover to be accepted", || match admin.call::<Answer>(request.clone()) {
        Ok(_) => true,
        Err(error) if matches!(error.code, Code::Protocol | Code::Unavailable) => false,
        Err(error) => panic!("{error}"),
    });
    wait_until("the status to follow the switchover", || ns.primary("east") == to);
}

fn pod_uid(ns: &Namespace, pod: &str) -> String {
    ns.kubectl(&["get", "pod", pod, "--ignore-not-found", "--output=jsonpath={.metadata.uid}"])
}

#[test]
fn writes_go_on_after_a_switchover_a_sigterm_and_a_sigkill() {
    let (ns, load) = loaded_shard("gaps");
    let measure = |event: &str, disturb: &dyn Fn(&str)| {
        let old_primary = ns.primary("east");
        load.take_gap();
        disturb(&old_primary);
        load.wait_for_writes();
        ns.wait_ready("east");
        println!("gap in writes, {event}: {:.2?}", load.take_gap());
    };
    measure("switchover", &|primary| {
        switch_over(&ns, PODS.iter().find(|pod| **pod != primary).unwrap())
    });
    measure("SIGTERM", &|primary| {
        ns.kubectl(&["delete", "pod", primary]);
        ns.wait_for_new_primary("east", primary);
    });
    measure("SIGKILL", &|primary| {
        let replica = ns.pod(primary);
        let started_ms = replica.status().started_ms;
        ns.kill(primary);
        wait_until("the replica to restart", || replica.status().started_ms != started_ms);
    });
    load.finish();

    ns.create_shard("west", 1);
    ns.wait_ready("west");
    ns.wait_ready("east");
    let east = ns.service("east-rw");
    leave_branch(&east, &ns.service("west-rw"), "blocked", Fate::Undecided);
    let start = Instant::now();
    east.call::<Answer>(put("blocked", 2)).unwrap();
    println!("wait for a dead coordinator's branch: {:.2?}", start.elapsed());
    assert_eq!(east.branches(), []);
}

#[test]
fn a_primary_that_only_clients_reach_acknowledges_no_write_and_serves_no_read() {
    let (ns, load) = loaded_shard("isolated");
    let primary = ns.primary("east");
    let isolated = ns.pod(&primary).with_timeout(Duration::from_secs(3));
    let majority = ns.pod(PODS.iter().find(|pod| **pod != primary).unwrap());
    isolated.retry::<Answer>(put("key", 1));

    let fault = Fault::isolate(&ns.node_of(&primary));
    assert_refuses_all_but_stale_reads(&isolated);
    majority.retry::<Answer>(put("key", 2));
    assert_refuses_all_but_stale_reads(&isolated);
    load.wait_for_writes();

    drop(fault);
    assert_eq!(isolated.get(TABLE, "key"), Some(Json::from(2)));
    ns.wait_ready("east");
    load.finish();
}

fn assert_refuses_all_but_stale_reads(replica: &Connection) {
    let read = |consistency: Consistency| {
        replica.call::<Json>(Request::Get { table: TABLE.into(), key: "key".into(), consistency })
    };
    assert_eq!(read(Consistency::Linearizable).unwrap_err().code, Code::Unavailable);
    assert_eq!(replica.call::<Answer>(put("refused", 1)).unwrap_err().code, Code::Unavailable);
    assert_eq!(read(Consistency::Stale { min_gtid: None }), Ok(Json::from(1)));
}

#[test]
fn writes_resume_before_kubernetes_notices_that_the_primarys_node_is_silent() {
    let (ns, load) = loaded_shard("silent");
    let lease = ns.list("leases", "").remove(0);
    let operators_node = ns.node_of(lease["spec"]["holderIdentity"].as_str().unwrap());
    for with_operator in [false, true] {
        let victim =
            PODS.iter().find(|pod| (ns.node_of(pod) == operators_node) == with_operator).unwrap();
        switch_over(&ns, victim);
        load.take_gap();
        let node = ns.node_of(victim);
        let fault = Fault::cut(&node);
        let company = if with_operator { " along with the active operator" } else { "" };
        println!("gap in writes, silent primary{company}: {:.2?}", load.take_gap());
        ns.kubectl(&["wait", "--for=condition=Ready", "--timeout=0", "node", &node]);
        assert_ne!(ns.wait_for_new_primary("east", victim), *victim);
        drop(fault);
        ns.wait_ready("east");
    }
    load.finish();
}

#[test]
fn the_majority_serves_when_all_pods_restart_and_one_never_returns() {
    let (ns, load) = loaded_shard("restart");
    let lost = ns.primary("east");
    let old_uids = PODS.map(|pod| pod_uid(&ns, pod));
    let fault = Fault::crash(&ns.node_of(&lost));
    ns.kubectl(&["delete", "pods", "--selector=xashard.io/shard=east", "--wait=false"]);
    wait_until("the other two pods to be replaced", || {
        PODS.iter().all(|pod| *pod == lost || !old_uids.contains(&pod_uid(&ns, pod)))
    });
    load.finish();
    ns.wait_for_new_primary("east", &lost);
    drop(fault);
    ns.wait_ready("east");
}

#[test]
fn a_drain_moves_the_primary_first_keeps_the_majority_and_passes_a_lone_replica() {
    let (ns, load) = loaded_shard("drain");
    ns.create_shard("solo", 1);
    ns.wait_ready("solo");
    let drain = |node: &str, shard: &str, timeout: &str| {
        let pods = format!("--pod-selector=xashard.io/shard={shard}");
        ns.try_kubectl(&["drain", node, &pods, "--timeout", timeout])
    };
    let marked = ns.primary("east");
    let mark = Fault::mark_for_removal(&ns.node_of(&marked));
    let old_primary = ns.wait_for_new_primary("east", &marked);
    drop(mark);
    let (first_node, uid) = (ns.node_of(&old_primary), pod_uid(&ns, &old_primary));
    let first = Fault::cordon(&first_node);
    let primary = ns.wait_for_new_primary("east", &old_primary);
    assert_eq!(pod_uid(&ns, &old_primary), uid);
    drain(&first_node, "east", "180s").unwrap();

    // The evicted replica's volume holds it to its node, so one more eviction would lose the majority.
    let second_node = ns.node_of(&primary);
    let second = Fault::cordon(&second_node);
    let refusal = drain(&second_node, "east", "3s").unwrap_err();
    assert!(refusal.contains("disruption budget"), "{refusal}");
    load.wait_for_writes();
    drop((first, second));

    let solos_node = ns.node_of("solo-0");
    let third = Fault::cordon(&solos_node);
    drain(&solos_node, "solo", "180s").unwrap();
    drop(third);
    ns.service("solo-rw").retry::<Answer>(put("key", 1));
    ns.wait_ready("east");
    load.finish();
}

#[test]
fn a_replica_whose_node_is_gone_for_good_is_replaced_elsewhere() {
    let (ns, load) = loaded_shard("healing");
    ns.patch("shard/east", json!({"spec": {"healing": {"afterSeconds": 5}}}));
    let lease = ns.list("leases", "").remove(0);
    let operators_node = ns.node_of(lease["spec"]["holderIdentity"].as_str().unwrap());
    let lost = PODS.iter().find(|pod| ns.node_of(pod) != operators_node).unwrap();
    let (node, old) = (ns.node_of(lost), ns.pod(lost).status());
    let fault = Fault::crash(&node);
    // As a cloud's controller does once the machine is gone.
    ns.kubectl(&["delete", "node", &node]);
    ns.wait_for_condition("east", "Ready", "Degraded", "its node is gone");
    ns.wait_ready("east");
    assert_ne!(ns.node_of(lost), node);
    let new = ns.pod(lost).status();
    assert!(new.id != old.id && new.uid == old.uid && new.members.len() == 3, "{new:?}");
    load.finish();
    drop(fault);
}
