//! The chart as it is shipped: its values, and its life from install to uninstall.

use std::fs;

use serde_json::json;
use xashard_client::Json;
use xashard_client::wire::{Answer, Request};
use xashard_e2e::kubernetes::{Namespace, TABLE, project_path, run, try_run};

use crate::chart;

#[test]
fn the_chart_passes_lint_with_its_defaults_and_with_the_example_values() {
    run("helm", &["lint", "--strict", &chart::source()]);
    let values = project_path("examples/values.yaml");
    run("helm", &["lint", "--strict", &chart::source(), "--values", &values]);
}

#[test]
fn a_bad_value_is_refused_by_name() {
    for (values, named) in [
        ("image.repositry=x", "repositry"),
        ("image.pullPolicy=Sometimes", "pullPolicy"),
        ("operator.replicas=two", "replicas"),
        ("watchNamespace=Not_A_Name", "watchNamespace"),
        ("shards[0].name=east", "spec"),
        ("platform.ipv6=maybe", "ipv6"),
        ("monitoring.rules.enabled=true,monitoring.rules.disabled={Nonesuch}", "Nonesuch"),
    ] {
        let refusal =
            try_run("helm", &["template", &chart::source(), "--set", values]).unwrap_err();
        let (_command, message) = refusal.split_once('\n').unwrap();
        assert!(message.contains(named), "{refusal}");
    }
}

#[test]
fn values_reach_the_operators_pods() {
    let values = "--set=image.repository=r,image.tag=20260101,image.pullSecrets={a,b},\
                  operator.nodeSelector.pool=system,operator.podLabels.team=db";
    let objects = chart::render("operator.yaml", &[values]);
    let deployment = objects.iter().find(|object| object["kind"] == "Deployment").unwrap();
    let pod = &deployment["spec"]["template"];
    assert_eq!(pod["spec"]["containers"][0]["image"], "r:20260101");
    assert_eq!(pod["spec"]["imagePullSecrets"][1]["name"], "b");
    assert_eq!(pod["spec"]["nodeSelector"]["pool"], "system");
    assert_eq!(pod["metadata"]["labels"]["team"], "db");
}

#[test]
fn the_package_installs_shards_upgrades_its_crds_and_leaves_both_when_uninstalled() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path().to_str().unwrap();
    run("helm", &["package", &chart::source(), "--version=2.0.0", "--destination", folder]);
    let package = format!("{folder}/xashard-2.0.0.tgz");
    run("tar", &["--extract", "--file", &package, "--directory", folder]);
    let older = format!("{folder}/xashard");
    let definition = format!("{older}/definitions/xaresolutions.yaml");
    fs::write(
        &definition,
        fs::read_to_string(&definition).unwrap().replace("- xar\n", "- older\n"),
    )
    .unwrap();

    chart::remove_definitions();
    let ns = Namespace::new("package");
    let short_name =
        || ns.get("crd/xaresolutions.xashard.io")["spec"]["names"]["shortNames"][0].take();
    let shard =
        "--set=shards[0].name=solo,shards[0].spec.replicas=1,shards[0].spec.storage.size=1Gi";
    let notes = ns.install_chart(&older, &[shard, "--wait"]);
    assert!(notes.contains(&format!("https://solo-rw.{}.svc:7400", ns.name)), "{notes}");
    assert_eq!(short_name(), "older");
    let created = ns.wait_ready("solo");
    let solo = ns.service("solo-rw");
    solo.retry::<Answer>(Request::Put { table: TABLE.into(), key: "kept".into(), value: 7.into() });

    ns.install_chart(&package, &[shard, "--set=shards[0].spec.resolution.lingerSeconds=5"]);
    assert_eq!(short_name(), "xar");
    assert_eq!(ns.wait_ready("solo")["spec"]["resolution"]["lingerSeconds"], 5);
    changes_by_kubectl_outlast_an_upgrade(&ns, &package, shard);

    ns.uninstall();
    assert_eq!(solo.get(TABLE, "kept"), Some(Json::from(7)));
    ns.install_chart(&package, &[shard, "--set=shards[0].spec.storage.size=3Gi"]);
    let metadata = ns.wait_ready("solo")["metadata"].take();
    assert_eq!(metadata["uid"], created["metadata"]["uid"]);
    assert!(metadata["deletionTimestamp"].is_null());
}

fn changes_by_kubectl_outlast_an_upgrade(ns: &Namespace, package: &str, shard: &str) {
    let spec = || {
        let spec = ns.get("shard/solo")["spec"].take();
        json!([spec["replicas"], spec["storage"]["size"]])
    };
    ns.kubectl(&["scale", "shard/solo", "--replicas=3"]);
    ns.patch("shard/solo", json!({"spec": {"storage": {"size": "2Gi"}}}));
    ns.install_chart(package, &[shard]);
    assert_eq!(spec(), json!([3, "2Gi"]));
    ns.install_chart(
        package,
        &[shard, "--set=shards[0].spec.storage.size=3Gi", "--force-conflicts"],
    );
    assert_eq!(spec(), json!([3, "3Gi"]));
    ns.wait_ready("solo");
}
