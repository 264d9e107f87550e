//! The plan for a shard that has no primary: it is new, electing one, or has lost its majority.

use kube::ResourceExt;

use super::levels::founding_level;
use super::rollout::restart;
use super::step::{Action, Plan, waiting_for};
use crate::archive::restore_time;
use crate::crd::Restore;
use crate::names::{ORIGIN_ANNOTATION, RECOVER_ANNOTATION, annotation};
use crate::shard::view::{JobState, PodState, View, is_voter};

pub fn plan(view: &View) -> Plan {
    match view.shard.data_uid() {
        None => begin(view),
        Some(uid) => outage(view, uid),
    }
}

/// Only a shard whose every replica is known to be blank begins anew.
fn begin(view: &View) -> Plan {
    let replicas = &view.replicas[..view.needed_size()];
    if let Some(replica) = replicas.iter().find(|replica| !replica.is_blank()) {
        return match replica.uid().filter(|_| replica.is_running()) {
            Some(_) => Plan::wait("Starting", "waiting for the replicas to elect a primary"),
            None => Plan::wait("Starting", waiting_for(replica)),
        };
    }
    let Some(source) = &view.shard.spec.restore else {
        // A backup of the cluster brings this back, but not the status.
        if annotation(&view.shard, ORIGIN_ANNOTATION).is_some() {
            let message = format!(
                "this Shard has had data, and no replica has any: put the volumes back, or to begin empty: \
                 kubectl annotate shard {} {ORIGIN_ANNOTATION}-",
                view.shard.name_any()
            );
            return Plan::wait("DataLost", message);
        }
        return Plan::act(
            Action::Initialise { level: founding_level(view) },
            "Initialising",
            "all replicas are blank: starting anew",
        );
    };
    restore(view, source)
}

fn restore(view: &View, source: &Restore) -> Plan {
    let job = view.shard.restore_job_name();
    if let Some(JobState::Failed(error)) = &view.restore_job {
        let message =
            format!("Job {job} failed: {error}. Mend that, and delete the Job to try again");
        return Plan::wait("RestoreFailed", message);
    }
    let (action, what) = match &source.archive {
        Some(archive) => match restore_time(&view.shard, view.archive.as_deref()) {
            Ok(time) => {
                let what = format!("Archive {archive} as of {time}");
                (Action::RestoreArchive { time }, what)
            }
            Err(why) => return Plan::wait(why.reason, why.message),
        },
        None => {
            let claim = source.claim_name.clone().unwrap_or_default();
            let path = source.path.clone().unwrap_or_default();
            let what = format!("{path} from {claim}");
            (Action::Restore { claim, path }, what)
        }
    };
    let restoring = format!("Job {job} restores {what}");
    match &view.restore_job {
        None => Plan::act(action, "Restoring", restoring),
        Some(JobState::Running(Some(why))) => {
            Plan::wait("Restoring", format!("{restoring}; its pod is {why}"))
        }
        Some(_) => Plan::wait("Restoring", restoring),
    }
}

fn outage(view: &View, uid: &str) -> Plan {
    if let Some(plan) = foreign_data(view) {
        return plan;
    }
    let silent = view.wanted().iter().find(|replica| replica.status().is_none());
    let waiting = silent.map_or("waiting for an election".into(), waiting_for);
    let Some(survivor) = view.most_advanced() else {
        return match silent {
            Some(_) => Plan::wait("NoPrimary", waiting),
            None => Plan::wait(
                "DataLost",
                "no replica has the data: put the volumes back, or restore a backup into a new Shard",
            ),
        };
    };
    let (voters, present, gone) = count_voters(view);
    let majority = voters / 2 + 1;
    // Such replicas dial no peer, so they never elect one.
    let is_copy =
        view.members().iter().all(|member| member.url != view.shard.pod_url(&member.name));
    if present >= majority && !is_copy {
        return Plan::wait("NoPrimary", "waiting for an election");
    }
    // A recovery takes its URL from the pod, which may itself be a copy.
    if let Some(outdated) =
        view.wanted().iter().find(|it| view.is_copy() && it.is_running() && !it.is_current)
    {
        return match view.template_is_current {
            true => restart(outdated),
            false => Plan::wait("Applying", "waiting for the StatefulSet to take the present spec"),
        };
    }
    // It still answers for some seconds, perhaps with a URL or a volume that goes with it.
    if let Some(leaving) = view.holders().find(|it| it.replica.pod == PodState::Leaving) {
        return Plan::wait("NoPrimary", waiting_for(leaving.replica));
    }
    let name = &survivor.replica.name;
    if annotation(&view.shard, RECOVER_ANNOTATION) == Some(uid) {
        return match view.replicas.iter().find(|it| it.is_running() && it.status().is_none()) {
            Some(replica) => Plan::wait(
                "Recovering",
                format!(
                    "{}; it may be the best survivor, so delete its pod if it is lost",
                    waiting_for(replica)
                ),
            ),
            None => Plan::act(
                Action::Recover { survivor: name.clone() },
                "Recovering",
                format!("starting again from {name}, as requested; writes that it lacks are lost"),
            ),
        };
    }
    let shard = view.shard.name_any();
    let command = format!("kubectl annotate shard {shard} {RECOVER_ANNOTATION}={uid}");
    // The best of all the copies has every write that any of them knows to be acknowledged.
    if view.is_copy() && present == voters {
        let message =
            "the volumes were copied from another namespace: adopting them as a new shard";
        return Plan::act(Action::AdoptCopy, "Adopting", message);
    }
    if is_copy {
        let message = format!(
            "the volumes were copied from elsewhere, and {present} of {voters} are here. To adopt \
             them, losing any writes that they lack: {command}"
        );
        return Plan::wait("CopiedData", message);
    }
    if voters - gone >= majority {
        return Plan::wait("NoPrimary", format!("{present} of {voters} voters answer; {waiting}"));
    }
    Plan::wait(
        "MajorityLost",
        format!(
            "{gone} of {voters} voters have lost their data. To go on from {name}, losing any \
             acknowledged writes that it lacks: {command}"
        ),
    )
}

/// How many voters there are, how many of them answer, and how many have a successor on a new volume.
fn count_voters(view: &View) -> (usize, usize, usize) {
    let (mut voters, mut present, mut gone) = (0, 0, 0);
    for member in view.members().iter().filter(|member| is_voter(member)) {
        let replica = view.replicas.iter().find(|replica| replica.name == member.name);
        voters += 1;
        match replica.and_then(|replica| replica.status()) {
            Some(status) if status.id == member.id => present += 1,
            Some(_) => gone += 1,
            None => {}
        }
    }
    (voters, present, gone)
}

pub fn foreign_data(view: &View) -> Option<Plan> {
    let name = &view.wanted().iter().find(|replica| view.is_foreign(replica))?.name;
    let message = format!(
        "{name} has the data of another shard uid: if that is not needed, delete its volume and pod"
    );
    Some(Plan::wait("ForeignData", message))
}
