//! Gathers a shard's objects and its replicas' answers into a view.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context as _;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::ListParams;
use xashard_client::wire::Role;

use super::loss::Loss;
use super::view::{JobState, PodState, Replica, View, VolumeState};
use super::volumes::granted;
use crate::cluster::{
    Caches, NodeState, claim_capacity, container_image, container_variable, is_ready, is_running,
    job_end, job_error, refused_level, why_job_waits, why_stopped,
};
use crate::context::Context;
use crate::crd::Shard;
use crate::names::{
    MOST_REPLICAS, PORT, REVISION_ANNOTATION, WRITES_LABEL, annotation, is_managed, is_owned_by,
    label, namespace, ordinal, owner,
};
use crate::objects::{advertised_url, revision};
use crate::probe::ProbeResult;
use crate::quantity::is_smaller;

/// For kube-proxy to follow a label, and then for the replica to close its clients' connections.
const DESERTION_TIME: Duration = Duration::from_secs(3);

/// From the caches and the latest answers. It waits only the first time.
pub async fn observe(context: &Context, shard: &Shard) -> View {
    let has_probed = context.memory(shard).notes().has_probed;
    view(context, shard, &context.pods(shard), !has_probed).await
}

/// Reads the Shard and its pods anew, and asks each replica now.
pub async fn observe_afresh(context: &Context, shard: &Shard) -> anyhow::Result<View> {
    let fresh = context.writer.read::<Shard>(namespace(shard), &shard.name_any()).await?;
    let shard = fresh.context("the Shard is gone")?;
    let which = ListParams::default().labels(&shard.selector());
    let pods = context.writer.api::<Pod>(namespace(&shard)).list(&which).await?;
    let pods: Vec<Arc<Pod>> = pods.into_iter().filter(is_managed).map(|pod| pod.0.into()).collect();
    Ok(view(context, &shard, &pods, true).await)
}

pub fn own_stateful_set(context: &Context, shard: &Shard) -> Option<Arc<StatefulSet>> {
    let set = context.caches.stateful_sets.get(namespace(shard), &shard.name_any());
    set.filter(|set| is_owned_by(&**set, shard))
}

async fn view(context: &Context, shard: &Shard, pods: &[Arc<Pod>], asks_now: bool) -> View {
    let answers = answers(context, shard, pods, asks_now).await;
    let (set, claims) = (own_stateful_set(context, shard), context.claims(shard));
    let size = set.as_ref().and_then(|set| usize::try_from(set.spec.replicas?).ok());
    let size = size.map(|size| size.min(MOST_REPLICAS));
    let (revision, node_state) = (revision(shard), |node: &str| context.caches.node_state(node));
    let is_current = |pod: &Pod| {
        annotation(pod, REVISION_ANNOTATION) == Some(&revision) && !is_from_elsewhere(pod, shard)
    };
    let names = pods.iter().map(|pod| pod.name_any()).chain(claims.iter().map(|it| it.name_any()));
    let counts = names.filter_map(|name| Some(ordinal(&name)? + 1)).chain(size);
    let replica = |ordinal: usize| {
        let name = shard.pod_name(ordinal);
        let found = pods.iter().zip(&answers).find(|(pod, _)| pod.name_any() == name);
        let pod = found.map(|(pod, _)| &**pod);
        let node = pod.and_then(|pod| pod.spec.as_ref()?.node_name.as_deref());
        let claim = claims.iter().find(|claim| claim.name_any() == shard.claim_name(ordinal));
        Replica {
            name,
            pod: pod.map_or(PodState::Missing, |pod| pod_state(pod, set.as_deref())),
            is_current: pod.is_some_and(is_current),
            node: node.map(str::to_owned),
            is_draining: node.and_then(node_state) == Some(NodeState::Draining),
            is_deserted: false,
            loss: pod
                .zip(claim)
                .and_then(|(pod, claim)| Loss::of(pod, claim, node_state, Timestamp::now())),
            is_overdue: false,
            image: pod.and_then(|pod| container_image(pod.spec.as_ref()?)).map(str::to_owned),
            refused_level: pod.and_then(refused_level),
            volume: claim.map(|claim| volume_state(claim, shard)),
            answer: found.map_or(Err("it has no pod".into()), |(_, answer)| answer.clone()),
        }
    };
    let restore_job = context.caches.jobs.get(namespace(shard), &shard.restore_job_name());
    let mut replicas: Vec<Replica> =
        (0..counts.fold(shard.wanted_replicas(), usize::max)).map(replica).collect();
    time_losses(context, shard, &claims, &mut replicas);
    time_withdrawals(context, shard, pods, &mut replicas);
    View {
        replicas,
        volumes: granted(&claims),
        size,
        template_is_current: set.as_deref().and_then(template_revision) == Some(&revision),
        namespace_shards: context.namespace_shards(namespace(shard)),
        archive: shard
            .source_archive()
            .and_then(|name| context.caches.archives.get(namespace(shard), name)),
        restore_job: restore_job
            .filter(|job| is_owned_by(&**job, shard))
            .map(|job| job_state(&context.caches, &job)),
        shard: shard.clone(),
    }
}

fn job_state(caches: &Caches, job: &Job) -> JobState {
    match job_end(caches, job).filter(|end| end.has_failed) {
        Some(end) => JobState::Failed(job_error(caches, job).or(end.message).unwrap_or_default()),
        None => JobState::Running(why_job_waits(caches, job)),
    }
}

fn time_losses(
    context: &Context,
    shard: &Shard,
    claims: &[Arc<PersistentVolumeClaim>],
    replicas: &mut [Replica],
) {
    let (memory, now) = (context.memory(shard), Instant::now());
    let timers = &mut memory.notes().lost;
    let patience = Duration::from_secs(shard.spec.healing.after_seconds.unsigned_abs().into());
    let has_primary =
        replicas.iter().filter_map(Replica::status).any(|it| it.role == Role::Primary);
    let mut running = Vec::new();
    for claim in claims {
        let replica = ordinal(&claim.name_any()).and_then(|ordinal| replicas.get_mut(ordinal));
        let (Some(replica), Some(uid)) = (replica, claim.uid()) else { continue };
        let elapsed = timers.elapsed(&uid, now);
        if is_timed(replica, elapsed.is_some(), has_primary) {
            replica.is_overdue = elapsed >= Some(patience);
            running.push(uid);
        }
    }
    timers.run_only(running, now);
}

/// A loss goes on while the replica's pod is being made again. An outage of the whole shard does not
/// count, or the last node to return from it would lose its volume at once.
fn is_timed(replica: &Replica, was_timed: bool, has_primary: bool) -> bool {
    has_primary && (replica.loss.is_some() || (was_timed && !replica.is_running()))
}

fn time_withdrawals(context: &Context, shard: &Shard, pods: &[Arc<Pod>], replicas: &mut [Replica]) {
    let (memory, now) = (context.memory(shard), Instant::now());
    let timers = &mut memory.notes().withdrawn;
    let withdrawn = pods.iter().filter(|pod| label(&***pod, WRITES_LABEL) != Some("true"));
    timers.run_only(withdrawn.map(|pod| pod.name_any()), now);
    for replica in replicas {
        replica.is_deserted = timers.elapsed(&replica.name, now) >= Some(DESERTION_TIME);
    }
}

/// A backup tool restores a pod as it was, with the address that it had in another namespace.
fn is_from_elsewhere(pod: &Pod, shard: &Shard) -> bool {
    let url = pod.spec.as_ref().and_then(|pod| container_variable(pod, "XASHARD_ADVERTISE"));
    url.is_some_and(|url| url.ends_with(&format!(".svc:{PORT}")) && url != advertised_url(shard))
        && !shard
            .spec
            .pod_template
            .as_ref()
            .is_some_and(|it| it.to_string().contains("XASHARD_ADVERTISE"))
}

/// One for each pod.
async fn answers(
    context: &Context,
    shard: &Shard,
    pods: &[Arc<Pod>],
    asks_now: bool,
) -> Vec<ProbeResult> {
    let memory = context.memory(shard);
    let secret = context.caches.secrets.get(namespace(shard), &shard.node_secret_name());
    let running: Vec<&Arc<Pod>> = pods.iter().filter(|pod| is_running(pod)).collect();
    memory.notes().probes.aim(shard, &running, secret.as_deref());
    if asks_now {
        let refresh = memory.notes().probes.refresh(shard, &running);
        refresh.await;
    }
    let mut notes = memory.notes();
    notes.has_probed = true;
    let stopped =
        |pod: &Pod| Err(format!("its pod is {}", why_stopped(pod).unwrap_or("starting".into())));
    pods.iter().map(|pod| notes.probes.latest(pod).unwrap_or_else(|| stopped(pod))).collect()
}

fn pod_state(pod: &Pod, set: Option<&StatefulSet>) -> PodState {
    let is_of_an_earlier_set =
        owner(pod).is_some() && !set.is_some_and(|set| is_owned_by(pod, set));
    if pod.metadata.deletion_timestamp.is_some() || is_of_an_earlier_set {
        PodState::Leaving
    } else if !is_running(pod) {
        PodState::Stopped
    } else if is_ready(pod) {
        PodState::Ready
    } else {
        PodState::Unready
    }
}

fn volume_state(claim: &PersistentVolumeClaim, shard: &Shard) -> VolumeState {
    let capacity = claim_capacity(claim);
    if claim.metadata.deletion_timestamp.is_some() {
        VolumeState::Leaving
    } else if capacity.is_some_and(|capacity| is_smaller(capacity, &shard.spec.storage.size)) {
        VolumeState::TooSmall
    } else {
        VolumeState::Sufficient
    }
}

/// The revision that the StatefulSet's controller gives to new pods.
fn template_revision(set: &StatefulSet) -> Option<&String> {
    let is_in_force = set.status.as_ref()?.observed_generation == set.metadata.generation
        && set.metadata.deletion_timestamp.is_none();
    let template = set.spec.template.metadata.as_ref()?;
    template.annotations.as_ref()?.get(REVISION_ANNOTATION).filter(|_| is_in_force)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shard::samples::{healthy, stop};

    #[test]
    fn a_loss_is_timed_only_beside_a_primary_and_until_the_replica_runs_again() {
        let mut view = healthy(3);
        stop(&mut view, 2);
        let mut replica = view.replicas.remove(2);
        assert!(is_timed(&replica, true, true) && !is_timed(&replica, false, true));
        replica.loss = Some(Loss::Node);
        assert!(is_timed(&replica, false, true) && !is_timed(&replica, true, false));
        (replica.loss, replica.pod) = (None, PodState::Unready);
        assert!(!is_timed(&replica, true, true));
    }
}
