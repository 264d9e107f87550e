//! The three Services of a shard.

use kube::ResourceExt;
use serde_json::{Value, json};

use super::merge::merge;
use super::shard_metadata;
use crate::crd::{Exposure, Services, Shard};
use crate::names::{PORT, ROLE_LABEL, SHARD_LABEL, WRITES_LABEL};

pub fn services(shard: &Shard) -> [Value; 3] {
    let Services { rw, ro } = shard.spec.services.clone().unwrap_or_default();
    [
        // Peers must find each other in order to become ready.
        service(shard, "", json!({"clusterIP": "None", "publishNotReadyAddresses": true})),
        exposed(service(shard, "-rw", json!({"selector": {WRITES_LABEL: "true"}})), rw),
        exposed(service(shard, "-ro", json!({"selector": {ROLE_LABEL: "replica"}})), ro),
    ]
}

/// With no exposure the operator claims none of these fields, so they can be set by hand.
fn exposed(mut service: Value, exposure: Option<Exposure>) -> Value {
    if let Some(Exposure { kind, annotations, load_balancer_source_ranges }) = exposure {
        let spec = json!({"type": kind, "loadBalancerSourceRanges": load_balancer_source_ranges});
        merge(&mut service, &json!({"metadata": {"annotations": annotations}, "spec": spec}));
    }
    service
}

fn service(shard: &Shard, suffix: &str, extra: Value) -> Value {
    let mut spec = json!({
        "selector": {SHARD_LABEL: shard.name_any()},
        "ports": [{"name": "api", "port": PORT, "targetPort": "api"}],
    });
    merge(&mut spec, &extra);
    json!({
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": shard_metadata(shard, &format!("{}{suffix}", shard.name_any())),
        "spec": spec,
    })
}

#[cfg(test)]
mod tests {
    use crate::fixtures::shard;

    #[test]
    fn each_service_selects_only_its_own_shard() {
        let services = super::services(&shard(3));
        for (service, name) in services.iter().zip(["east", "east-rw", "east-ro"]) {
            assert_eq!(service["metadata"]["name"], name);
            assert_eq!(service["spec"]["selector"]["xashard.io/shard"], "east");
        }
    }
}
