//! The NetworkPolicy of a shard.

use kube::ResourceExt;
use serde_json::{Value, json};

use super::{pod_selector, shard_metadata};
use crate::config::Config;
use crate::crd::Shard;
use crate::names::{APP_LABEL, CLIENT_LABEL, MANAGED_BY_LABEL, OPERATOR, PORT};

/// Lets in the namespace's replicas and Jobs, the operator, and what is labelled as a client.
pub fn network_policy(shard: &Shard, config: &Config) -> Value {
    let labelled = |key: &str, value: &str| json!({"matchLabels": {key: value}});
    json!({
        "apiVersion": "networking.k8s.io/v1",
        "kind": "NetworkPolicy",
        "metadata": shard_metadata(shard, &shard.name_any()),
        "spec": {
            "podSelector": pod_selector(shard),
            "policyTypes": ["Ingress"],
            "ingress": [{
                "ports": [{"protocol": "TCP", "port": PORT}],
                "from": [
                    {"podSelector": labelled(MANAGED_BY_LABEL, OPERATOR)},
                    {"podSelector": labelled(CLIENT_LABEL, "true")},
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
    use crate::objects::{restore_job, stateful_set};

    #[test]
    fn replicas_and_jobs_are_let_in() {
        let policy = super::network_policy(&shard(3), &config());
        let wanted = &policy["spec"]["ingress"][0]["from"][0]["podSelector"]["matchLabels"];
        let (key, value) = wanted.as_object().unwrap().iter().next().unwrap();
        let restore = crate::crd::Restore { claim_name: "backups".into(), path: "east".into() };
        let job = restore_job(&shard(3), &restore, &config());
        for object in [stateful_set(&shard(3), &config(), 3), job] {
            assert_eq!(object["spec"]["template"]["metadata"]["labels"][key], *value);
        }
    }
}
