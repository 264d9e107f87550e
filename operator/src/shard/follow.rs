//! Keeps a shard's labels and status in step with its replicas.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::runtime::events::EventType;
use serde_json::json;

use super::observe::observe;
use super::status::{adopt_uid, next_status, role_label, why_deposed};
use super::view::{PodState, View};
use crate::context::Context;
use crate::crd::{READY, Shard, ShardStatus, Why, find_condition, holds};
use crate::names::{ROLE_LABEL, WRITES_LABEL, label, namespace};

const PERIOD: Duration = Duration::from_millis(400);

/// The reasons for not being ready that need a person.
const ALARMS: [&str; 10] = [
    "Blocked",
    "DataLost",
    "DeletionWaits",
    "DiskLow",
    "ForeignData",
    "ImageTooOld",
    "LevelTooHigh",
    "LevelTooLow",
    "MajorityLost",
    "RestoreFailed",
];

/// Returns when to run again.
pub async fn follow(context: &Context, shard: &Shard) -> anyhow::Result<Option<Duration>> {
    let mut shard = shard.clone();
    let old = shard.status.clone();
    shard.status = old.clone().or_else(|| Some(first_status(context, &shard)));
    let mut view = observe(context, &shard).await;
    adopt_uid(&mut view);
    // Before the status, so that whoever waits for that finds the Services in order.
    label_pods(context, &view).await?;

    let (obstacle, standing) = {
        let memory = context.memory(&shard);
        let notes = memory.notes();
        (notes.obstacle.clone().or(notes.keys_obstacle.clone()), notes.standing_branches)
    };
    let mut status = next_status(&view, obstacle, Timestamp::now());
    status.prepared_branches = standing.map_or(status.prepared_branches, |count| count as i64);
    let labels = [namespace(&shard), &shard.name_any()];
    context
        .metrics
        .shard_ready
        .with_label_values(&labels)
        .set(holds(&status.conditions, READY).into());
    context.metrics.failovers.with_label_values(&labels).inc_by(0);

    if old.as_ref() != Some(&status) {
        shard.status = Some(status.clone());
        if context.writer.replace_status(&shard).await? {
            let old = old.unwrap_or_default();
            announce_primary(context, &view, &old, &status).await;
            announce_readiness(context, &shard, &old, &status).await;
        }
    }
    Ok(Some(PERIOD))
}

/// What a standby does, since the leader may have gone silent with the primary's node and its Lease
/// takes long to expire. It labels only for an election that the leader has not yet recorded.
pub async fn stand_in(context: &Context, shard: &Shard) -> anyhow::Result<Option<Duration>> {
    let Some(recorded) = shard.status.as_ref().and_then(|status| status.election.as_ref()) else {
        return Ok(None);
    };
    let view = observe(context, shard).await;
    if view.primary().is_some_and(|primary| primary.status.term.cast_signed() > recorded.term) {
        label_pods(context, &view).await?;
    }
    Ok(Some(PERIOD))
}

/// Fixes what must not change when the operator is upgraded.
fn first_status(context: &Context, shard: &Shard) -> ShardStatus {
    let namespace_shards = context.namespace_shards(namespace(shard));
    let tls =
        namespace_shards.all.iter().find_map(|neighbour| Some(neighbour.status.as_ref()?.tls));
    ShardStatus {
        default_image: context.config.image.clone(),
        tls: tls.unwrap_or(context.config.secure),
        ..ShardStatus::default()
    }
}

async fn label_pods(context: &Context, view: &View) -> anyhow::Result<()> {
    let primary = view.primary().map(|primary| &primary.replica.name);
    for replica in view.replicas.iter().filter(|replica| replica.pod != PodState::Missing) {
        let pod = context.caches.pods.get(namespace(&view.shard), &replica.name);
        let (Some(pod), Some(role)) = (pod, role_label(view, replica)) else { continue };
        let writes = match primary {
            Some(primary) => Some(if *primary == replica.name { "true" } else { "false" }),
            None => label(&*pod, WRITES_LABEL),
        };
        if label(&*pod, ROLE_LABEL) != Some(&role) || label(&*pod, WRITES_LABEL) != writes {
            let labels = json!({ROLE_LABEL: role, WRITES_LABEL: writes});
            context.writer.patch(&*pod, json!({"metadata": {"labels": labels}})).await?;
        }
    }
    Ok(())
}

async fn announce_primary(context: &Context, view: &View, old: &ShardStatus, new: &ShardStatus) {
    let (Some(before), Some(now)) = (&old.election, &new.election) else { return };
    if before.winner == now.winner {
        return;
    }
    let shard = &view.shard;
    let change = format!("{} is primary in place of {}", now.winner, before.winner);
    let was_asked = context.memory(shard).notes().switching_to.take() == Some(now.winner.clone());
    if was_asked || old.uid != new.uid {
        context.writer.event(shard, EventType::Normal, Why::new("Switchover", change)).await;
    } else {
        context.metrics.failovers.with_label_values(&[namespace(shard), &shard.name_any()]).inc();
        let why = Why::new("Failover", format!("{change}: {}", why_deposed(view, before)));
        context.writer.event(shard, EventType::Warning, why).await;
    }
}

async fn announce_readiness(
    context: &Context,
    shard: &Shard,
    old: &ShardStatus,
    new: &ShardStatus,
) {
    let Some(now) = find_condition(&new.conditions, READY) else { return };
    if find_condition(&old.conditions, READY).is_some_and(|before| before.reason == now.reason) {
        return;
    }
    if now.reason == READY {
        context.writer.event(shard, EventType::Normal, Why::new(READY, &now.message)).await;
    } else if let Some(alarm) = ALARMS.iter().find(|alarm| **alarm == now.reason) {
        context.writer.event(shard, EventType::Warning, Why::new(alarm, &now.message)).await;
    }
}
