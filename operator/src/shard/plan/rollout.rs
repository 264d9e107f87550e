//! Brings pods to the present spec: the sick first, then replicas, then the primary.

use super::step::{Action, Plan};
use crate::shard::view::{Holder, PodState, Replica, View};

/// Needs no primary, since the new spec may be the cure.
pub fn restart_the_sick(view: &View) -> Option<Plan> {
    let outdated = |state: PodState| {
        view.wanted().iter().find(|replica| replica.pod == state && !replica.is_current)
    };
    // A pod that runs may still count toward the majority. It goes only if no other restart is
    // under way, or has shown that the new spec does not work.
    let is_restarting = |replica: &Replica| match replica.pod {
        PodState::Missing | PodState::Leaving => true,
        _ => replica.is_current && replica.status().is_none(),
    };
    let unready = outdated(PodState::Unready).filter(|_| !view.wanted().iter().any(is_restarting));
    let sick = outdated(PodState::Stopped).or(unready).filter(|_| view.template_is_current)?;
    Some(restart(sick))
}

/// Only for a shard whose replicas are all healthy.
pub fn roll(view: &View, primary: Holder) -> Option<Plan> {
    let is_primary = |replica: &Replica| replica.name == primary.replica.name;
    let outdated = view.wanted().iter().rev().filter(|replica| !replica.is_current);
    let next = outdated.min_by_key(|replica| is_primary(replica))?;
    Some(match successor(view, primary).filter(|_| is_primary(next)) {
        Some(successor) => switchover(primary, successor, "it must restart"),
        None => restart(next),
    })
}

/// The replica that is best placed to be primary next.
pub fn successor<'a>(view: &'a View, primary: Holder) -> Option<&'a Replica> {
    let others = view.wanted().iter().filter(|replica| replica.name != primary.replica.name);
    others.filter(|it| view.is_healthy(it)).min_by_key(|it| (it.is_draining, !it.is_current))
}

pub fn switchover(primary: Holder, to: &Replica, because: &str) -> Plan {
    let message = format!("{} hands over to {} because {because}", primary.replica.name, to.name);
    Plan::act(Action::Switchover { to: to.name.clone() }, "SwitchingOver", message)
}

pub fn restart(replica: &Replica) -> Plan {
    let message = format!("restarting {} with the present spec", replica.name);
    Plan::act(Action::Restart { pod: replica.name.clone() }, "Restarting", message)
}
