//! Keeps a shard's Kubernetes objects as its spec has them.

use k8s_openapi::api::apps::v1::StatefulSet;
use kube::ResourceExt;
use kube::api::DeleteParams;

use super::plan::image_too_old;
use super::view::View;
use super::volumes::{discard_unmet_claims, fits, resize_claims};
use crate::context::Context;
use crate::crd::Shard;
use crate::names::{is_managed, is_owned_by, namespace, owner};
use crate::objects::{budget, network_policy, services, stateful_set};

/// One object that Kubernetes refuses does not hold up the others.
pub async fn provision(context: &Context, view: &View) -> anyhow::Result<()> {
    let shard = &view.shard;
    let resized = resize_claims(context, shard).await;
    let budgeted = apply_budget(context, view).await;
    let exposed = apply_services(context, shard).await;
    // No pod runs without the policy that was asked for.
    apply_network_policy(context, shard).await?;
    // A pod that starts without its Secret would wait out a long backoff.
    let secret = context.caches.secrets.get(namespace(shard), &shard.node_secret_name());
    let has_keys = !shard.uses_tls() || secret.is_some_and(|secret| is_owned_by(&*secret, shard));
    // Any pod that ended would come back with the template's image.
    if has_keys && image_too_old(view).is_none() {
        apply_stateful_set(context, shard, view.needed_size()).await?;
    }
    resized.and(budgeted).and(exposed)
}

pub async fn apply_stateful_set(
    context: &Context,
    shard: &Shard,
    size: usize,
) -> anyhow::Result<()> {
    let Context { writer, caches, config, .. } = context;
    let is_ours =
        |set: &StatefulSet| is_managed(set) && (owner(set).is_none() || is_owned_by(set, shard));
    match writer.find(&caches.stateful_sets, namespace(shard), &shard.name_any()).await? {
        None => discard_unmet_claims(context, shard).await?,
        Some(set) if set.metadata.deletion_timestamp.is_some() => return Ok(()),
        Some(set) => {
            let mut claims = set.spec.volume_claim_templates.iter().flatten();
            // The template of claims cannot change, so a new StatefulSet takes the running pods over.
            if is_ours(&set) && !claims.all(|claim| fits(claim, &shard.spec.storage)) {
                return writer.delete(&set, DeleteParams::orphan()).await;
            }
        }
    }
    let memory = context.memory(shard);
    let mut applied = memory.applied.lock().await;
    writer.apply(&caches.stateful_sets, &mut applied, stateful_set(shard, config, size)).await
}

async fn apply_budget(context: &Context, view: &View) -> anyhow::Result<()> {
    let (budgets, shard) = (&context.caches.budgets, &view.shard);
    let exists = budgets.get(namespace(shard), &shard.name_any()).is_some();
    let voters = match view.voters() {
        // Nobody can say who they are just now.
        0 if exists && shard.data_uid().is_some() => return Ok(()),
        0 => shard.wanted_replicas(),
        voters => voters,
    };
    let memory = context.memory(shard);
    let mut applied = memory.applied.lock().await;
    context.writer.apply(budgets, &mut applied, budget(shard, voters)).await
}

async fn apply_services(context: &Context, shard: &Shard) -> anyhow::Result<()> {
    let memory = context.memory(shard);
    let (mut applied, mut result) = (memory.applied.lock().await, Ok(()));
    for service in services(shard) {
        let next = context.writer.apply(&context.caches.services, &mut applied, service).await;
        result = result.and(next);
    }
    result
}

async fn apply_network_policy(context: &Context, shard: &Shard) -> anyhow::Result<()> {
    let Context { writer, caches, config, .. } = context;
    let memory = context.memory(shard);
    let mut applied = memory.applied.lock().await;
    if config.network_policy {
        writer.apply(&caches.network_policies, &mut applied, network_policy(shard, config)).await?;
    } else if let Some(policy) = caches.network_policies.get(namespace(shard), &shard.name_any()) {
        writer.delete(&*policy, DeleteParams::default()).await?;
    }
    Ok(())
}
