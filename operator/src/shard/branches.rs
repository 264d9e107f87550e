//! Watches a shard's prepared branches, and starts and prunes the operator's own XaResolutions.

use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::jiff::Timestamp;
use kube::api::DeleteParams;
use kube::runtime::events::EventType;
use kube::{Resource, ResourceExt};
use serde_json::json;
use xashard_client::wire::{Branch, BranchList, BranchState, Request, Status};

use super::act::ask_primary;
use super::view::View;
use crate::context::Context;
use crate::crd::{Shard, Why, XaResolution, XaResolutionSpec};
use crate::digest::short_digest;
use crate::names::{is_owned_by, namespace};
use crate::resolution::{STANDING_MS, Situation, due_run};

pub async fn tend_branches(context: &Context, view: &View) -> anyhow::Result<()> {
    let shard = &view.shard;
    let Some(primary) = view.primary() else { return Ok(()) };
    let Some(standing) = standing_branches(context, view, primary.status).await? else {
        return Ok(());
    };
    if shard.spec.paused {
        return Ok(());
    }
    let mut runs =
        context.caches.resolutions.filter(namespace(shard), |run| is_owned_by(run, shard));
    runs.sort_by_key(|run| run.creation_timestamp());
    let situation = Situation {
        shard,
        term: primary.status.term.cast_signed(),
        standing: &standing,
        runs: &runs,
        neighbours: &view.namespace_shards.all,
        now: Timestamp::now(),
    };
    if let Some(spec) = due_run(&situation) {
        start(context, shard, spec, &runs).await?;
    }
    let finished = runs.iter().filter(|run| run.is_finished());
    for run in finished.rev().skip(shard.spec.resolution.history_limit.unsigned_abs() as usize) {
        context.writer.delete(&**run, DeleteParams::background()).await?;
    }
    Ok(())
}

/// The prepared branches that are not merely passing through, or nothing if it is too soon to ask.
async fn standing_branches(
    context: &Context,
    view: &View,
    primary: &Status,
) -> anyhow::Result<Option<Vec<Branch>>> {
    let memory = context.memory(&view.shard);
    let mut branches = Vec::new();
    if primary.prepared.oldest_age_ms.max(primary.prepared_external.oldest_age_ms) >= STANDING_MS {
        if memory.notes().next_listing.is_some_and(|next| Instant::now() < next) {
            return Ok(None);
        }
        let list: BranchList = ask_primary(context, view, Request::Recover).await?.try_into()?;
        branches = list.branches;
        // A long list costs the primary more, so it is asked for less often.
        let pause = Duration::from_millis(500 + branches.len() as u64);
        memory.notes().next_listing = Some(Instant::now() + pause);
        branches.retain(|it| it.state == BranchState::Prepared && it.age_ms >= STANDING_MS);
    }
    memory.notes().standing_branches = Some(branches.len());
    Ok(Some(branches))
}

async fn start(
    context: &Context,
    shard: &Shard,
    spec: XaResolutionSpec,
    earlier: &[Arc<XaResolution>],
) -> anyhow::Result<()> {
    // Until the cache shows this run the name stays the same, so it cannot be created twice.
    let id = short_digest(json!([shard.uid(), earlier.last().map(|run| run.uid())]));
    let name = format!("{}-{id}", shard.name_any());
    let mut run = XaResolution::new(&name, spec);
    run.metadata.namespace = shard.namespace();
    run.metadata.owner_references = Some(shard.controller_owner_ref(&()).into_iter().collect());
    if context.writer.create(&run).await? {
        let why =
            Why::new("Resolving", format!("created XaResolution {name} for prepared branches"));
        context.writer.event(shard, EventType::Normal, why).await;
    }
    Ok(())
}
