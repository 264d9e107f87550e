//! Switchovers and restarts, asked for and not.

use serde_json::{Value, json};
use xashard_e2e::kubernetes::{Load, Namespace, image, wait_until};

use crate::support::{
    change_spec, endpoints, events, followers, let_it_reconcile, take_down, uids, wait_for_event,
    wait_for_operators, wait_for_reason, with_shards,
};

#[test]
fn pods_restart_one_at_a_time_and_only_when_asked() {
    let ns = with_shards("rolls", &[("east", 3)]);
    let load = Load::start(ns.service("east-rw"));
    switches_over_on_request(&ns);
    println!("longest gap in writes during a switchover: {:?}", load.take_gap());
    a_bad_image_stops_at_the_first_pod(&ns, &load);
    a_change_waits_out_a_pause_and_starts_with_the_sick(&ns);
    println!("longest gap in writes during a roll: {:?}", load.take_gap());
    an_upgraded_operator_restarts_nothing(&ns);
    load.finish();
}

fn switches_over_on_request(ns: &Namespace) {
    let request = |to: &str| {
        ns.kubectl(&["annotate", "shard/east", &format!("xashard.io/switchover={to}")]);
        wait_until("the request to be taken", || {
            ns.get("shard/east")["metadata"]["annotations"]["xashard.io/switchover"].is_null()
        });
    };
    request("east-9");
    wait_for_event(ns, "SwitchoverRefused", "east-9");
    let [_, target] = followers(ns);
    request(&target);
    wait_for_event(ns, "Switchover", &format!("{target} is primary"));
    wait_until("the Service to follow", || endpoints(ns, "east-ro") == followers(ns));
}

fn a_bad_image_stops_at_the_first_pod(ns: &Namespace, load: &Load) {
    let before = uids(ns, "pods", "east");
    let replaced =
        || uids(ns, "pods", "east").iter().filter(|(pod, uid)| before[*pod] != **uid).count();
    change_spec(ns, "east", json!({"image": "localhost/xashard:missing"}));
    wait_for_reason(ns, "east", "Degraded", "Image");
    let_it_reconcile(ns);
    load.wait_for_writes();
    assert_eq!(replaced(), 1);
    change_spec(ns, "east", json!({"image": null}));
    ns.wait_ready("east");
    assert_eq!(replaced(), 1, "the pods that never left the old image stay");
}

fn a_change_waits_out_a_pause_and_starts_with_the_sick(ns: &Namespace) {
    let (before, earlier) = (uids(ns, "pods", "east"), events(ns, "Restarting").len());
    let (primary, [sick, healthy]) = (ns.primary("east"), followers(ns));
    take_down(ns, &[&sick]);
    let sidecar = json!({
        "name": "sidecar",
        "image": image(),
        "command": ["/xashard", "serve", "--shard=side", "--name=side", "--dir=/side/data", "--listen=127.0.0.1:7500"],
        "volumeMounts": [{"name": "side", "mountPath": "/side"}],
        "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
    });
    let change = json!({
        "paused": true,
        "settings": {"cacheBytes": 8_000_000},
        "resources": {"requests": {"memory": "64Mi"}},
        "podTemplate": {"spec": {"containers": [sidecar], "volumes": [{"name": "side", "emptyDir": {}}]}},
    });
    change_spec(ns, "east", change);
    wait_for_reason(ns, "east", "Paused", "");
    let_it_reconcile(ns);
    assert_eq!(uids(ns, "pods", "east"), before);

    change_spec(ns, "east", json!({"paused": false}));
    ns.wait_ready("east");
    let order =
        [&sick, &healthy, &primary].map(|pod| format!("restarting {pod} with the present spec"));
    assert_eq!(events(ns, "Restarting")[earlier..], order);
    wait_for_event(ns, "SwitchingOver", &format!("{primary} hands over"));
    for pod in ns.list("pods", "xashard.io/shard=east") {
        let [replica, sidecar] = [0, 1].map(|index| &pod["spec"]["containers"][index]);
        let setting = json!({"name": "XASHARD_CACHE_BYTES", "value": "8000000"});
        assert!(replica["env"].as_array().unwrap().contains(&setting));
        assert_eq!(replica["resources"]["requests"]["memory"], "64Mi");
        assert_eq!(sidecar["name"], "sidecar");
    }
}

fn an_upgraded_operator_restarts_nothing(ns: &Namespace) {
    let before = uids(ns, "pods", "east");
    let template =
        || ns.get("statefulset/east")["spec"]["template"]["spec"]["containers"][0].take();
    let upgrade = ["XASHARD_IMAGE=localhost/xashard:next", "XASHARD_IMAGE_PULL_POLICY=Never"];
    ns.kubectl(&[&["set", "env", "deployment/xashard-operator"], &upgrade[..]].concat());
    wait_until("the new operator's template", || template()["imagePullPolicy"] == "Never");
    wait_for_operators(ns, 1);
    let_it_reconcile(ns);
    assert_eq!(template()["image"], Value::from(image()));
    assert_eq!(uids(ns, "pods", "east"), before);
}
