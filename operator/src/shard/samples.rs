//! Views for tests, and things that can happen to them.

use kube::ResourceExt;
use xashard_client::wire::{
    Directory, FullStatus, Member, MemberId, PreparedSummary, Role, Status,
};

use super::view::{PodState, Replica, View, VolumeState};
use crate::fixtures::shard;
use crate::namespace_shards::NamespaceShards;

/// A steady shard whose primary is replica 0.
pub fn healthy(replicas: i32) -> View {
    let shard = shard(replicas);
    let member = |ordinal: usize| Member {
        id: MemberId(ordinal as u64 + 1),
        name: shard.pod_name(ordinal),
        url: shard.pod_url(&shard.pod_name(ordinal)),
        role: if ordinal == 0 { Role::Primary } else { Role::Replica },
        lag: Some(0),
        reachable: Some(true),
    };
    let members: Vec<Member> = (0..shard.wanted_replicas()).map(member).collect();
    let replica = |member: &Member| Replica {
        name: member.name.clone(),
        pod: PodState::Ready,
        is_current: true,
        node: Some(format!("node-{}", member.id.0)),
        is_draining: false,
        is_deserted: false,
        loss: None,
        is_overdue: false,
        image: shard.image().map(str::to_owned),
        refused_level: None,
        volume: Some(VolumeState::Sufficient),
        answer: Ok(FullStatus::new(status(member, &members), 1, 1)),
    };
    View {
        replicas: members.iter().map(replica).collect(),
        size: Some(members.len()),
        template_is_current: true,
        namespace_shards: NamespaceShards::new(Vec::new()).into(),
        archive: None,
        restore_job: None,
        volumes: None,
        shard,
    }
}

fn status(member: &Member, members: &[Member]) -> Status {
    Status {
        shard: "east".into(),
        uid: Some("uid".into()),
        id: member.id,
        name: member.name.clone(),
        role: member.role,
        term: 2,
        primary: Some("east-0".into()),
        ready: true,
        applied: 10,
        last_event: 10,
        last_term: 2,
        first_retained: 1,
        checkpoint: 0,
        members: members.into(),
        prepared: PreparedSummary::default(),
        prepared_external: PreparedSummary::default(),
        heuristic_branches: 0,
        open_branches: 0,
        lock_waiters: 0,
        disk_low: false,
        directory: Directory::default().digest(),
        started_ms: 0,
        version: String::new(),
    }
}

pub fn answer(view: &mut View, ordinal: usize) -> &mut FullStatus {
    view.replicas[ordinal].answer.as_mut().unwrap()
}

pub fn stop(view: &mut View, ordinal: usize) {
    view.replicas[ordinal].pod = PodState::Stopped;
    view.replicas[ordinal].answer = Err("its pod is Pending".into());
}

/// Gives the replica a new volume.
pub fn blank(view: &mut View, ordinal: usize) {
    view.replicas[ordinal].pod = PodState::Unready;
    let status = answer(view, ordinal);
    (status.uid, status.role, status.ready) = (None, Role::Blank, false);
    (status.id, status.term, status.members) = (MemberId(status.id.0 + 100), 0, Vec::new());
}

pub fn request(view: &mut View, annotation: &str, value: &str) {
    view.shard.annotations_mut().insert(annotation.into(), value.into());
}
