//! Tells a replica that will not come back by itself from one that is only down.

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use k8s_openapi::jiff::Timestamp;

use crate::cluster::{NodeState, container_state, found_damage, has_volume, why_unschedulable};
use crate::names::annotation;

/// Where the scheduler had a claim's volume made.
const SELECTED_NODE_ANNOTATION: &str = "volume.kubernetes.io/selected-node";
/// How long after a pod's grace period a living kubelet has surely ended it.
const KUBELET_SECONDS: i64 = 60;
/// Damage that the scrub finds may take a while to end each run.
const SOUND_RUN_SECONDS: i64 = 3_600;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loss {
    Damage,
    Node,
}

impl Loss {
    /// `node_state` gives nothing if the operator does not see the nodes.
    pub fn of(
        pod: &Pod,
        claim: &PersistentVolumeClaim,
        node_state: impl Fn(&str) -> Option<NodeState>,
        now: Timestamp,
    ) -> Option<Self> {
        let node = pod.spec.as_ref()?.node_name.as_deref();
        let is_stranded = match (node, why_unschedulable(pod)) {
            (Some(node), _) => match node_state(node) {
                Some(state) => matches!(state, NodeState::NotReady | NodeState::Deleted),
                None => is_deletion_overdue(pod, now),
            },
            (None, Some(why)) if has_volume(claim) && is_held_by_volume(why) => {
                match annotation(claim, SELECTED_NODE_ANNOTATION).and_then(node_state) {
                    Some(NodeState::NotReady) => true,
                    Some(NodeState::Up | NodeState::Draining) => false,
                    // A zone's disk outlives the node for which it was made, and others can use it.
                    Some(NodeState::Deleted) | None => !may_get_room(why),
                }
            }
            (None, _) => false,
        };
        let is_damaged = found_damage(pod) && !has_run_long(pod, now);
        if is_stranded { Some(Self::Node) } else { is_damaged.then_some(Self::Damage) }
    }

    pub fn cause(self) -> &'static str {
        match self {
            Self::Damage => "its data is damaged",
            Self::Node => "its node is gone",
        }
    }
}

/// Kubernetes deletes the pods of a silent node after some minutes, and nobody confirms that.
fn is_deletion_overdue(pod: &Pod, now: Timestamp) -> bool {
    let due = pod.metadata.deletion_timestamp.as_ref();
    due.is_some_and(|due| now.as_second() - due.0.as_second() > KUBELET_SECONDS)
}

/// Kubernetes shows the last error for as long as the pod lives, though it may have been a passing one.
fn has_run_long(pod: &Pod, now: Timestamp) -> bool {
    let started =
        container_state(pod).and_then(|state| state.running.as_ref()?.started_at.as_ref());
    started.is_some_and(|started| now.as_second() - started.0.as_second() > SOUND_RUN_SECONDS)
}

/// Whether some node is only cordoned or full. The scheduler does not say if that one could use the volume.
fn may_get_room(why: &str) -> bool {
    ["were unschedulable", "Insufficient ", "Too many pods"].iter().any(|words| why.contains(words))
}

/// In the words of the schedulers since Kubernetes 1.30.
fn is_held_by_volume(why: &str) -> bool {
    let words =
        ["volume node affinity", "Volume's node affinity", "[VolumeBinding]", "nodeinfo not found"];
    words.iter().any(|words| why.contains(words))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::NodeState::{Deleted, Draining, NotReady, Up};
    use super::*;

    fn loss(pod: Value, node: Option<NodeState>) -> Option<Loss> {
        let metadata = json!({"annotations": {SELECTED_NODE_ANNOTATION: "a"}});
        let claim = json!({"metadata": metadata, "spec": {"volumeName": "v"}});
        let (pod, claim) = (serde_json::from_value(pod), serde_json::from_value(claim));
        Loss::of(&pod.unwrap(), &claim.unwrap(), |_| node, Timestamp::MAX)
    }

    fn ended_with(log: &str) -> Value {
        let state = json!({"terminated": {"exitCode": 1, "message": log}});
        let status = json!({"containerStatuses": [{"name": "xashard", "lastState": state}]});
        json!({"spec": {"nodeName": "a"}, "status": status})
    }

    fn unschedulable(why: &str) -> Value {
        let condition = json!({"type": "PodScheduled", "status": "False", "message": why});
        json!({"spec": {}, "status": {"conditions": [condition]}})
    }

    #[test]
    fn damage_is_a_loss_and_other_crashes_are_not() {
        let advice = "so that it joins again as a new member";
        for (log, expected) in [
            (
                format!("{{}}\nerror: binlog.7 is damaged at offset 9: {advice}\n"),
                Some(Loss::Damage),
            ),
            (
                format!("error: cannot read a; {advice}: Input/output error (os error 5)"),
                Some(Loss::Damage),
            ),
            (format!("error: cannot read a; {advice}: Permission denied (os error 13)"), None),
            (format!("{{\"key\": \"{advice}\"}}\n"), None),
            ("error: cannot write a; give the disk room".into(), None),
        ] {
            assert_eq!(loss(ended_with(&log), Some(Up)), expected, "{log}");
        }
    }

    #[test]
    fn damage_before_a_long_run_is_no_loss() {
        let mut pod = ended_with("error: a is damaged: so that it joins again as a new member");
        let running = json!({"running": {"startedAt": "2020-01-01T00:00:00Z"}});
        pod["status"]["containerStatuses"][0]["state"] = running;
        assert_eq!(loss(pod, Some(Up)), None);
    }

    #[test]
    fn a_node_that_is_down_is_a_loss_and_one_that_is_drained_or_full_is_not() {
        let pinned = "2 node(s) didn't match PersistentVolume's node affinity";
        let cordoned = format!("1 node(s) were unschedulable, {pinned}");
        let full = format!("1 Insufficient cpu, {pinned}");
        let mut deleted = ended_with("");
        deleted["metadata"] = json!({"deletionTimestamp": "2020-01-01T00:00:00Z"});
        for (pod, node, is_lost) in [
            (ended_with(""), Some(NotReady), true),
            (ended_with(""), None, false),
            (deleted.clone(), None, true),
            (deleted, Some(Up), false),
            (unschedulable(pinned), Some(NotReady), true),
            (unschedulable(pinned), None, true),
            (unschedulable(pinned), Some(Up), false),
            (unschedulable(&cordoned), Some(Draining), false),
            (unschedulable(&cordoned), None, false),
            (unschedulable(&cordoned), Some(Deleted), false),
            (unschedulable(&full), Some(Deleted), false),
            (unschedulable(&full), None, false),
            (unschedulable(&full), Some(NotReady), true),
            (unschedulable(pinned), Some(Deleted), true),
            (unschedulable("3 Insufficient cpu"), Some(NotReady), false),
        ] {
            assert_eq!(loss(pod.clone(), node), is_lost.then_some(Loss::Node), "{pod} {node:?}");
        }
    }
}
