//! Gathers a shard's objects and its replicas' answers into a view.

use std::sync::Arc;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::ResourceExt;
use kube::api::ListParams;

use super::view::{JobState, PodState, Replica, View, VolumeState};
use crate::cluster::{container_image, is_ready, is_running, job_end, refused_level, why_stopped};
use crate::context::Context;
use crate::crd::Shard;
use crate::names::{
    REVISION_ANNOTATION, annotation, is_managed, is_owned_by, namespace, ordinal, owner,
};
use crate::objects::revision;
use crate::probe::ProbeResult;
use crate::quantity::is_smaller;

/// From the caches and the latest answers. It waits only the first time.
pub async fn observe(context: &Context, shard: &Shard) -> View {
    let has_probed = context.memory(shard).notes().has_probed;
    view(context, shard, &context.pods(shard), !has_probed).await
}

/// Reads the Shard and its pods anew, and asks each replica now.
pub async fn observe_afresh(context: &Context, shard: &Shard) -> anyhow::Result<View> {
    let shard: Shard = context.writer.api(namespace(shard)).get(&shard.name_any()).await?;
    let which = ListParams::default().labels(&shard.selector());
    let pods = context.writer.api::<Pod>(namespace(&shard)).list(&which).await?;
    let pods: Vec<Arc<Pod>> = pods.into_iter().filter(is_managed).map(Arc::new).collect();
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
    let revision = revision(shard);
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
            is_current: pod.and_then(|pod| annotation(pod, REVISION_ANNOTATION)) == Some(&revision),
            is_cordoned: node.is_some_and(|node| context.caches.is_cordoned(node)),
            image: pod.and_then(container_image).map(str::to_owned),
            refused_level: pod.and_then(refused_level),
            volume: claim.map(|claim| volume_state(claim, shard)),
            answer: found.map_or(Err("it has no pod".into()), |(_, answer)| answer.clone()),
        }
    };
    let restore_job = context.caches.jobs.get(namespace(shard), &shard.restore_job_name());
    View {
        replicas: (0..counts.fold(shard.wanted_replicas(), usize::max)).map(replica).collect(),
        size,
        template_is_current: set.as_deref().and_then(template_revision) == Some(&revision),
        namespace_shards: context.namespace_shards(namespace(shard)),
        restore_job: restore_job.filter(|job| is_owned_by(&**job, shard)).map(|job| {
            let has_failed = job_end(&job).is_some_and(|end| end.type_ == "Failed");
            if has_failed { JobState::Failed } else { JobState::Running }
        }),
        shard: shard.clone(),
    }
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
    let stopped = |pod: &Pod| Err(format!("its pod is {}", why_stopped(pod).unwrap_or("starting")));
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
    let capacity = claim.status.as_ref().and_then(|it| it.capacity.as_ref()?.get("storage"));
    if claim.metadata.deletion_timestamp.is_some() {
        VolumeState::Leaving
    } else if capacity.is_some_and(|capacity| is_smaller(&capacity.0, &shard.spec.storage.size)) {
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
