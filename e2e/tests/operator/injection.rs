//! A cluster that changes pods as it admits them: it assigns user ids, as OpenShift does, and adds
//! a proxy that never ends, as a service mesh does. It needs Kubernetes 1.36.

use serde_json::json;
use xashard_e2e::kubernetes::{Load, Namespace, image, wait_until};

use crate::support::{ONE_OPERATOR, create_ready, resolve};

#[test]
fn replicas_run_under_an_assigned_id_and_jobs_end_despite_a_sidecar() {
    let platform = "--set=platform.fixedUser=false,platform.ipv6=true";
    let ns = Namespace::with_operator("injection", &[ONE_OPERATOR, platform]);
    let policy = include_str!("injection.yaml").replace("NAMESPACE", &ns.name);
    ns.apply(&policy.replace("IMAGE", &image()));
    let probe = ["run", "probe", "--image=none", "--dry-run=server", "--output=yaml"];
    ns.kubectl(&["label", "namespace", &ns.name, "pod-security.kubernetes.io/enforce-"]);
    wait_until("the policy to be in force", || ns.kubectl(&probe).contains("1000730000"));

    create_ready(&ns, &[("east", 1)]);
    let asked = ns.get("statefulset/east")["spec"]["template"]["spec"].take();
    assert!(!asked["securityContext"].to_string().contains("65532"), "{asked}");
    let listen = json!({"name": "XASHARD_LISTEN", "value": "[::]:7400"});
    assert!(asked["containers"][0]["env"].as_array().unwrap().contains(&listen));
    assert_eq!(ns.get("pod/east-0")["spec"]["securityContext"]["runAsUser"], 1_000_730_000);
    ns.kubectl(&["exec", "east-0", "--", "xashard", "status", "--url=https://[::1]:7400"]);
    Load::start(ns.service("east-rw")).finish();

    for name in ["first", "second"] {
        assert_eq!(resolve(&ns, name, json!({"shard": "east"}))["phase"], "Succeeded");
    }
    wait_until("the Jobs and their proxies to go", || {
        ns.list("jobs,pods", "xashard.io/resolves").is_empty()
    });
    ns.kubectl(&["delete", "mutatingadmissionpolicy,mutatingadmissionpolicybinding", &ns.name]);
}
