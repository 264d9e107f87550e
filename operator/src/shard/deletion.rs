//! The finalizer: a Shard stays while it owns slots, or a branch on another one needs its decisions.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::apps::v1::StatefulSet;
use kube::ResourceExt;
use kube::api::DeleteParams;
use serde_json::json;
use xashard_client::wire::{BranchList, BranchState, Home, Request};
use xashard_client::{Client, Transport};

use super::provision::provision;
use super::view::View;
use crate::cluster::Writer;
use crate::context::Context;
use crate::crd::{Shard, WhenDeleted, Why};
use crate::names::{FINALIZER, is_being_collected, namespace, owner};
use crate::slots;

const PATIENCE: Duration = Duration::from_secs(2);

pub async fn hold(context: &Context, shard: &Shard) -> anyhow::Result<()> {
    if !is_held(shard) {
        let finalizers = [shard.finalizers(), &[FINALIZER.into()]].concat();
        context
            .writer
            .patch_unchanged(shard, json!({"metadata": {"finalizers": finalizers}}))
            .await?;
    }
    Ok(())
}

/// Returns false if the Shard has changed since it was read, and is still held.
pub async fn release(writer: &Writer, shard: &Shard) -> anyhow::Result<bool> {
    let others: Vec<&String> = shard.finalizers().iter().filter(|it| *it != FINALIZER).collect();
    writer.patch_unchanged(shard, json!({"metadata": {"finalizers": others}})).await
}

/// Lets the Shard go, or returns why not yet.
pub async fn finish_deletion(context: &Context, view: &View) -> anyhow::Result<Option<Why>> {
    let shard = &view.shard;
    if !is_held(shard) {
        return Ok(None);
    }
    // The cache may not show yet what the garbage collector has done.
    let set = context.writer.read::<StatefulSet>(namespace(shard), &shard.name_any()).await?;
    let is_orphaned = shard.finalizers().iter().any(|finalizer| finalizer == "orphan")
        || set
            .is_some_and(|set| owner(&set).is_none() && set.metadata.deletion_timestamp.is_none());
    if let Some(message) = why_needed(context, view).await? {
        // A foreground deletion takes the pods away at once, though they are needed.
        if !is_orphaned && !is_being_collected(shard) && !shard.spec.paused {
            provision(context, view).await?;
        }
        return Ok(Some(Why::new("DeletionWaits", message)));
    }
    if shard.spec.storage.when_deleted == WhenDeleted::Delete && !is_orphaned {
        for claim in context.claims(shard) {
            context.writer.delete(&*claim, DeleteParams::default()).await?;
        }
    }
    release(&context.writer, shard).await?;
    Ok(None)
}

fn is_held(shard: &Shard) -> bool {
    shard.finalizers().iter().any(|finalizer| finalizer == FINALIZER)
}

/// Nothing is needed once no neighbour stays, or two Shards could wait for each other.
async fn why_needed(context: &Context, view: &View) -> anyhow::Result<Option<String>> {
    let shard = &view.shard;
    let mut neighbours = view.namespace_shards.all.clone();
    neighbours.retain(|it| it.uid() != shard.uid());
    if shard.data_uid().is_none() || neighbours.iter().all(|it| it.is_deleted()) {
        return Ok(None);
    }
    // Even if those that stay have yet to start: they may be meant to replace this one.
    if let Some(why) = slots::why_needed(context, shard).await? {
        return Ok(Some(why));
    }
    // One that waits to be drained serves on, and its branches must still end.
    neighbours.retain(|it| it.data_uid().is_some() && (!it.is_deleted() || it.slots() > Some(0)));
    match neighbours.is_empty() {
        true => Ok(None),
        false => dependant(context, view, &neighbours).await,
    }
}

async fn dependant(
    context: &Context,
    view: &View,
    neighbours: &[Arc<Shard>],
) -> anyhow::Result<Option<String>> {
    let shard = &view.shard;
    let access = context.memory(shard).notes().probes.access();
    let client = Client::new(&view.namespace_shards.directory, &access)?.with_patience(PATIENCE);
    for neighbour in neighbours {
        let name = neighbour.name_any();
        let Ok(list) = client.call(&name, Request::Recover).await.and_then(BranchList::try_from)
        else {
            return Ok(Some(format!(
                "shard {name} cannot say whether its branches need this shard's decisions: \
                 mend it, or delete it too"
            )));
        };
        let mut prepared = list.branches.iter().filter(|it| it.state == BranchState::Prepared);
        if let Some(branch) =
            prepared.find(|it| it.home.as_ref().is_some_and(|it| is_home(shard, it)))
        {
            return Ok(Some(format!(
                "branch {} on shard {name} needs this shard's decision: create an XaResolution for {name}",
                branch.xid
            )));
        }
    }
    Ok(None)
}

/// A restored shard also speaks for the uids in its backup, which only it knows.
fn is_home(shard: &Shard, home: &Home) -> bool {
    let mut uids =
        shard.status.iter().flat_map(|status| status.uid.iter().chain(&status.former_uids));
    home.shard == shard.name_any()
        && (shard.spec.restore.is_some() || uids.any(|uid| *uid == home.uid))
}
