//! Counts each namespace's slots, and starts and stops its mover.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, ensure};
use k8s_openapi::api::batch::v1::Job;
use kube::api::{DeleteParams, ListParams};
use kube::runtime::events::EventType;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::balance::Balance;
use super::count::{Count, count, may_own_slots};
use super::plan::{Mover, MoverState, Orders, Step, plan, switched_off};
use crate::cluster::{job_end, job_error, job_pods, last_warning, shortened, why_job_waits};
use crate::context::Context;
use crate::crd::{AVAILABLE, Shard, Why};
use crate::names::{MOVER_JOB, MOVES_LABEL, label, namespace};
use crate::namespace_shards::NamespaceShards;
use crate::objects::mover_job;

const PERIOD: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(30);

pub async fn run(context: Arc<Context>) {
    let mut tasks: HashMap<String, JoinHandle<()>> = HashMap::new();
    loop {
        tasks.retain(|_, task| !task.is_finished());
        for shard in context.caches.shards.all().iter().filter(|shard| may_own_slots(shard)) {
            let start = |namespace: &String| tokio::spawn(tend(context.clone(), namespace.clone()));
            tasks.entry(namespace(&**shard).into()).or_insert_with_key(start);
        }
        sleep(PERIOD).await;
    }
}

async fn tend(context: Arc<Context>, namespace: String) {
    let shards = context.namespace_shards(&namespace);
    let result = timeout(TIMEOUT, reconcile(&context, &namespace, &shards)).await;
    let result = result.context("the reconcile took too long").flatten();
    context.metrics.count_reconcile("slots", result.is_ok());
    if let Err(error) = result {
        tracing::warn!(namespace, "{error:#}");
    }
}

async fn reconcile(
    context: &Context,
    namespace: &str,
    shards: &NamespaceShards,
) -> anyhow::Result<()> {
    let note = |balance: &dyn Fn(&Shard) -> Balance| {
        for shard in &shards.all {
            context.memory(shard).notes().balance = Some(balance(shard));
        }
    };
    // Before the count, so that a mover that is done is not judged by a count from before.
    let job = context.caches.jobs.get(namespace, MOVER_JOB);
    let job = job.filter(|job| label(&**job, MOVES_LABEL).is_some());
    let stop = async || match &job {
        Some(job) => context.writer.delete(&**job, DeleteParams::background()).await,
        None => Ok(()),
    };
    // The oldest is the least likely to have missed a table.
    let able = shards.all.iter().filter(|shard| may_own_slots(shard));
    let asked =
        able.min_by_key(|it| (!it.holds(AVAILABLE), it.metadata.creation_timestamp.clone()));
    let Some(asked) = asked else { return Ok(()) };
    let count = match count(context, asked).await {
        Ok(Some(count)) => count,
        Ok(None) => {
            note(&|_| Balance::NoShardedTable);
            return stop().await;
        }
        Err(error) => {
            let message = format!("the slots cannot be counted: {}", shortened(&error));
            note(&|_| Balance::Unknown(Why::new("Waiting", &message)));
            return if switched_off(&shards.all).is_some() { stop().await } else { Ok(()) };
        }
    };
    let mover = match &job {
        Some(job) => Some(observe(context, job).await?),
        None => None,
    };
    let mut plan = plan(&shards.all, &count, mover.as_ref());
    let result = match &plan.step {
        Some(Step::Start(orders)) => start(context, namespace, orders, &count).await,
        Some(Step::Stop) => stop().await,
        None => Ok(()),
    };
    if let Err(error) = &result {
        plan.why = Why::new("Blocked", format!("{error:#}"));
    }
    note(&|shard| plan.balance(shard, &count));
    result
}

async fn observe(context: &Context, job: &Job) -> anyhow::Result<Mover> {
    let caches = &context.caches;
    let state = match job_end(caches, job) {
        Some(end) if !end.has_failed || end.is_held_open => MoverState::Done,
        Some(end) => MoverState::Failed(job_error(caches, job).or(end.message).unwrap_or_default()),
        None if job_pods(caches, job).is_empty() => {
            MoverState::Running(last_warning(&context.writer, job, "FailedCreate").await?)
        }
        None => {
            MoverState::Running(why_job_waits(caches, job).map(|why| format!("its pod is {why}")))
        }
    };
    Ok(Mover { digest: label(job, MOVES_LABEL).unwrap_or_default().into(), state })
}

async fn start(
    context: &Context,
    namespace: &str,
    orders: &Orders,
    count: &Count,
) -> anyhow::Result<()> {
    let writer = &context.writer;
    let _starting = context.movers.lock().await;
    let fresh = writer.api::<Shard>(namespace).list(&ListParams::default()).await?;
    let fresh = NamespaceShards::new(fresh.into_iter().map(|shard| shard.0.into()).collect());
    let is_current = Orders::new(&fresh.all, count) == *orders;
    let Some(shard) = fresh.entrance().filter(|_| is_current) else { return Ok(()) };
    let job: Job = serde_json::from_value(mover_job(shard, orders, &context.config))?;
    if !writer.create(&job).await? {
        let other = writer.read::<Job>(namespace, MOVER_JOB).await?;
        let is_own = other.is_none_or(|job| label(&job, MOVES_LABEL).is_some());
        ensure!(is_own, "Job {MOVER_JOB} was not made to move slots: delete or rename it");
        return Ok(());
    }
    let message = format!("Job {MOVER_JOB} moves slots, for the weights {:?}", orders.weights);
    writer.event(shard, EventType::Normal, Why::new("Rebalancing", message)).await;
    Ok(())
}
