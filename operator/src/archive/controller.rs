//! Gives each Archive its pod, and copies what that reports to the status.

use std::time::Duration;

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::DeleteParams;
use kube::runtime::events::EventType;
use serde_json::json;

use super::report::{Report, ask};
use super::restore_point::{Neighbour, pausing, settle};
use super::status::{Findings, READ_ONLY, update};
use crate::cluster::{secret_text, shortened, why_stopped, why_unreadable};
use crate::context::Context;
use crate::crd::{
    Archive, ArchiveStatus, READY, RESTORE_REFUSED, Shard, Why, find_condition, holds,
};
use crate::digest::short_digest;
use crate::names::{
    ARCHIVE_LABEL, ORIGIN_ANNOTATION, REVISION_ANNOTATION, annotation, is_owned_by, label,
    namespace,
};
use crate::namespace_shards::NamespaceShards;
use crate::objects::{Source, archiver, archiver_policy};

const PERIOD: Duration = Duration::from_secs(2);
/// The reasons for not being ready that need a person.
const ALARMS: [&str; 6] =
    ["Behind", "Blocked", "Failing", "InvalidSpec", "LevelTooLow", RESTORE_REFUSED];

/// Returns when to run again.
pub async fn reconcile(context: &Context, archive: &Archive) -> anyhow::Result<Option<Duration>> {
    if archive.metadata.deletion_timestamp.is_some() {
        return Ok(None);
    }
    let shards = context.namespace_shards(namespace(archive));
    let neighbours = neighbours(context, archive, &shards);
    let source = source(context, archive, &shards, &neighbours);
    let report = match why_unreadable(archive) {
        Some(why) => Err(Why::new("InvalidSpec", why)),
        None => match provision(context, archive, source.as_ref().ok()).await {
            Ok(revision) => report(context, archive, &revision).await,
            Err(error) => Err(Why::new("Blocked", format!("{error:#}"))),
        },
    };
    let report = report.map(|report| Report { lacks_earlier_spans: source.is_ok(), ..report });
    let mut status = archive.status.clone().unwrap_or_default();
    let refusal;
    (status.restore, refusal) = settle(status.restore.as_ref(), &neighbours, report.as_ref().ok());
    let found = Findings { pause: source.err(), refusal, report };
    update(&mut status, &found, archive.metadata.generation, Timestamp::now());
    publish(context, archive, status).await?;
    Ok(Some(PERIOD))
}

fn neighbours<'a>(
    context: &Context,
    archive: &Archive,
    shards: &'a NamespaceShards,
) -> Vec<Neighbour<'a>> {
    let is_used = |claim: &PersistentVolumeClaim| {
        claim.metadata.deletion_timestamp.is_none()
            && annotation(claim, ORIGIN_ANNOTATION).is_some()
    };
    let neighbour = |shard: &'a Shard| Neighbour {
        shard,
        asks: shard.source_archive() == archive.metadata.name.as_deref(),
        has_data: shard.data_uid().is_some() || context.claims(shard).iter().any(|it| is_used(it)),
    };
    shards.all.iter().map(|shard| neighbour(shard)).collect()
}

/// What to archive, or why nothing.
fn source<'a>(
    context: &Context,
    archive: &Archive,
    shards: &'a NamespaceShards,
    neighbours: &[Neighbour],
) -> Result<Source<'a>, Why> {
    let point = archive.status.as_ref().and_then(|status| status.restore.as_ref());
    if let Some(shard) = pausing(point, neighbours) {
        let message = format!("archiving pauses until Shard {} is restored", shard.name_any());
        return Err(Why::new("Restoring", message));
    }
    if archive.spec.read_only {
        return Err(Why::new(READ_ONLY, "spec.readOnly is set, so nothing is archived"));
    }
    if let Some(shard) = shards.all.iter().find(|shard| shard.level() == Some(1)) {
        let message = format!("Shard {} is at level 1: set its spec.level to 2", shard.name_any());
        return Err(Why::new("LevelTooLow", message));
    }
    let none = || Why::new("NoShard", "this namespace has no Shard with data");
    let shard = shards.entrance().ok_or_else(none)?;
    let secret = context.caches.secrets.get(namespace(shard), &shard.node_secret_name());
    let keys = ["ca.crt", "admin-tokens"].map(|key| secret_text(secret.as_ref()?, key));
    Ok(Source { shard, keys_digest: short_digest(json!(keys)) })
}

/// Gives the revision of the pod that should run.
async fn provision(
    context: &Context,
    archive: &Archive,
    source: Option<&Source<'_>>,
) -> anyhow::Result<String> {
    let Context { writer, caches, config, .. } = context;
    let applied = context.applied_for(archive);
    let (mut applied, policies) = (applied.lock().await, &caches.network_policies);
    if config.network_policy {
        writer.apply(policies, &mut applied, archiver_policy(archive, config)).await?;
    } else if let Some(policy) = policies.get(namespace(archive), &archive.archiver_name())
        && is_owned_by(&*policy, archive)
    {
        writer.delete(&*policy, DeleteParams::default()).await?;
    }
    let deployment = archiver(archive, source, config);
    let revision = &deployment["spec"]["template"]["metadata"]["annotations"][REVISION_ANNOTATION];
    let revision = revision.as_str().unwrap_or_default().to_owned();
    writer.apply(&caches.deployments, &mut applied, deployment).await?;
    Ok(revision)
}

/// Only a pod of this revision counts: an earlier one may write, or read another destination.
async fn report(context: &Context, archive: &Archive, revision: &str) -> Result<Report, Why> {
    let is_current = |pod: &Pod| {
        label(pod, ARCHIVE_LABEL) == archive.metadata.name.as_deref()
            && annotation(pod, REVISION_ANNOTATION) == Some(revision)
            && pod.metadata.deletion_timestamp.is_none()
    };
    let pods = context.caches.pods.filter(namespace(archive), is_current);
    let Some(pod) = pods.iter().max_by_key(|pod| pod.creation_timestamp()) else {
        return Err(why_no_pod(context, archive));
    };
    match why_stopped(pod) {
        Some(why) => Err(Why::new("Starting", format!("the archiver's pod is {why}"))),
        None => ask(pod).await,
    }
}

fn why_no_pod(context: &Context, archive: &Archive) -> Why {
    let deployment = context.caches.deployments.get(namespace(archive), &archive.archiver_name());
    let own = deployment.as_deref().filter(|deployment| is_owned_by(*deployment, archive));
    let conditions = own.and_then(|deployment| deployment.status.as_ref()?.conditions.as_ref());
    let refusal =
        conditions.into_iter().flatten().find(|it| it.type_.as_deref() == Some("ReplicaFailure"));
    match refusal.and_then(|condition| condition.message.as_deref()) {
        Some(message) => Why::new("Blocked", shortened(message)),
        None => Why::new("Starting", "waiting for the archiver's pod"),
    }
}

async fn publish(
    context: &Context,
    archive: &Archive,
    status: ArchiveStatus,
) -> anyhow::Result<()> {
    let labels = [namespace(archive), &archive.name_any()];
    let is_ready = holds(&status.conditions, READY);
    context.metrics.archive_ready.with_label_values(&labels).set(is_ready.into());
    let old = archive.status.clone().unwrap_or_default();
    let updated = Archive { status: Some(status.clone()), ..archive.clone() };
    if old == status || !context.writer.replace_status(&updated).await? {
        return Ok(());
    }
    let Some(now) = find_condition(&status.conditions, READY) else { return Ok(()) };
    let is_news = find_condition(&old.conditions, READY).is_none_or(|it| it.reason != now.reason);
    if let Some(alarm) = ALARMS.iter().find(|alarm| is_news && **alarm == now.reason) {
        context.writer.event(archive, EventType::Warning, Why::new(alarm, &now.message)).await;
    }
    Ok(())
}
