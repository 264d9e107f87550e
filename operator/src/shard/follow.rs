//! Keeps a shard's labels and status in step with its replicas.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::runtime::events::EventType;

use super::labels::{label_pods, takes_writes};
use super::observe::observe;
use super::origin::first_status;
use super::status::{adopt_uid, next_status, why_deposed};
use super::view::View;
use crate::context::Context;
use crate::crd::{BALANCED, READY, Shard, ShardStatus, Why, find_condition, holds};
use crate::names::namespace;

/// The reasons for not being ready that need a person.
const ALARMS: [&str; 14] = [
    "Blocked",
    "CopiedData",
    "DataLost",
    "DeletionWaits",
    "DiskLow",
    "ForeignData",
    "ImageTooOld",
    "InvalidSpec",
    "LevelTooHigh",
    "LevelTooLow",
    "MajorityLost",
    "Refused",
    "RestoreFailed",
    "RestoreRefused",
];

/// Returns when to run again.
pub async fn follow(context: &Context, shard: &Shard) -> anyhow::Result<Option<Duration>> {
    let mut shard = shard.clone();
    let old = shard.status.clone();
    shard.status = old.clone().or_else(|| Some(first_status(context, &shard)));
    let mut view = observe(context, &shard).await;
    adopt_uid(&mut view);
    // Before the status, so that whoever waits for that finds the Services in order.
    let labelled = label_pods(context, &view, |_| true).await;

    let (obstacle, standing, balance) = {
        let memory = context.memory(&shard);
        let notes = memory.notes();
        let unlabelled = labelled.as_ref().err().map(|it| Why::new("Blocked", format!("{it:#}")));
        let obstacle = notes.obstacle.clone().or(notes.keys_obstacle.clone()).or(unlabelled);
        (obstacle, notes.standing_branches, notes.balance.clone())
    };
    let mut status = next_status(&view, obstacle, Timestamp::now());
    status.prepared_branches = standing.map_or(status.prepared_branches, |count| count as i64);
    if let Some(balance) = balance {
        balance.record(&mut status, Timestamp::now());
    }
    let labels = [namespace(&shard), &shard.name_any()];
    context
        .metrics
        .shard_ready
        .with_label_values(&labels)
        .set(holds(&status.conditions, READY).into());
    let is_balanced = status.slots.is_none() || holds(&status.conditions, BALANCED);
    context.metrics.shard_balanced.with_label_values(&labels).set(is_balanced.into());
    context.metrics.failovers.with_label_values(&labels).inc_by(0);

    if old.as_ref() != Some(&status) {
        shard.status = Some(status.clone());
        if context.writer.replace_status(&shard).await? {
            let old = old.unwrap_or_default();
            announce_primary(context, &view, &old, &status).await;
            announce_readiness(context, &shard, &old, &status).await;
        }
    }
    labelled.map(|()| Some(pause(context, &shard)))
}

/// What a standby does, since the leader may have gone silent with the primary's node and its Lease
/// takes long to expire. It labels for an election that the leader has not yet recorded, and
/// otherwise only takes a silent pod out of the Services.
pub async fn stand_in(context: &Context, shard: &Shard) -> anyhow::Result<Option<Duration>> {
    let Some(recorded) = shard.status.as_ref().and_then(|status| status.election.as_ref()) else {
        return Ok(None);
    };
    let view = observe(context, shard).await;
    if let Some(primary) = view.primary() {
        let is_news = primary.status.term.cast_signed() > recorded.term;
        let is_silent = |it: &_| !view.is_reached(it) && takes_writes(&view, it) == Some(false);
        label_pods(context, &view, |replica| is_news || is_silent(replica)).await?;
    }
    Ok(Some(pause(context, shard)))
}

fn pause(context: &Context, shard: &Shard) -> Duration {
    context.memory(shard).notes().probes.pace.pause()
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
