//! The labels by which the Services find a shard's pods.
//!
//! `-rw` leads to every ready replica, since any forwards to the primary and holds a request through
//! an election. So a failover waits for no label. The operator only takes out the pods that the
//! primary cannot reach, long before Kubernetes would notice, and those about to be removed.

use serde_json::json;
use xashard_client::wire::Role;

use super::view::{PodState, Replica, View};
use crate::context::Context;
use crate::names::{ROLE_LABEL, WRITES_LABEL, label, namespace};

/// Labels the replicas that pass `which`.
pub async fn label_pods(
    context: &Context,
    view: &View,
    which: impl Fn(&Replica) -> bool,
) -> anyhow::Result<()> {
    let mut replicas: Vec<&Replica> =
        view.replicas.iter().filter(|it| it.pod != PodState::Missing && which(it)).collect();
    // Pods come into the Service before others go out of it.
    replicas.sort_by_key(|replica| takes_writes(view, replica) != Some(true));
    for replica in replicas {
        let pod = context.caches.pods.get(namespace(&view.shard), &replica.name);
        let (Some(pod), Some(role)) = (pod, role(view, replica)) else { continue };
        let old = label(&*pod, WRITES_LABEL);
        let writes =
            takes_writes(view, replica).map(|it| if it { "true" } else { "false" }).or(old);
        if label(&*pod, ROLE_LABEL) != Some(&role) || old != writes {
            let labels = json!({ROLE_LABEL: role, WRITES_LABEL: writes});
            context.writer.patch(&*pod, json!({"metadata": {"labels": labels}})).await?;
        }
    }
    Ok(())
}

/// Nothing, if the old label is as good as any.
fn role(view: &View, replica: &Replica) -> Option<String> {
    let primary = view.primary();
    if primary.is_some_and(|primary| primary.replica.name == replica.name) {
        return Some(Role::Primary.to_string());
    }
    let role = match replica.status() {
        Some(status) if status.uid.is_none() => Role::Blank,
        Some(_) if replica.uid() != view.shard.data_uid() => return Some("unknown".into()),
        _ if primary.is_some() && !view.is_reached(replica) => return Some("unknown".into()),
        Some(status) if status.role == Role::Learner => Role::Learner,
        Some(_) => Role::Replica,
        None => primary.map(|_| Role::Replica)?,
    };
    Some(role.to_string())
}

/// Nothing, if the old label is as good as any. A pod that is not ready is in no Service anyway, and
/// gets the label so that it needs no operator when it is back.
pub fn takes_writes(view: &View, replica: &Replica) -> Option<bool> {
    if replica.uid().is_some() && replica.uid() != view.shard.data_uid() {
        return Some(false);
    }
    let is_primary = view.primary()?.replica.name == replica.name;
    let is_of_use = replica.pod != PodState::Ready || view.is_reached(replica);
    Some(is_primary || (is_of_use && !view.is_retiring(replica)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shard::samples::{answer, blank, healthy, stop};

    fn roles(view: &View) -> Vec<String> {
        view.replicas.iter().map(|it| role(view, it).unwrap_or("as is".into())).collect()
    }

    fn writers(view: &View) -> Vec<Option<bool>> {
        view.replicas.iter().map(|replica| takes_writes(view, replica)).collect()
    }

    #[test]
    fn the_highest_term_is_primary_while_the_old_one_still_claims_it() {
        let mut view = healthy(3);
        assert_eq!(writers(&view), [Some(true); 3]);
        let new = answer(&mut view, 2);
        (new.role, new.term, new.members[0].reachable) = (Role::Primary, 9, Some(false));
        assert_eq!(roles(&view), ["unknown", "replica", "primary"]);
        assert_eq!(writers(&view), [false, true, true].map(Some));
    }

    #[test]
    fn a_silent_pod_keeps_its_labels_until_there_is_a_new_primary() {
        let mut view = healthy(3);
        stop(&mut view, 0);
        blank(&mut view, 2);
        assert_eq!(roles(&view), ["as is", "replica", "blank"]);
        assert_eq!(writers(&view), [None; 3]);
    }

    #[test]
    fn a_replica_with_other_data_takes_no_writes_though_it_is_ready() {
        let mut view = healthy(3);
        answer(&mut view, 1).uid = Some("other".into());
        assert_eq!(writers(&view), [true, false, true].map(Some));
    }

    #[test]
    fn surplus_replicas_leave_the_service_only_if_those_that_stay_are_healthy() {
        let mut view = healthy(5);
        view.shard.spec.replicas = 3;
        assert_eq!(writers(&view), [true, true, true, false, false].map(Some));
        stop(&mut view, 1);
        assert_eq!(writers(&view), [Some(true); 5]);
    }
}
