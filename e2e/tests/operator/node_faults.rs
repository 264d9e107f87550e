//! Primaries that are killed, with the operator up and with it down, and a disk that rots.

use std::time::{Duration, Instant};
use std::{fs, thread};

use serde_json::json;
use xashard_client::Json;
use xashard_client::wire::{Request, Role, Status};
use xashard_e2e::kubernetes::{Fate, Load, Namespace, TABLE, leave_branch, wait_until};

use crate::support::{
    change_spec, endpoints, followers, let_it_reconcile, metric, scale_operator, take_down, text,
    uids, wait_for_event, wait_for_reason, with_shards,
};

#[test]
fn failovers_are_followed_and_need_no_operator() {
    let ns = with_shards("failover", &[("east", 3), ("west", 1)]);
    let load = Load::start(ns.service("east-rw"));

    let (old, new) = fail_over_and_time_it(&ns);
    wait_for_event(&ns, "Failover", &format!("{new} is primary in place of {old}: it"));
    assert!(metric(&ns, "failovers_total", r#"shard="east""#) >= 1);
    println!("longest gap in writes through the Service: {:?}", load.take_gap());

    // A second failover straight after the first.
    let term = ns.pod(&new).status().term;
    ns.kill(&new);
    wait_until("the status to show a later election", || {
        ns.get("shard/east")["status"]["election"]["term"].as_u64() > Some(term)
    });
    load.wait_for_writes();
    ns.wait_ready("east");
    wait_until("the Services to be in order", || {
        endpoints(&ns, "east-rw") == ["east-0", "east-1", "east-2"]
            && endpoints(&ns, "east-ro") == followers(&ns)
    });

    works_with_the_operator_down(&ns, &load);
    a_standby_moves_the_labels(&ns);
    load.finish();
}

#[test]
fn a_replica_with_damaged_data_is_replaced_unless_healing_is_off() {
    let ns = with_shards("damage", &[("east", 3)]);
    let load = Load::start(ns.service("east-rw"));
    change_spec(&ns, "east", json!({"healing": {"enabled": false, "afterSeconds": 1}}));
    let ([pod, _], claims) = (followers(&ns), uids(&ns, "pvc", "east"));
    let volume = text(&ns.get(&format!("pvc/data-{pod}"))["spec"]["volumeName"]);
    let folder = text(&ns.get(&format!("pv/{volume}"))["spec"]["local"]["path"]);
    let checkpoint = format!("{folder}/replica/checkpoint");
    let mut bytes = fs::read(&checkpoint).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(&checkpoint, bytes).unwrap();
    ns.kill(&pod);

    wait_for_reason(&ns, "east", "Degraded", "its data is damaged, and spec.healing is off");
    let_it_reconcile(&ns);
    assert_eq!(uids(&ns, "pvc", "east"), claims);
    change_spec(&ns, "east", json!({"healing": {"enabled": true}}));
    wait_for_event(&ns, "Replacing", &pod);
    ns.wait_ready("east");
    let mut replaced = uids(&ns, "pvc", "east");
    replaced.retain(|name, uid| claims[name] != *uid);
    assert_eq!(Vec::from_iter(replaced.into_keys()), [format!("data-{pod}")]);
    load.finish();
}

/// Gives the old primary and the new.
fn fail_over_and_time_it(ns: &Namespace) -> (String, String) {
    let (old, others) = (ns.primary("east"), followers(ns));
    let others = others.map(|pod| ns.pod(&pod).with_timeout(Duration::from_secs(1)));
    let is_primary = |status: &Status| status.role == Role::Primary;
    let new = loop {
        let term = others[0].status().term;
        ns.kill(&old);
        let elected = quickly("an election", || {
            let statuses = others.iter().map(|pod| pod.call::<Status>(Request::Status));
            let mut statuses = statuses.filter_map(Result::ok);
            statuses
                .find(|it| it.term > term && (is_primary(it) || it.primary.as_ref() == Some(&old)))
        });
        // On a slow machine the killed primary may be back in time to win again.
        if is_primary(&elected) {
            break elected.name;
        }
        ns.wait_ready("east");
    };
    let elected = Instant::now();
    quickly("the role label", || {
        let pod = ns.get(&format!("pod/{new}"));
        (pod["metadata"]["labels"]["xashard.io/role"] == "primary").then_some(())
    });
    println!("from the election to the role label: {:?}", elected.elapsed());
    assert_eq!(ns.wait_for_new_primary("east", &old), new);
    (old, new)
}

fn works_with_the_operator_down(ns: &Namespace, load: &Load) {
    let (east, primary) = (ns.service("east-rw"), ns.primary("east"));
    scale_operator(ns, 0);
    leave_branch(&east, &ns.service("west-rw"), "decided", Fate::Committed);
    // The old primary's pod stays down too.
    take_down(ns, &[&primary]);
    wait_until("the Service to lead to the others", || {
        let serving = endpoints(ns, "east-rw");
        serving.len() == 2 && !serving.contains(&primary)
    });
    load.wait_for_writes();
    ns.kubectl(&["delete", "pod", &primary]);
    assert_eq!(
        east.get(TABLE, "decided"),
        Some(Json::from(1)),
        "a waiter gets its branch resolved"
    );
}

/// The Lease is kept in the name of an operator that does nothing.
fn a_standby_moves_the_labels(ns: &Namespace) {
    let lease = format!("lease/xashard-operator-{}", ns.name);
    let recorded = || ns.get("shard/east")["status"]["election"].take();
    let (before, mut renewals) = (recorded(), 0);
    let mut renew = || {
        renewals += 1;
        ns.patch(
            &lease,
            json!({"spec": {"holderIdentity": "silent", "leaseTransitions": renewals}}),
        );
    };
    renew();
    ns.kubectl(&["scale", "deployment/xashard-operator", "--replicas=1"]);
    let east = ns.service("east");
    wait_until("a standby to label the primary", || {
        renew();
        let labelled = ns.list("pods", "xashard.io/shard=east,xashard.io/role=primary");
        let labelled: Vec<String> =
            labelled.iter().map(|pod| text(&pod["metadata"]["name"])).collect();
        east.status().primary.is_some_and(|primary| labelled == [primary])
    });
    assert_eq!(recorded(), before, "a standby leaves the status alone");
    wait_until("the Lease to expire, and the status to catch up", || recorded() != before);
}

/// Looks more often than the harness does, since the time is printed.
#[track_caller]
fn quickly<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(start.elapsed() < Duration::from_secs(180), "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(20));
    }
}
