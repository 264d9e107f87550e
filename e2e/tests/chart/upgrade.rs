//! From the last release's chart, operator and image to today's, under writes.

use std::env;

use serde_json::{Value, json};
use xashard_e2e::kubernetes::{Load, Namespace, image};

use crate::chart;

#[test]
fn a_shard_of_the_last_release_is_upgraded_and_raised_and_then_keeps_that_release_out() {
    let [old_chart, old_image] = ["CHART", "IMAGE"]
        .map(|what| env::var(format!("XASHARD_E2E_PREVIOUS_{what}")).expect("e2e/run sets it"));
    let (repository, tag) = old_image.rsplit_once(':').unwrap();
    chart::remove_definitions();
    let ns = Namespace::new("upgrade");
    let old_values = format!("--set-string=image.repository={repository},image.tag={tag}");
    ns.install_chart(&old_chart, &[&old_values]);
    ns.kubectl(&["wait", "--for=condition=Established", "crd/shards.xashard.io"]);
    ns.create_shard("east", 3);
    assert_eq!(ns.wait_ready("east")["status"]["defaultImage"], old_image);
    let load = Load::start(ns.service("east-rw"));

    the_new_operator_manages_old_replicas(&ns, &old_image);
    println!("gap in writes, new operator: {:.2?}", load.take_gap());

    change(&ns, json!({"image": image(), "level": null}));
    ns.wait_ready("east");
    ns.wait_for_condition("east", "Upgradable", "LevelAvailable", "set spec.level to 2");
    assert_eq!(ns.get("shard/east")["status"]["level"], 1);
    println!("gap in writes, new image: {:.2?}", load.take_gap());

    change(&ns, json!({"level": 2}));
    assert_eq!(ns.wait_ready("east")["status"]["level"], 2);
    println!("gap in writes, raise: {:.2?}", load.take_gap());
    let said = ns.kubectl(&["exec", &ns.primary("east"), "--", "xashard", "status"]);
    assert!(said.contains("level     2"), "{said}");

    there_is_no_way_back(&ns);
    load.finish();
}

fn the_new_operator_manages_old_replicas(ns: &Namespace, old_image: &str) {
    let before = pods(ns);
    // With none of the new values, not even as defaults.
    ns.install_chart(&chart::source(), &["--reuse-values"]);
    ns.wait_for_condition("east", "Upgradable", "HighestLevel", "no level above 1");
    change(ns, json!({"level": 2}));
    ns.wait_for_condition("east", "Ready", "LevelTooHigh", "supports only level 1");

    let new_shards = [("old", Some(old_image), None), ("low", None, Some(1)), ("new", None, None)];
    for (name, image, level) in new_shards {
        let spec =
            json!({"replicas": 1, "storage": {"size": "1Gi"}, "image": image, "level": level});
        let (version, metadata) = ("xashard.io/v1alpha1", json!({"name": name}));
        let shard =
            json!({"apiVersion": version, "kind": "Shard", "metadata": metadata, "spec": spec});
        ns.apply(&shard.to_string());
    }
    let levels = new_shards.map(|(name, ..)| ns.wait_ready(name)["status"]["level"].take());
    assert_eq!(levels, [1, 1, 2]);
    assert_eq!(pods(ns), before, "the new operator restarted a pod");
}

fn there_is_no_way_back(ns: &Namespace) {
    let before = pods(ns);
    change(ns, json!({"level": 1}));
    ns.wait_for_condition("east", "Ready", "LevelTooLow", "cannot be lowered");
    change(ns, json!({"level": 2, "image": null}));
    ns.wait_for_condition("east", "Ready", "ImageTooOld", "supports only level 1");
    let template = ns.get("statefulset/east")["spec"]["template"]["spec"].take();
    assert_eq!(template["containers"][0]["image"], image());
    assert_eq!(pods(ns), before);

    // An image that it has never seen has to be tried, on one pod.
    let forget = r#"--patch={"status": {"supportedLevels": []}}"#;
    ns.kubectl(&["patch", "shard/east", "--subresource=status", "--type=merge", forget]);
    ns.wait_for_condition("east", "Ready", "ImageTooOld", "cannot open the data of east-");
    change(ns, json!({"image": image()}));
    ns.wait_ready("east");
    assert_eq!(pods(ns).iter().filter(|uid| !before.contains(uid)).count(), 1);
}

fn change(ns: &Namespace, spec: Value) {
    ns.patch("shard/east", json!({"spec": spec}));
}

fn pods(ns: &Namespace) -> Vec<Value> {
    let pods = ns.list("pods", "xashard.io/shard=east");
    let replicas =
        pods.into_iter().filter(|it| it["metadata"]["ownerReferences"][0]["kind"] != "Job");
    replicas.map(|mut pod| pod["metadata"]["uid"].take()).collect()
}
