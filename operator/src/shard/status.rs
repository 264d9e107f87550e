//! What the Shard's status says of a view.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use xashard_client::wire::Role;

use super::plan::{Action, plan, upgradable};
use super::view::{Holder, PodState, Replica, View, VolumeState};
use crate::crd::{AVAILABLE, Election, READY, ShardStatus, UPGRADABLE, Why, holds, set_condition};
use crate::names::{RECOVER_ANNOTATION, annotation};

/// Takes the replicas' uid into the view's status if it has none, or if a recovery has changed it.
pub fn adopt_uid(view: &mut View) {
    let Some(uid) = new_uid(view).map(str::to_owned) else { return };
    let status = view.shard.status.get_or_insert_default();
    status.former_uids.extend(status.uid.replace(uid));
    (status.election, status.level) = (None, None);
}

fn new_uid(view: &View) -> Option<&str> {
    // What an earlier Shard of this name has left, and is being deleted, does not count.
    let staying = || {
        let replicas = view.replicas.iter();
        replicas.filter(|it| it.is_running() && it.volume != Some(VolumeState::Leaving))
    };
    let is_primary =
        |replica: &Replica| replica.status().is_some_and(|it| it.role == Role::Primary);
    let led = staying().find(|it| view.is_foreign(it) && is_primary(it)).and_then(Replica::uid);
    match view.shard.data_uid() {
        Some(uid) => led.filter(|_| annotation(&view.shard, RECOVER_ANNOTATION) == Some(uid)),
        None => led.or_else(|| {
            let uid = staying().find_map(Replica::uid)?;
            staying().all(|it| it.is_blank() || it.uid() == Some(uid)).then_some(uid)
        }),
    }
}

/// `obstacle` is what keeps the operator from carrying out its plan, if anything does.
pub fn next_status(view: &View, obstacle: Option<Why>, now: Timestamp) -> ShardStatus {
    let mut status = view.shard.status.clone().unwrap_or_default();
    let count = |test: &dyn Fn(&Replica) -> bool| {
        view.replicas.iter().map(|replica| i32::from(test(replica))).sum()
    };
    let (primary, plan) = (view.primary(), plan(view));
    // These need a person, and say what to do.
    let is_dire =
        ["MajorityLost", "DataLost", "CopiedData", "ForeignData"].contains(&plan.why.reason);
    let obstacle = obstacle.filter(|_| !is_dire);
    status.observed_generation = view.shard.metadata.generation;
    status.volumes = view.volumes.clone();
    status.selector = view.shard.selector();
    status.replicas = count(&|replica| replica.pod != PodState::Missing);
    status.ready_replicas = count(&|replica| view.is_healthy(replica));
    status.level = view.level().map(u32::cast_signed);
    status.supported_levels = view.supported_levels();
    status.primary = primary.map(|primary| primary.replica.name.clone());
    if let Some(Holder { replica, status: answer }) = primary {
        let term = answer.term.cast_signed();
        if status.election.as_ref().is_none_or(|election| election.term != term) {
            let (winner, last_event) = (replica.name.clone(), answer.last_event.cast_signed());
            status.election = Some(Election { winner, term, time: Time(now), last_event });
        }
    }
    let available = match &status.primary {
        Some(name) => (true, Why::new("HasPrimary", format!("{name} is primary"))),
        None => (false, obstacle.clone().unwrap_or(plan.why.clone())),
    };
    // A new neighbour does not make a shard unready.
    let stays_ready =
        plan.action == Some(Action::SendDirectory) && holds(&status.conditions, READY);
    let generation = view.shard.metadata.generation;
    set_condition(&mut status.conditions, AVAILABLE, available, generation, now);
    let ready =
        obstacle.map(|why| (false, why)).or((!stays_ready).then_some((plan.is_ready, plan.why)));
    if let Some(ready) = ready {
        set_condition(&mut status.conditions, READY, ready, generation, now);
    }
    set_condition(&mut status.conditions, UPGRADABLE, upgradable(view), generation, now);
    status
}

/// Why the winner of the last election is no longer primary, as far as can be seen.
pub fn why_deposed(view: &View, old: &Election) -> String {
    let Some(replica) = view.replicas.iter().find(|replica| replica.name == old.winner) else {
        return "its pod is gone".into();
    };
    let elected_ms = old.time.0.as_millisecond().unsigned_abs();
    match (replica.pod, &replica.answer) {
        (PodState::Missing | PodState::Leaving, _) => "its pod was deleted".into(),
        (_, Err(why)) => format!("it does not answer: {why}"),
        (_, Ok(status)) if status.role == Role::Primary => "it went silent".into(),
        (_, Ok(status)) if status.started_ms > elected_ms => "it restarted".into(),
        (_, Ok(_)) => "it handed over, or lost touch with the majority".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crd::find_condition;
    use crate::shard::samples::{answer, blank, healthy, request, stop};

    #[test]
    fn a_steady_shard_keeps_its_status() {
        let mut view = healthy(3);
        let status = next_status(&view, None, Timestamp::UNIX_EPOCH);
        assert!(holds(&status.conditions, READY) && holds(&status.conditions, AVAILABLE));
        view.shard.status = Some(status.clone());
        answer(&mut view, 0).last_event += 1000;
        assert_eq!(next_status(&view, None, Timestamp::MAX), status);
    }

    #[test]
    fn a_refusal_by_kubernetes_does_not_hide_a_lost_majority() {
        let mut view = healthy(3);
        (0..2).for_each(|ordinal| blank(&mut view, ordinal));
        let status = next_status(&view, Some(Why::new("Blocked", "no")), Timestamp::MAX);
        for kind in [AVAILABLE, READY] {
            assert_eq!(find_condition(&status.conditions, kind).unwrap().reason, "MajorityLost");
        }
    }

    #[test]
    fn the_status_says_when_the_level_could_be_raised() {
        let upgradable = |view: &View| {
            let status = next_status(view, None, Timestamp::MAX);
            let condition = find_condition(&status.conditions, UPGRADABLE).unwrap();
            format!("{:?} {} {}", status.level, condition.status, condition.reason)
        };
        let mut view = healthy(3);
        assert_eq!(upgradable(&view), "Some(1) False HighestLevel");
        (0..2).for_each(|ordinal| answer(&mut view, ordinal).supported_level = 2);
        assert_eq!(upgradable(&view), "Some(1) False OlderReplica");
        answer(&mut view, 2).supported_level = 2;
        assert_eq!(upgradable(&view), "Some(1) True LevelAvailable");
        answer(&mut view, 0).level = 2;
        assert_eq!(upgradable(&view), "Some(2) False HighestLevel");
        view.shard.status = Some(next_status(&view, None, Timestamp::MAX));
        stop(&mut view, 0);
        assert_eq!(upgradable(&view), "Some(2) False Waiting");
    }

    #[test]
    fn the_status_remembers_what_the_latest_images_support() {
        let mut view = healthy(3);
        for release in 0..20 {
            view.replicas[2].image = Some(format!("xashard:{release}"));
            answer(&mut view, 2).supported_level = release;
            view.shard.status = Some(next_status(&view, None, Timestamp::MAX));
        }
        let seen = view.shard.status.unwrap().supported_levels;
        let level = |image: &str| seen.iter().find(|it| it.image == image).map(|it| it.level);
        assert_eq!(seen.len(), 8);
        assert_eq!([level("xashard:18"), level("xashard:2")], [Some(18), None]);
    }

    #[test]
    fn the_uid_changes_only_by_a_requested_recovery() {
        let mut view = healthy(3);
        answer(&mut view, 0).uid = Some("new".into());
        adopt_uid(&mut view);
        assert_eq!(view.shard.data_uid(), Some("uid"));
        request(&mut view, RECOVER_ANNOTATION, "uid");
        adopt_uid(&mut view);
        assert_eq!(view.shard.data_uid(), Some("new"));
        assert_eq!(view.shard.status.unwrap().former_uids, ["uid"]);
    }

    #[test]
    fn retained_data_is_adopted_and_data_being_deleted_is_not() {
        for (volume, uid) in [(VolumeState::Sufficient, Some("uid")), (VolumeState::Leaving, None)]
        {
            let mut view = healthy(1);
            view.shard.status.as_mut().unwrap().uid = None;
            view.replicas[0].volume = Some(volume);
            adopt_uid(&mut view);
            assert_eq!(view.shard.data_uid(), uid);
        }
    }
}
