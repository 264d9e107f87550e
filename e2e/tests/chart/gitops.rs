//! The chart as tools use it that render it, and apply and prune the result themselves.

use xashard_e2e::kubernetes::{Namespace, image, run, run_with_input};

use crate::chart;

const SHARD: &str =
    "--set=shards[0].name=solo,shards[0].spec.replicas=1,shards[0].spec.storage.size=1Gi";

#[test]
fn rendered_shards_and_crds_are_no_hooks_and_tell_each_tool_to_keep_them() {
    let values = [SHARD, "--set=archives[0].name=vault,archives[0].spec.destination.claim.name=a"];
    let objects = ["crds.yaml", "shards.yaml"].map(|file| chart::render(file, &values)).concat();
    assert_eq!(objects.len(), 6);
    for object in objects {
        let annotations = &object["metadata"]["annotations"];
        assert!(annotations["helm.sh/hook"].is_null());
        assert_eq!(annotations["helm.sh/resource-policy"], "keep");
        assert_eq!(annotations["kustomize.toolkit.fluxcd.io/prune"], "disabled");
        let argo = annotations["argocd.argoproj.io/sync-options"].as_str().unwrap();
        assert!(argo.starts_with("Prune=false,Delete=false"), "{argo}");
    }
    assert_eq!(run("find", &[&chart::source(), "-type", "l"]), "");
}

#[test]
fn applying_with_prune_installs_it_and_never_deletes_a_shard_or_a_crd() {
    chart::remove_definitions();
    let ns = Namespace::new("gitops");
    let image = image();
    let (repository, tag) = image.rsplit_once(':').unwrap();
    let values = format!("--set-string=image.repository={repository},image.tag={tag}");
    let kubectl = |verb: &[&str], more: &[&str]| {
        let template = ["template", "synced", &chart::source(), "--namespace", &ns.name, &values];
        let rendered = run("helm", &[&template, more].concat());
        run_with_input("kubectl", &[verb, &["--filename=-"]].concat(), &rendered).unwrap()
    };
    let sync = ["apply", "--prune", "--selector=app.kubernetes.io/instance=synced"];
    kubectl(&sync, &[]);
    ns.kubectl(&["wait", "--for=condition=Established", "crd/shards.xashard.io"]);
    kubectl(&sync, &[SHARD, "--set=monitoring.dashboard.enabled=true"]);
    let created = ns.wait_ready("solo");

    let printed = kubectl(&sync, &["--set=crds.install=false"]);
    assert!(printed.contains("configmap/synced-dashboard pruned"), "{printed}");
    let kept = ns.wait_ready("solo")["metadata"].take();
    assert!(kept["uid"] == created["metadata"]["uid"] && kept["deletionTimestamp"].is_null());
    ns.kubectl(&["delete", "shard/solo", "--timeout=180s"]);
    kubectl(&["delete", "--ignore-not-found"], &[]);
}
