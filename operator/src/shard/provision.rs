//! Keeps a shard's Kubernetes objects as its spec has them.

use kube::ResourceExt;
use kube::api::DeleteParams;
use serde_json::json;

use super::observe::own_stateful_set;
use super::plan::image_too_old;
use super::view::View;
use crate::context::Context;
use crate::crd::Shard;
use crate::names::{is_owned_by, namespace};
use crate::objects::{budget, claim_size, network_policy, services, stateful_set};
use crate::quantity::is_smaller;

pub async fn provision(context: &Context, view: &View) -> anyhow::Result<()> {
    let shard = &view.shard;
    let grown = grow_claims(context, shard).await;
    apply_networking_and_budget(context, shard).await?;
    // A pod that starts without its Secret would wait out a long backoff.
    let secret = context.caches.secrets.get(namespace(shard), &shard.node_secret_name());
    let has_keys = !shard.uses_tls() || secret.is_some_and(|secret| is_owned_by(&*secret, shard));
    // Any pod that ended would come back with the template's image.
    if has_keys && image_too_old(view).is_none() {
        apply_stateful_set(context, shard, view.needed_size()).await?;
    }
    grown
}

pub async fn apply_stateful_set(
    context: &Context,
    shard: &Shard,
    size: usize,
) -> anyhow::Result<()> {
    if let Some(set) = own_stateful_set(context, shard) {
        let claim = set.spec.volume_claim_templates.iter().flatten().next();
        let is_outgrown = |size: &str| is_smaller(size, &shard.spec.storage.size);
        if set.metadata.deletion_timestamp.is_some() {
            return Ok(());
        }
        // The template of claims cannot change, so a new StatefulSet takes the running pods over.
        if claim.and_then(claim_size).is_some_and(is_outgrown) {
            return context.writer.delete(&*set, DeleteParams::orphan()).await;
        }
    }
    let memory = context.memory(shard);
    let wanted = stateful_set(shard, &context.config, size);
    let mut applied = memory.applied.lock().await;
    context.writer.apply(&context.caches.stateful_sets, &mut applied, wanted).await
}

async fn apply_networking_and_budget(context: &Context, shard: &Shard) -> anyhow::Result<()> {
    let Context { writer, caches, config, .. } = context;
    let memory = context.memory(shard);
    let mut applied = memory.applied.lock().await;
    for service in services(shard) {
        writer.apply(&caches.services, &mut applied, service).await?;
    }
    writer.apply(&caches.budgets, &mut applied, budget(shard)).await?;
    if config.network_policy {
        writer.apply(&caches.network_policies, &mut applied, network_policy(shard, config)).await?;
    } else if let Some(policy) = caches.network_policies.get(namespace(shard), &shard.name_any()) {
        writer.delete(&*policy, DeleteParams::default()).await?;
    }
    Ok(())
}

async fn grow_claims(context: &Context, shard: &Shard) -> anyhow::Result<()> {
    let size = &shard.spec.storage.size;
    for claim in context.claims(shard) {
        let is_bound = claim.status.as_ref().and_then(|it| it.phase.as_deref()) == Some("Bound");
        if is_bound && claim_size(&claim).is_some_and(|asked| is_smaller(asked, size)) {
            let patch = json!({"spec": {"resources": {"requests": {"storage": size}}}});
            context.writer.patch(&*claim, patch).await?;
        }
    }
    Ok(())
}
