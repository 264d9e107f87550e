//! The PodDisruptionBudget of a shard.

use kube::ResourceExt;
use serde_json::{Value, json};

use super::{pod_selector, shard_metadata};
use crate::crd::Shard;

/// Keeps the majority. A lone replica has none to keep, and must not block a drain for ever.
pub fn budget(shard: &Shard) -> Value {
    let spare = shard.spec.replicas / 2;
    // In an outage no pod is ready, and evicting those that still run would prolong it.
    let unhealthy = if spare == 0 { "AlwaysAllow" } else { "IfHealthyBudget" };
    json!({
        "apiVersion": "policy/v1",
        "kind": "PodDisruptionBudget",
        "metadata": shard_metadata(shard, &shard.name_any()),
        "spec": {
            "selector": pod_selector(shard),
            "maxUnavailable": spare.max(1),
            "unhealthyPodEvictionPolicy": unhealthy,
        },
    })
}

#[cfg(test)]
mod tests {
    use crate::fixtures::shard;

    #[test]
    fn a_majority_stays_unless_there_is_one_replica() {
        for (replicas, allowed) in [(1, 1), (3, 1), (5, 2), (7, 3)] {
            assert_eq!(super::budget(&shard(replicas))["spec"]["maxUnavailable"], allowed);
        }
    }
}
