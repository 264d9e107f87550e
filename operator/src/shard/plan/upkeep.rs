//! The plan for a shard that has a primary.

use super::formation::foreign_data;
use super::healing::{prospect, replace_the_lost};
use super::levels::raise;
use super::rollout::{roll, successor, switchover};
use super::step::{Action, Plan, waiting_for};
use crate::crd::Why;
use crate::names::{RECOVER_ANNOTATION, SWITCHOVER_ANNOTATION, annotation};
use crate::shard::view::{Holder, PodState, Replica, View, VolumeState, is_voter};

/// The first of these that has something to say.
pub fn plan(view: &View, primary: Holder) -> Plan {
    needless_recovery(view)
        .or_else(|| superseded_data(view))
        .or_else(|| directory(view, primary))
        .or_else(|| requested_switchover(view, primary))
        .or_else(|| needed_switchover(view, primary))
        .or_else(|| replace_the_lost(view))
        .or_else(|| clients_of_the_surplus(view))
        .or_else(|| members(view))
        .or_else(|| unfinished_formation(primary))
        .or_else(|| surplus_pods(view))
        .or_else(|| foreign_data(view))
        .or_else(|| unhealthy_replica(view))
        .or_else(|| unapplied_template(view))
        .or_else(|| roll(view, primary))
        .or_else(|| surplus_volumes(view))
        .or_else(|| short_of_space(view))
        .or_else(|| raise(view))
        .unwrap_or_else(|| ready(view))
}

/// A cluster may have only one node, so replicas that share one are ready all the same.
fn ready(view: &View) -> Plan {
    let mut message = "all replicas are healthy and match the spec".to_owned();
    if let Some(node) = view.vital_node() {
        message += &format!(
            ", but node {node} runs most of them, so its loss stops the shard: when another node is free, delete the volume and pod of one"
        );
    }
    Plan { action: None, why: Why::new("Ready", message), is_ready: true }
}

/// A request that stayed would throw data away in some later outage.
fn needless_recovery(view: &View) -> Option<Plan> {
    annotation(&view.shard, RECOVER_ANNOTATION)?;
    let action = Action::Dismiss { annotation: RECOVER_ANNOTATION };
    Some(Plan::act(action, "RequestEnded", "the shard has a primary, and needs no more recovery"))
}

fn superseded_data(view: &View) -> Option<Plan> {
    let name = &view.replicas.iter().find(|it| it.is_running() && view.is_superseded(it))?.name;
    let message = format!("wiping {name}, whose data is from before the recovery");
    Some(Plan::act(Action::Wipe { pod: name.clone() }, "Wiping", message))
}

fn directory(view: &View, primary: Holder) -> Option<Plan> {
    (primary.status.directory != view.namespace_shards.digest).then(|| {
        Plan::act(Action::SendDirectory, "Introducing", "telling the shard of its neighbours")
    })
}

fn requested_switchover(view: &View, primary: Holder) -> Option<Plan> {
    let asked = annotation(&view.shard, SWITCHOVER_ANNOTATION)?;
    let target = match asked {
        "any" => successor(view, primary),
        name => view.wanted().iter().find(|it| it.name == name && view.is_healthy(it)),
    };
    let dismiss = Action::Dismiss { annotation: SWITCHOVER_ANNOTATION };
    Some(match target {
        Some(target) if target.name == primary.replica.name => {
            Plan::act(dismiss, "RequestEnded", format!("{asked} is primary, as requested"))
        }
        Some(target) => switchover(primary, target, "that was requested"),
        None => Plan::act(
            dismiss,
            "SwitchoverRefused",
            format!("{asked:?} names no healthy replica: give the pod of one, or \"any\""),
        ),
    })
}

fn needed_switchover(view: &View, primary: Holder) -> Option<Plan> {
    let successor = successor(view, primary)?;
    if !view.is_wanted(&primary.replica.name) {
        Some(switchover(primary, successor, "the shard is scaling down"))
    } else if primary.replica.is_draining && !successor.is_draining {
        Some(switchover(primary, successor, "its node is cordoned or marked for removal"))
    } else {
        None
    }
}

/// A replica that is no longer a member would keep their requests waiting.
fn clients_of_the_surplus(view: &View) -> Option<Plan> {
    let has_clients =
        |it: &&Replica| view.is_retiring(it) && view.is_healthy(it) && !it.is_deserted;
    let name = &view.replicas.iter().find(has_clients)?.name;
    Some(Plan::wait("ScalingDown", format!("waiting for clients to leave {name}")))
}

fn members(view: &View) -> Option<Plan> {
    let members = view.members();
    let has_joined = |replica: &Replica| {
        let mut namesakes = members.iter().filter(|member| member.name == replica.name);
        let is_it = |id| replica.status().is_none_or(|status| status.id == id);
        namesakes.next().is_some_and(|member| is_voter(member) && is_it(member.id))
            && namesakes.next().is_none()
    };
    // It would get a vote and then end, as when a scale-down is taken back.
    let is_doomed = |it: &&Replica| {
        let is_leaving = it.pod == PodState::Leaving || it.volume == Some(VolumeState::Leaving);
        is_leaving && it.status().is_some() && !has_joined(it)
    };
    if let Some(doomed) = view.wanted().iter().find(is_doomed) {
        let name = &doomed.name;
        return Some(match doomed.pod {
            PodState::Leaving => Plan::wait("ChangingMembers", waiting_for(doomed)),
            _ => Plan::act(
                Action::Restart { pod: name.clone() },
                "ChangingMembers",
                format!("restarting {name}, whose volume is being deleted"),
            ),
        });
    }
    let joining = view.wanted().iter().find(|it| !has_joined(it) && !view.is_foreign(it));
    let message = match joining {
        Some(replica) if replica.status().is_none() => waiting_for(replica),
        Some(replica) => format!("{} is being cloned, and will then vote", replica.name),
        None => format!("removing {}", members.iter().find(|it| !view.is_wanted(&it.name))?.name),
    };
    Some(Plan::act(Action::SendMembers, "ChangingMembers", message))
}

/// A shard that was begun for more replicas than are now wanted takes no writes until it is told.
fn unfinished_formation(primary: Holder) -> Option<Plan> {
    let message = format!("waiting for {} to take writes", primary.replica.name);
    (!primary.status.ready).then(|| Plan::act(Action::SendMembers, "ChangingMembers", message))
}

fn surplus_pods(view: &View) -> Option<Plan> {
    let wanted = view.wanted().len();
    (view.size? > wanted).then(|| {
        Plan::act(Action::Shrink, "ScalingDown", format!("removing all but {wanted} of the pods"))
    })
}

fn unhealthy_replica(view: &View) -> Option<Plan> {
    let replica = view.wanted().iter().find(|replica| !view.is_healthy(replica))?;
    let prospect = prospect(view, replica).map(|it| format!("; {it}")).unwrap_or_default();
    Some(Plan::wait("Degraded", waiting_for(replica) + &prospect))
}

fn unapplied_template(view: &View) -> Option<Plan> {
    (!view.template_is_current)
        .then(|| Plan::wait("Applying", "waiting for the StatefulSet to take the present spec"))
}

/// By now they belong to no member, and every wanted replica has the data.
fn surplus_volumes(view: &View) -> Option<Plan> {
    view.replicas[view.wanted().len()..].iter().find_map(|replica| {
        let name = &replica.name;
        if replica.pod != PodState::Missing {
            return Some(Plan::wait("ScalingDown", format!("waiting for {name} to stop")));
        }
        replica.volume.filter(|volume| *volume != VolumeState::Leaving)?;
        let message = format!("deleting the volume of {name}, which is no longer a member");
        Some(Plan::act(Action::Wipe { pod: name.clone() }, "ScalingDown", message))
    })
}

fn short_of_space(view: &View) -> Option<Plan> {
    view.wanted().iter().find_map(|replica| {
        let name = &replica.name;
        if replica.volume == Some(VolumeState::TooSmall) {
            return Some(Plan::wait(
                "Resizing",
                format!("waiting for the volume of {name} to grow"),
            ));
        }
        let message = format!("the volume of {name} is nearly full: raise spec.storage.size");
        replica.status()?.disk_low.then(|| Plan::wait("DiskLow", message))
    })
}
