//! Replaces a replica that will not come back by itself.

use super::step::{Action, Plan};
use crate::shard::loss::Loss;
use crate::shard::view::{Replica, View, VolumeState};

/// Only for a shard that has a primary.
pub fn replace_the_lost(view: &View) -> Option<Plan> {
    let is_begun = |replica: &Replica| replica.volume == Some(VolumeState::Leaving);
    let due = view.replicas.iter().filter(|it| it.is_overdue || is_begun(it));
    let due = due.filter_map(|replica| Some((replica, loss(view, replica)?)));
    let (replica, loss) = due.min_by_key(|(replica, _)| !is_begun(replica))?;

    // One that is neither may be the last replacement, still being cloned.
    let is_settled = |it: &Replica| view.is_healthy(it) || self::loss(view, it).is_some();
    let healthy = view.replicas.iter().filter(|replica| view.is_healthy(replica)).count();
    let is_safe = healthy > view.voters() / 2 && view.wanted().iter().all(is_settled);
    if !view.shard.spec.healing.enabled || !is_safe {
        return None;
    }
    let pod = replica.name.clone();
    let message = format!("replacing {pod} and its volume, since {}", loss.cause());
    let action = if loss == Loss::Node { Action::Abandon { pod } } else { Action::Wipe { pod } };
    Some(Plan::act(action, "Replacing", message))
}

/// What will become of a replica that is lost, to add to a message about it.
pub fn prospect(view: &View, replica: &Replica) -> Option<String> {
    let (cause, healing) = (loss(view, replica)?.cause(), &view.shard.spec.healing);
    Some(match (healing.enabled, replica.is_overdue) {
        (false, _) => format!("{cause}, and spec.healing is off: delete its volume and pod"),
        (true, false) => {
            format!("{cause}: it is replaced after {} s of that", healing.after_seconds)
        }
        (true, true) => format!("{cause}: it is replaced once the other replicas are healthy"),
    })
}

/// A replica that answers anyone is not lost, whatever Kubernetes thinks of its node. Nor is one
/// whose program is too old for sound data.
fn loss(view: &View, replica: &Replica) -> Option<Loss> {
    let is_too_old = replica.refused_level.is_some() && replica.refused_level == view.level();
    replica.loss.filter(|_| replica.status().is_none() && !view.is_reached(replica) && !is_too_old)
}
