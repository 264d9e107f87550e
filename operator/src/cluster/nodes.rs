//! What the operator wants to know of a node.

use k8s_openapi::api::core::v1::{Node, NodeSpec, NodeStatus};
use kube::api::ObjectMeta;

/// With these, the cluster autoscaler and Karpenter (before and since 1.0) mark a node for removal.
const REMOVAL_TAINTS: [&str; 3] =
    ["ToBeDeletedByClusterAutoscaler", "karpenter.sh/disruption", "karpenter.sh/disrupted"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NodeState {
    Up,
    /// Cordoned, or marked for removal.
    Draining,
    NotReady,
    Deleted,
}

impl NodeState {
    pub fn of(node: Option<&Node>) -> Self {
        let conditions = node.and_then(|node| node.status.as_ref()?.conditions.as_ref());
        let mut conditions = conditions.into_iter().flatten();
        if !conditions.any(|it| it.type_ == "Ready" && it.status == "True") {
            return if node.is_some() { Self::NotReady } else { Self::Deleted };
        }
        let is_draining = node.and_then(|node| node.spec.as_ref()).is_some_and(|spec| {
            spec.unschedulable == Some(true)
                || spec.taints.iter().flatten().any(|it| REMOVAL_TAINTS.contains(&&*it.key))
        });
        if is_draining { Self::Draining } else { Self::Up }
    }
}

/// Drops all that [`NodeState`] does not need. A node's list of images alone takes kilobytes.
pub fn trim(node: &mut Node) {
    let Node { metadata, spec, status } = std::mem::take(node);
    let ObjectMeta { name, resource_version, .. } = metadata;
    let NodeSpec { taints, unschedulable, .. } = spec.unwrap_or_default();
    let conditions = status.and_then(|status| status.conditions).unwrap_or_default();
    let ready = conditions.into_iter().find(|it| it.type_ == "Ready");
    *node = Node {
        metadata: ObjectMeta { name, resource_version, ..ObjectMeta::default() },
        spec: Some(NodeSpec { taints, unschedulable, ..NodeSpec::default() }),
        status: Some(NodeStatus { conditions: ready.map(|it| vec![it]), ..NodeStatus::default() }),
    };
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn state(ready: &str, spec: Value) -> NodeState {
        let status = json!({"conditions": [{"type": "Ready", "status": ready}]});
        let mut node = serde_json::from_value(json!({"spec": spec, "status": status})).unwrap();
        trim(&mut node);
        NodeState::of(Some(&node))
    }

    #[test]
    fn only_a_cordon_or_an_autoscalers_mark_drains_a_node() {
        let tainted = |key: &str| json!({"taints": [{"key": key, "effect": "NoSchedule"}]});
        assert_eq!(state("True", json!({"unschedulable": true})), NodeState::Draining);
        assert_eq!(state("True", tainted("karpenter.sh/disrupted")), NodeState::Draining);
        assert_eq!(state("True", tainted("DeletionCandidateOfClusterAutoscaler")), NodeState::Up);
        assert_eq!(state("Unknown", json!({})), NodeState::NotReady);
        assert_eq!(NodeState::of(None), NodeState::Deleted);
    }
}
