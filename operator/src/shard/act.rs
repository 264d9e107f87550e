//! Carries out the action of a plan.

use std::time::Duration;

use anyhow::Context as _;
use k8s_openapi::api::batch::v1::Job;
use kube::api::DeleteParams;
use kube::runtime::events::EventType;
use serde_json::{Value, json};
use xashard_client::Endpoint;
use xashard_client::wire::{
    Admin, Init, Members, Progress, Recover, Reply, Request, Switchover, Upgrade, WantedMember,
};

use super::plan::Action;
use super::provision::apply_stateful_set;
use super::view::{Replica, View};
use crate::context::Context;
use crate::crd::{Shard, Why};
use crate::names::{RECOVER_ANNOTATION, SWITCHOVER_ANNOTATION, annotation, namespace, ordinal};
use crate::objects::{archive_restore_job, restore_job};

const TIMEOUT: Duration = Duration::from_secs(10);

pub async fn act(context: &Context, view: &View, action: &Action, why: Why) -> anyhow::Result<()> {
    let shard = &view.shard;
    let replicas = shard.wanted_replicas();
    match action {
        // These repeat, and the Ready condition tells of them.
        Action::SendMembers => return send_members(context, view).await,
        Action::SendDirectory => {
            let directory =
                Request::Admin(Admin::Directory(view.namespace_shards.directory.clone()));
            return ask_primary(context, view, directory).await.map(drop);
        }
        Action::Initialise { level } => {
            let pod = shard.pod_name(0);
            let founded = endpoint(context, shard, &pod)?.init_at(Init { replicas }, *level).await;
            founded.with_context(|| failed(&pod))?;
        }
        Action::Restore { claim, path } => {
            if !start_job(context, restore_job(shard, claim, path, &context.config)).await? {
                return Ok(());
            }
        }
        Action::RestoreArchive { time } => {
            let archive = view.archive.as_ref().context("the Archive is gone")?;
            let job = archive_restore_job(shard, archive, time, &context.config);
            if !start_job(context, job).await? {
                return Ok(());
            }
        }
        Action::Recover { survivor } => {
            let uid = shard.data_uid().context("the shard has no uid")?.into();
            let recover = Admin::Recover(Recover { uid, accept_data_loss: true, replicas });
            ask(context, shard, survivor, Request::Admin(recover)).await?;
        }
        Action::AdoptCopy => {
            let uid = shard.data_uid().context("the shard has no uid")?;
            context.writer.annotate(shard, RECOVER_ANNOTATION, uid).await?;
        }
        Action::Dismiss { annotation } => remove_annotation(context, shard, annotation).await?,
        Action::Switchover { to } => switch_over(context, view, to).await?,
        Action::Restart { pod } => delete_pod(context, shard, pod, DeleteParams::default()).await?,
        Action::Wipe { pod } => wipe(context, shard, pod, DeleteParams::default()).await?,
        // If its process still runs somewhere, it does so as a member that is about to be removed.
        Action::Abandon { pod } => {
            wipe(context, shard, pod, DeleteParams::default().grace_period(0)).await?
        }
        Action::Shrink => apply_stateful_set(context, shard, replicas).await?,
        Action::Raise { level } => {
            let pod = &view.primary().context("the shard has no primary")?.replica.name;
            let raised = endpoint(context, shard, pod)?.upgrade(&Upgrade::to(*level)).await;
            raised.with_context(|| failed(pod))?;
        }
    }
    let is_alarming = matches!(why.reason, "Recovering" | "Replacing" | "SwitchoverRefused");
    let kind = if is_alarming { EventType::Warning } else { EventType::Normal };
    context.writer.event(shard, kind, why).await;
    Ok(())
}

/// Returns false if it exists already.
async fn start_job(context: &Context, job: Value) -> anyhow::Result<bool> {
    context.writer.create::<Job>(&serde_json::from_value(job)?).await
}

pub async fn ask_primary(
    context: &Context,
    view: &View,
    request: Request,
) -> anyhow::Result<Reply> {
    let primary = view.primary().context("the shard has no primary")?;
    ask(context, &view.shard, &primary.replica.name, request).await
}

async fn ask(
    context: &Context,
    shard: &Shard,
    pod: &str,
    request: Request,
) -> anyhow::Result<Reply> {
    endpoint(context, shard, pod)?.call(request).await.with_context(|| failed(pod))
}

fn endpoint(context: &Context, shard: &Shard, pod: &str) -> anyhow::Result<Endpoint> {
    let access = context.memory(shard).notes().probes.access();
    Ok(Endpoint::new(&shard.pod_url(pod), &access)?.with_timeout(TIMEOUT))
}

fn failed(pod: &str) -> String {
    format!("a request to {pod} failed")
}

async fn send_members(context: &Context, view: &View) -> anyhow::Result<()> {
    let shard = &view.shard;
    let member = |replica: &Replica| {
        let may_join = (replica.is_blank() || replica.uid() == shard.data_uid())
            && replica.supported_level() >= view.level();
        WantedMember {
            name: replica.name.clone(),
            url: shard.pod_url(&replica.name),
            id: replica.status().filter(|_| may_join).map(|status| status.id),
        }
    };
    let members = Admin::Members(Members { members: view.wanted().iter().map(member).collect() });
    let progress: Progress =
        ask_primary(context, view, Request::Admin(members)).await?.try_into()?;
    tracing::debug!(namespace = namespace(shard), shard = shard.metadata.name, progress.message);
    Ok(())
}

async fn switch_over(context: &Context, view: &View, to: &str) -> anyhow::Result<()> {
    let shard = &view.shard;
    context.memory(shard).notes().switching_to = Some(to.into());
    let switchover = Admin::Switchover(Switchover { to: Some(to.into()) });
    ask_primary(context, view, Request::Admin(switchover)).await?;
    if annotation(shard, SWITCHOVER_ANNOTATION).is_some() {
        remove_annotation(context, shard, SWITCHOVER_ANNOTATION).await?;
    }
    Ok(())
}

async fn remove_annotation(context: &Context, shard: &Shard, key: &str) -> anyhow::Result<()> {
    context.writer.patch(shard, json!({"metadata": {"annotations": {key: null}}})).await
}

async fn wipe(
    context: &Context,
    shard: &Shard,
    pod: &str,
    how: DeleteParams,
) -> anyhow::Result<()> {
    let claim = shard.claim_name(ordinal(pod).context("the pod has no ordinal")?);
    if let Some(claim) = context.caches.claims.get(namespace(shard), &claim) {
        context.writer.delete(&*claim, DeleteParams::default()).await?;
    }
    delete_pod(context, shard, pod, how).await
}

async fn delete_pod(
    context: &Context,
    shard: &Shard,
    name: &str,
    how: DeleteParams,
) -> anyhow::Result<()> {
    match context.caches.pods.get(namespace(shard), name) {
        Some(pod) => context.writer.delete(&*pod, how).await,
        None => Ok(()),
    }
}
