//! The three Services of a shard.

use kube::ResourceExt;
use serde_json::{Value, json};

use super::merge::merge;
use super::shard_metadata;
use crate::crd::Shard;
use crate::names::{PORT, ROLE_LABEL, SHARD_LABEL, WRITES_LABEL};

pub fn services(shard: &Shard) -> [Value; 3] {
    [
        // Peers must find each other in order to become ready.
        service(shard, "", json!({"clusterIP": "None", "publishNotReadyAddresses": true})),
        service(shard, "-rw", json!({"selector": {WRITES_LABEL: "true"}})),
        service(shard, "-ro", json!({"selector": {ROLE_LABEL: "replica"}})),
    ]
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
