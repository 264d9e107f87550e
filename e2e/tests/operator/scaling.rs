//! Members that come and go, by request and by the loss of their volumes.

use serde_json::json;
use xashard_client::wire::{Member, Role};
use xashard_e2e::kubernetes::{Load, Namespace, wait_until};

use crate::support::{
    change_spec, followers, let_it_reconcile, scale_operator, take_down, text, uids,
    wait_for_reason, with_shards,
};

#[test]
fn a_shard_scales_and_outlives_the_loss_of_replicas() {
    let ns = with_shards("scaling", &[("east", 1)]);
    let load = Load::start(ns.service("east-rw"));
    scale(&ns, 3);
    a_scale_down_that_is_taken_back_gives_no_vote_to_a_pod_that_ends(&ns);
    the_budget_follows_the_members_and_not_the_wish(&ns);
    scale(&ns, 5);
    five_survive_the_loss_of_two(&ns, &load);

    // The primary is on a pod that will go.
    ns.kubectl(&["annotate", "shard/east", "xashard.io/switchover=east-4"]);
    wait_until("the switchover", || ns.primary("east") == "east-4");
    scale(&ns, 3);
    wait_until("the surplus volumes to go", || uids(&ns, "pvc", "east").len() == 3);

    a_lost_volume_joins_as_a_new_member(&ns);
    load.wait_for_writes();
    a_lost_majority_waits_for_a_person(&ns);
    load.finish();
}

fn scale(ns: &Namespace, replicas: usize) {
    ns.kubectl(&["scale", "shard/east", &format!("--replicas={replicas}")]);
    assert_eq!(ns.wait_ready("east")["status"]["readyReplicas"], replicas);
    assert_eq!(voters(ns).len(), replicas);
    wait_until("the budget to follow", || {
        ns.get("pdb/east")["spec"]["maxUnavailable"] == replicas / 2
    });
}

fn a_scale_down_that_is_taken_back_gives_no_vote_to_a_pod_that_ends(ns: &Namespace) {
    let is_ending = || {
        let pods = ns.list("pods", "statefulset.kubernetes.io/pod-name=east-2");
        pods.iter().any(|pod| pod["metadata"]["deletionTimestamp"].is_string())
    };
    ns.kubectl(&["scale", "shard/east", "--replicas=1"]);
    wait_until("east-2 to begin to end", is_ending);
    ns.kubectl(&["scale", "shard/east", "--replicas=3"]);
    wait_until("east-2 to end", || {
        let votes = ns.pod("east-0").status().members.iter().any(|it| it.name == "east-2");
        let is_still_ending = is_ending();
        assert!(!(votes && is_still_ending), "east-2 is a member again while it ends");
        !is_still_ending
    });
    scale(ns, 3);
}

/// The template is refused, so the StatefulSet stays at three pods.
fn the_budget_follows_the_members_and_not_the_wish(ns: &Namespace) {
    change_spec(ns, "east", json!({"replicas": 5, "podTemplate": {"spec": {"toleration": []}}}));
    wait_for_reason(ns, "east", "Blocked", "toleration");
    assert_eq!(ns.get("pdb/east")["spec"]["maxUnavailable"], 1);
    change_spec(ns, "east", json!({"podTemplate": null}));
}

fn voters(ns: &Namespace) -> Vec<Member> {
    let members = ns.pod(&ns.primary("east")).status().members;
    assert!(members.iter().all(|member| member.role != Role::Learner), "{members:?}");
    members
}

fn five_survive_the_loss_of_two(ns: &Namespace, load: &Load) {
    let primary = ns.primary("east");
    let lost = [&*primary, if primary == "east-1" { "east-2" } else { "east-1" }];
    take_down(ns, &lost);
    load.wait_for_writes();
    wait_for_reason(ns, "east", "Degraded", "its pod is");
    ns.kubectl(&[&["delete", "pods"], &lost[..]].concat());
    ns.wait_ready("east");
}

fn a_lost_volume_joins_as_a_new_member(ns: &Namespace) {
    let [pod, _] = followers(ns);
    let old = ns.pod(&pod).status();
    lose_volumes(ns, &[&pod]);
    wait_until("the old member to be removed", || {
        ns.service("east-rw").status().members.iter().all(|member| member.id != old.id)
    });
    ns.wait_ready("east");
    let new = ns.pod(&pod).status();
    assert!(new.id != old.id && new.uid == old.uid && new.applied >= old.applied, "{new:?}");
    assert_eq!(voters(ns).len(), 3);
}

/// The primary survives, so it has every acknowledged write.
fn a_lost_majority_waits_for_a_person(ns: &Namespace) {
    let (survivor, [one, other]) = (ns.primary("east"), followers(ns));
    let uid = text(&ns.get("shard/east")["status"]["uid"]);
    // Or it would replace the first volume before the second is gone.
    scale_operator(ns, 0);
    lose_volumes(ns, &[&one, &other]);
    scale_operator(ns, 1);
    let message = wait_for_reason(ns, "east", "MajorityLost", &format!("go on from {survivor}"));
    let_it_reconcile(ns);
    assert_eq!(ns.pod(&survivor).status().uid.as_ref(), Some(&uid));

    let (_, command) = message.split_once("kubectl ").expect("the message has a command");
    assert!(command.contains("accepting-data-loss"));
    ns.kubectl(&command.split(' ').collect::<Vec<&str>>());
    let shard = ns.wait_ready("east");
    assert_eq!(shard["status"]["formerUids"][0], uid);
    assert!(!shard["metadata"]["annotations"].to_string().contains("accepting-data-loss"));
    assert_eq!(voters(ns).len(), 3);
}

fn lose_volumes(ns: &Namespace, pods: &[&str]) {
    for pod in pods {
        ns.kubectl(&["delete", "pvc", &format!("data-{pod}"), "--wait=false"]);
    }
    ns.kubectl(&[&["delete", "pods"], pods].concat());
}
