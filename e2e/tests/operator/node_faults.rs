//! Primaries that are killed, with the operator up and with it down.

use std::thread;
use std::time::{Duration, Instant};

use serde_json::json;
use xashard_client::Json;
use xashard_client::wire::{Request, Role, Status};
use xashard_e2e::kubernetes::{Fate, Load, Namespace, TABLE, leave_branch, wait_until};

use crate::support::{
    endpoints, followers, metric, scale_operator, text, wait_for_event, with_shards,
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
        endpoints(&ns, "east-rw") == [ns.primary("east")]
            && endpoints(&ns, "east-ro") == followers(&ns)
    });

    works_with_the_operator_down(&ns, &load);
    a_standby_moves_the_labels(&ns);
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
    let labelled = elected.elapsed();
    quickly("the Service", || (endpoints(ns, "east-rw") == [&*new]).then_some(()));
    println!("after the election: role label {labelled:?}, Service {:?}", elected.elapsed());
    assert_eq!(ns.wait_for_new_primary("east", &old), new);
    (old, new)
}

fn works_with_the_operator_down(ns: &Namespace, load: &Load) {
    let (east, primary) = (ns.service("east-rw"), ns.primary("east"));
    scale_operator(ns, 0);
    leave_branch(&east, &ns.service("west-rw"), "decided", Fate::Committed);
    ns.kubectl(&["delete", "pod", &primary]);
    load.wait_for_writes();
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
