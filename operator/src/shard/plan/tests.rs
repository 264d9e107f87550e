//! Each row: the replicas of a healthy shard, what then happens to it, and the plan.

use serde_json::json;
use xashard_client::wire::Role;

use super::{Action, plan};
use crate::crd::{Restore, SupportedLevel};
use crate::names::{
    ORIGIN_ANNOTATION, RECOVER_ANNOTATION as RECOVER, SWITCHOVER_ANNOTATION as SWITCHOVER,
};
use crate::namespace_shards::NamespaceShards;
use crate::shard::loss::Loss;
use crate::shard::samples::{answer, blank, healthy, request, stop};
use crate::shard::view::{JobState, PodState, View, VolumeState};

type Change<'a> = &'a dyn Fn(&mut View);

#[track_caller]
fn check(replicas: i32, changes: &[Change], expected: &str) {
    let mut view = healthy(replicas);
    changes.iter().for_each(|change| change(&mut view));
    let plan = plan(&view);
    let found = match plan.action {
        None => format!("wait: {}", plan.why.reason),
        Some(Action::Initialise { level }) => format!("begin at level {level}"),
        Some(Action::Raise { level }) => format!("raise to level {level}"),
        Some(Action::Restore { claim, path }) => format!("restore {path} from {claim}"),
        Some(Action::Recover { survivor }) => format!("recover from {survivor}"),
        Some(Action::Dismiss { .. }) => format!("dismiss: {}", plan.why.reason),
        Some(Action::Switchover { to }) => format!("switch to {to}"),
        Some(Action::Restart { pod }) => format!("restart {pod}"),
        Some(Action::Wipe { pod }) => format!("wipe {pod}"),
        Some(Action::Abandon { pod }) => format!("abandon {pod}"),
        Some(action) => format!("{action:?}"),
    };
    assert_eq!(found, expected, "{}", plan.why.message);
}

fn down(ordinal: usize) -> impl Fn(&mut View) {
    move |view| stop(view, ordinal)
}

fn wiped(ordinal: usize) -> impl Fn(&mut View) {
    move |view| blank(view, ordinal)
}

fn pod(ordinal: usize, state: PodState) -> impl Fn(&mut View) {
    move |view| view.replicas[ordinal].pod = state
}

fn updated(ordinal: usize) -> impl Fn(&mut View) {
    move |view| view.replicas[ordinal].is_current = true
}

fn scaled(replicas: i32) -> impl Fn(&mut View) {
    move |view| view.shard.spec.replicas = replicas
}

fn members(count: usize) -> impl Fn(&mut View) {
    move |view| answer(view, 0).members.truncate(count)
}

fn asked(annotation: &'static str, value: &'static str) -> impl Fn(&mut View) {
    move |view| request(view, annotation, value)
}

/// The levels that the replicas' programs support.
fn supporting(levels: [u32; 3]) -> impl Fn(&mut View) {
    move |view| (0..3).for_each(|ordinal| answer(view, ordinal).supported_level = levels[ordinal])
}

fn level_asked(level: i32) -> impl Fn(&mut View) {
    move |view| view.shard.spec.level = Some(level)
}

fn at_level_2(view: &mut View) {
    supporting([2; 3])(view);
    (0..3).for_each(|ordinal| answer(view, ordinal).level = 2);
    view.shard.status.as_mut().unwrap().level = Some(2);
}

fn new_spec(view: &mut View) {
    view.replicas.iter_mut().for_each(|replica| replica.is_current = false);
}

fn all_blank(view: &mut View) {
    (0..view.replicas.len()).for_each(|ordinal| blank(view, ordinal));
}

fn no_uid(view: &mut View) {
    view.shard.status.as_mut().unwrap().uid = None;
}

#[test]
fn a_shard_begins_only_when_all_are_blank_and_it_never_had_data() {
    check(3, &[&no_uid, &all_blank], "begin at level 1");
    check(3, &[&no_uid, &all_blank, &down(2)], "wait: Starting");
    check(3, &[&no_uid, &wiped(0), &wiped(1)], "wait: Starting");
    check(3, &[&no_uid, &scaled(1), &wiped(0), &down(1), &down(2)], "wait: Starting");
    check(3, &[&all_blank], "wait: DataLost");
    check(3, &[&no_uid, &all_blank, &asked(ORIGIN_ANNOTATION, "{}")], "wait: DataLost");
}

#[test]
fn a_node_that_runs_a_majority_is_named() {
    for (replicas, together, is_named) in [(1, 1, false), (3, 2, true), (5, 2, false), (5, 3, true)]
    {
        let mut view = healthy(replicas);
        view.replicas[..together].iter_mut().for_each(|it| it.node = Some("crowded".into()));
        let plan = plan(&view);
        assert!(plan.is_ready && plan.why.message.contains("node crowded") == is_named);
    }
}

#[test]
fn a_backup_takes_the_place_of_initialisation() {
    let backup = |view: &mut View| {
        let (claim_name, path) = (Some("backups".into()), Some("a".into()));
        view.shard.spec.restore = Some(Restore { claim_name, path, ..Restore::default() });
    };
    let job = |state: JobState| move |view: &mut View| view.restore_job = Some(state.clone());
    check(3, &[&no_uid, &all_blank, &backup], "restore a from backups");
    check(3, &[&no_uid, &all_blank, &backup, &job(JobState::Running(None))], "wait: Restoring");
    check(
        3,
        &[&no_uid, &all_blank, &backup, &job(JobState::Failed("no".into()))],
        "wait: RestoreFailed",
    );
    check(3, &[&all_blank, &backup], "wait: DataLost");
    check(3, &[&backup], "wait: Ready");
}

#[test]
fn a_shard_whose_archive_is_missing_does_not_begin_empty() {
    let archive = |view: &mut View| {
        let archive = Some("vault".into());
        view.shard.spec.restore = Some(Restore { archive, ..Restore::default() });
    };
    check(3, &[&no_uid, &all_blank, &archive], "wait: RestoreRefused");
}

#[test]
fn a_lost_majority_is_recovered_only_on_a_request_that_names_the_uid() {
    let recover = asked(RECOVER, "uid");
    let ahead = |view: &mut View| answer(view, 3).last_event += 1;
    let silent = pod(1, PodState::Unready);
    check(3, &[&down(0), &down(1)], "wait: NoPrimary");
    check(3, &[&wiped(0), &down(1)], "wait: NoPrimary");
    check(3, &[&wiped(0), &wiped(1)], "wait: MajorityLost");
    check(3, &[&wiped(0), &wiped(1), &asked(RECOVER, "yes")], "wait: MajorityLost");
    check(3, &[&wiped(0), &wiped(1), &recover], "recover from east-2");
    check(5, &[&down(0), &down(1), &wiped(2), &ahead, &recover], "recover from east-3");
    check(3, &[&wiped(0), &down(1), &silent, &recover], "wait: Recovering");
    check(3, &[&down(0), &recover], "wait: NoPrimary");
    check(3, &[&recover], "dismiss: RequestEnded");
}

#[test]
fn volumes_copied_from_another_namespace_are_adopted_unasked_only_if_all_are_there() {
    let copied = |view: &mut View| {
        view.shard.metadata.namespace = Some("elsewhere".into());
        answer(view, 0).role = Role::Replica;
    };
    let lone = |view: &mut View| {
        (answer(view, 0).role, answer(view, 0).supported_level) = (Role::Primary, 2)
    };
    check(3, &[&copied], "AdoptCopy");
    check(1, &[&copied, &lone], "AdoptCopy");
    check(3, &[&copied, &down(1)], "wait: CopiedData");
    check(3, &[&copied, &wiped(1)], "wait: CopiedData");
    check(3, &[&copied, &new_spec, &asked(RECOVER, "uid")], "restart east-0");
    check(3, &[&copied, &asked(RECOVER, "uid")], "recover from east-2");
}

#[test]
fn no_recovery_starts_from_a_pod_that_is_being_deleted() {
    let leaving = pod(2, PodState::Leaving);
    check(3, &[&wiped(0), &wiped(1), &asked(RECOVER, "uid"), &leaving], "wait: NoPrimary");
}

#[test]
fn only_data_from_before_a_recovery_is_wiped() {
    let other = |view: &mut View| answer(view, 1).uid = Some("other".into());
    let former =
        |view: &mut View| view.shard.status.as_mut().unwrap().former_uids.push("other".into());
    check(3, &[&other], "wait: ForeignData");
    check(3, &[&other, &former], "wipe east-1");
    check(3, &[&other, &down(0), &asked(RECOVER, "uid")], "wait: ForeignData");
}

#[test]
fn members_change_before_pods_go_and_volumes_go_last() {
    let learner = |view: &mut View| answer(view, 0).members[2].role = Role::Learner;
    let shrunk = |view: &mut View| view.size = Some(1);
    let gone = |view: &mut View| (1..3).for_each(|ordinal| pod(ordinal, PodState::Missing)(view));
    let moved = |view: &mut View| (answer(view, 4).role, answer(view, 4).term) = (Role::Primary, 3);
    check(3, &[&members(1), &wiped(1), &wiped(2)], "SendMembers");
    check(3, &[&learner], "SendMembers");
    check(1, &[&|view| answer(view, 0).ready = false], "SendMembers");
    check(3, &[&wiped(2)], "SendMembers");
    check(3, &[&down(2)], "wait: Degraded");
    check(5, &[&scaled(3), &moved], "switch to east-0");
    let deserted = |view: &mut View| view.replicas.iter_mut().for_each(|it| it.is_deserted = true);
    check(3, &[&scaled(1)], "wait: ScalingDown");
    check(3, &[&scaled(1), &deserted], "SendMembers");
    check(3, &[&scaled(1), &down(1), &down(2)], "SendMembers");
    check(3, &[&scaled(1), &members(1)], "Shrink");
    check(3, &[&scaled(1), &members(1), &shrunk], "wait: ScalingDown");
    check(3, &[&scaled(1), &members(1), &shrunk, &gone], "wipe east-1");
}

#[test]
fn the_stateful_set_keeps_a_pod_for_every_member() {
    let mut view = healthy(5);
    (view.shard.spec.replicas, view.size) = (1, Some(1));
    assert_eq!(view.needed_size(), 5);
    members(1)(&mut view);
    assert_eq!(view.needed_size(), 1);
}

#[test]
fn a_roll_takes_the_sick_then_replicas_then_the_primary() {
    let unready = pod(1, PodState::Unready);
    check(3, &[&new_spec], "restart east-2");
    check(3, &[&new_spec, &updated(2)], "restart east-1");
    check(3, &[&new_spec, &updated(2), &updated(1)], "switch to east-1");
    check(1, &[&new_spec], "restart east-0");
    check(3, &[&new_spec, &down(1)], "restart east-1");
    check(3, &[&new_spec, &unready], "restart east-1");
    check(3, &[&new_spec, &down(0), &down(1), &down(2), &updated(0)], "restart east-1");
}

#[test]
fn a_roll_never_takes_a_second_replica_down() {
    let unapplied = |view: &mut View| view.template_is_current = false;
    let unreached = |view: &mut View| answer(view, 0).members[1].reachable = Some(false);
    check(3, &[&new_spec, &pod(2, PodState::Leaving)], "wait: Degraded");
    check(3, &[&new_spec, &updated(2), &down(2)], "wait: Degraded");
    check(3, &[&new_spec, &updated(2), &down(2), &pod(1, PodState::Unready)], "wait: Degraded");
    check(3, &[&new_spec, &unreached], "wait: Degraded");
    check(3, &[&new_spec, &unapplied], "wait: Applying");
}

#[test]
fn the_primary_moves_on_request_and_off_a_cordoned_node() {
    let cordoned =
        |ordinal: usize| move |view: &mut View| view.replicas[ordinal].is_draining = true;
    check(3, &[&asked(SWITCHOVER, "east-2")], "switch to east-2");
    check(3, &[&asked(SWITCHOVER, "any"), &down(1)], "switch to east-2");
    check(3, &[&asked(SWITCHOVER, "east-0")], "dismiss: RequestEnded");
    check(3, &[&asked(SWITCHOVER, "east-2"), &down(2)], "dismiss: SwitchoverRefused");
    check(1, &[&asked(SWITCHOVER, "any")], "dismiss: SwitchoverRefused");
    check(3, &[&cordoned(0), &cordoned(1)], "switch to east-2");
    check(3, &[&cordoned(0), &cordoned(1), &cordoned(2)], "wait: Ready");
}

#[test]
fn space_neighbours_and_pausing_show_in_the_plan() {
    let full = |view: &mut View| answer(view, 1).disk_low = true;
    let small = |view: &mut View| view.replicas[1].volume = Some(VolumeState::TooSmall);
    let neighbour = |view: &mut View| {
        view.namespace_shards = NamespaceShards::new(vec![view.shard.clone().into()]).into()
    };
    let paused = |view: &mut View| view.shard.spec.paused = true;
    check(3, &[&full], "wait: DiskLow");
    check(3, &[&full, &small], "wait: Resizing");
    check(3, &[&neighbour], "SendDirectory");
    check(3, &[&paused, &new_spec, &down(1)], "wait: Paused");
}

#[test]
fn a_shard_begins_as_high_as_its_spec_and_all_its_replicas_allow() {
    let new = supporting([2; 3]);
    check(3, &[&no_uid, &all_blank, &new], "begin at level 2");
    check(3, &[&no_uid, &all_blank, &new, &level_asked(1)], "begin at level 1");
    check(3, &[&no_uid, &all_blank, &new, &level_asked(3)], "begin at level 2");
    check(3, &[&no_uid, &all_blank, &supporting([2, 2, 1])], "begin at level 1");
}

#[test]
fn the_level_rises_only_on_request_and_when_all_are_settled_and_support_it() {
    let (new, two) = (supporting([2; 3]), level_asked(2));
    check(3, &[&new], "wait: Ready");
    check(3, &[&new, &two], "raise to level 2");
    check(3, &[&supporting([3; 3]), &two], "raise to level 2");
    check(3, &[&new, &two, &down(1)], "wait: Degraded");
    check(3, &[&new, &two, &new_spec], "restart east-2");
    check(3, &[&supporting([2, 1, 2]), &two], "wait: LevelTooHigh");
    check(3, &[&at_level_2, &two], "wait: Ready");
    check(3, &[&at_level_2, &level_asked(3)], "wait: LevelTooHigh");
    check(3, &[&at_level_2, &level_asked(1)], "wait: LevelTooLow");
    check(3, &[&at_level_2, &level_asked(1), &wiped(2)], "SendMembers");
}

#[test]
fn no_pod_is_restarted_into_an_image_that_is_known_to_be_too_old() {
    let back = |view: &mut View| {
        let seen = SupportedLevel { image: "xashard:old".into(), level: 1 };
        view.shard.spec.image = Some(seen.image.clone());
        view.shard.status.as_mut().unwrap().supported_levels.push(seen);
        new_spec(view);
    };
    let overridden = |view: &mut View| {
        let container = json!({"name": "xashard", "image": "xashard:new"});
        view.shard.spec.pod_template = Some(json!({"spec": {"containers": [container]}}));
    };
    check(3, &[&supporting([2; 3]), &back], "restart east-2");
    check(3, &[&at_level_2, &back], "wait: ImageTooOld");
    check(3, &[&at_level_2, &back, &down(1)], "wait: ImageTooOld");
    check(3, &[&at_level_2, &back, &asked(SWITCHOVER, "east-2")], "switch to east-2");
    check(3, &[&at_level_2, &back, &overridden], "restart east-2");
}

#[test]
fn a_roll_ends_at_the_first_pod_that_refuses_its_data() {
    let refuses = |view: &mut View| view.replicas[2].refused_level = Some(2);
    let tried: [Change; 5] = [&at_level_2, &new_spec, &updated(2), &down(2), &refuses];
    let after = |change: Change, expected| check(3, &[&tried[..], &[change]].concat(), expected);
    check(3, &tried, "wait: ImageTooOld");
    after(&down(1), "wait: ImageTooOld");
    after(&new_spec, "restart east-2");
    check(3, &[&at_level_2, &refuses], "wait: Ready");
}

/// The replica has been lost for longer than the spec allows.
fn lost(ordinal: usize, loss: Loss) -> impl Fn(&mut View) {
    move |view| {
        stop(view, ordinal);
        answer(view, 0).members[ordinal].reachable = Some(false);
        (view.replicas[ordinal].loss, view.replicas[ordinal].is_overdue) = (Some(loss), true);
    }
}

#[test]
fn a_lost_replica_is_replaced_after_its_time_unless_that_is_turned_off() {
    let gone = lost(2, Loss::Node);
    check(3, &[&gone], "abandon east-2");
    check(3, &[&lost(1, Loss::Damage)], "wipe east-1");
    check(3, &[&gone, &|view| view.replicas[2].is_overdue = false], "wait: Degraded");
    check(3, &[&gone, &|view| view.shard.spec.healing.enabled = false], "wait: Degraded");
    check(3, &[&gone, &|view| view.shard.spec.paused = true], "wait: Paused");
}

#[test]
fn a_replica_that_the_primary_hears_or_whose_image_is_too_old_is_not_replaced() {
    let heard = |view: &mut View| answer(view, 0).members[2].reachable = Some(true);
    let refuses = |view: &mut View| view.replicas[2].refused_level = Some(2);
    check(3, &[&lost(2, Loss::Node), &heard], "wait: Degraded");
    check(3, &[&at_level_2, &lost(2, Loss::Damage), &refuses], "wait: ImageTooOld");
}

#[test]
fn lost_replicas_are_replaced_one_at_a_time_and_only_beside_a_healthy_majority() {
    let [one, two, three] = [1, 2, 3].map(|ordinal| lost(ordinal, Loss::Node));
    let begun = |view: &mut View| view.replicas[2].volume = Some(VolumeState::Leaving);
    check(3, &[&one, &two], "wait: Degraded");
    check(3, &[&two, &pod(1, PodState::Unready)], "wait: Degraded");
    check(3, &[&two, &down(0)], "wait: NoPrimary");
    check(5, &[&one, &two], "abandon east-1");
    check(5, &[&one, &two, &begun], "abandon east-2");
    check(5, &[&two, &down(1)], "wait: Degraded");
    check(5, &[&two, &wiped(1)], "SendMembers");
    check(5, &[&one, &two, &three], "wait: Degraded");
}

#[test]
fn a_replica_that_is_about_to_end_gets_no_vote() {
    let without_volume = |view: &mut View| view.replicas[2].volume = Some(VolumeState::Leaving);
    check(3, &[&members(1)], "SendMembers");
    check(3, &[&members(1), &pod(2, PodState::Leaving)], "wait: ChangingMembers");
    check(3, &[&members(1), &without_volume], "restart east-2");
    check(3, &[&members(1), &down(2), &pod(2, PodState::Leaving)], "SendMembers");
}
