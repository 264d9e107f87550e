//! Finds out why Kubernetes makes no pod or no volume for a shard.

use std::time::{Duration, Instant};

use kube::ResourceExt;

use super::observe::own_stateful_set;
use super::view::{JobState, PodState, View};
use crate::cluster::{has_volume, job_pods, last_warning, shortened};
use crate::context::Context;
use crate::crd::Why;
use crate::names::namespace;

/// Pods and volumes are missing for a moment whenever they are made.
const FIRST_LOOK: Duration = Duration::from_secs(3);
/// Listing Events costs the API server much.
const NEXT_LOOK: Duration = Duration::from_secs(10);

pub async fn refusal(context: &Context, view: &View) -> Option<Why> {
    let (memory, now) = (context.memory(&view.shard), Instant::now());
    let lacks_something = lacks_pod(view)
        || matches!(view.restore_job, Some(JobState::Running(_)))
        || context.claims(&view.shard).iter().any(|claim| !has_volume(claim));
    if !lacks_something {
        memory.notes().refusal = None;
        return None;
    }
    let (next_look, known) = memory.notes().refusal.get_or_insert((now + FIRST_LOOK, None)).clone();
    if now < next_look {
        return known;
    }
    let found = look(context, view).await.unwrap_or_else(|error| {
        tracing::warn!(namespace = namespace(&view.shard), "cannot read Events: {error:#}");
        None
    });
    let found = found.map(|message| Why::new("Refused", shortened(&message)));
    memory.notes().refusal = Some((now + NEXT_LOOK, found.clone()));
    found
}

fn lacks_pod(view: &View) -> bool {
    view.wanted().iter().any(|replica| replica.pod == PodState::Missing)
}

async fn look(context: &Context, view: &View) -> anyhow::Result<Option<String>> {
    let (Context { writer, caches, .. }, shard) = (context, &view.shard);
    if let Some(set) = own_stateful_set(context, shard).filter(|_| lacks_pod(view)) {
        let warning = last_warning(writer, &*set, "FailedCreate").await?;
        // That one is part of replacing a volume.
        return Ok(warning.filter(|message| !message.contains("is being deleted")));
    }
    if let Some(claim) = context.claims(shard).iter().find(|claim| !has_volume(claim)) {
        let warning = last_warning(writer, &**claim, "ProvisioningFailed").await?;
        return Ok(warning.map(|why| format!("claim {} gets no volume: {why}", claim.name_any())));
    }
    let job = caches.jobs.get(namespace(shard), &shard.restore_job_name());
    match job.filter(|job| job_pods(caches, job).is_empty()) {
        Some(job) => last_warning(writer, &*job, "FailedCreate").await,
        None => Ok(None),
    }
}
