//! The NetworkPolicy of a shard, or of an archiver.

use kube::ResourceExt;
use serde_json::{Value, json};

use super::{pod_selector, shard_metadata};
use crate::config::Config;
use crate::crd::Shard;
use crate::names::{APP_LABEL, CLIENT_LABEL, OPERATOR, PORT};

pub fn network_policy(shard: &Shard, config: &Config) -> Value {
    admitting_clients(shard_metadata(shard, &shard.name_any()), pod_selector(shard), PORT, config)
}

/// Lets in the pods' own namespace, those that are labelled as clients, and the operator.
pub(super) fn admitting_clients(metadata: Value, pods: Value, port: u16, config: &Config) -> Value {
    let labelled = |key: &str, value: &str| json!({"matchLabels": {key: value}});
    json!({
        "apiVersion": "networking.k8s.io/v1",
        "kind": "NetworkPolicy",
        "metadata": metadata,
        "spec": {
            "podSelector": pods,
            "policyTypes": ["Ingress"],
            "ingress": [{
                "ports": [{"protocol": "TCP", "port": port}],
                "from": [
                    {"podSelector": {}},
                    {"namespaceSelector": labelled(CLIENT_LABEL, "true")},
                    {
                        "namespaceSelector":
                            labelled("kubernetes.io/metadata.name", &config.pod_namespace),
                        "podSelector": labelled(APP_LABEL, OPERATOR),
                    },
                ],
            }],
        },
    })
}

#[cfg(test)]
mod tests {
    use crate::fixtures::{config, shard};

    #[test]
    fn it_covers_the_shard_and_lets_the_operator_in_from_its_own_namespace() {
        let spec = &super::network_policy(&shard(3), &config())["spec"];
        assert_eq!(spec["podSelector"]["matchLabels"]["xashard.io/shard"], "east");
        let operator = &spec["ingress"][0]["from"][2]["namespaceSelector"]["matchLabels"];
        assert_eq!(operator["kubernetes.io/metadata.name"], "system");
    }
}
