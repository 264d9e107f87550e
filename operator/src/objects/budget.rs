//! The PodDisruptionBudget of a shard.

use kube::ResourceExt;
use serde_json::{Value, json};

use super::{pod_selector, shard_metadata};
use crate::crd::Shard;

/// Keeps the majority, both of the voters that there are and of those that there will be. A lone
/// replica has none to keep, and must not block a drain for ever.
pub fn budget(shard: &Shard, voters: usize) -> Value {
    let wanted = shard.wanted_replicas();
    let (spare, unhealthy) = match wanted.max(voters) {
        1 => (1, "AlwaysAllow"),
        // In an outage no pod is ready, and evicting those that still run would prolong it.
        _ => (wanted.min(voters).saturating_sub(1) / 2, "IfHealthyBudget"),
    };
    json!({
        "apiVersion": "policy/v1",
        "kind": "PodDisruptionBudget",
        "metadata": shard_metadata(shard, &shard.name_any()),
        "spec": {
            "selector": pod_selector(shard),
            "maxUnavailable": spare,
            "unhealthyPodEvictionPolicy": unhealthy,
        },
    })
}

#[cfg(test)]
mod tests {
    use crate::fixtures::shard;

    fn allowed(wanted: i32, voters: usize) -> serde_json::Value {
        super::budget(&shard(wanted), voters)["spec"]["maxUnavailable"].take()
    }

    #[test]
    fn a_majority_stays_unless_there_is_one_replica() {
        assert_eq!([1, 3, 5, 7].map(|count| allowed(count, count as usize)), [1, 1, 2, 3]);
    }

    #[test]
    fn a_majority_stays_while_the_members_are_not_yet_as_wanted() {
        assert_eq!([1, 2, 3, 4, 5].map(|voters| allowed(7, voters)), [0, 0, 1, 1, 2]);
        assert_eq!([allowed(3, 7), allowed(1, 3), allowed(1, 2)], [1, 0, 0]);
    }
}
