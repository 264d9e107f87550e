//! Gives each XaResolution its Job, one at a time for each shard, and copies out the report.

use std::time::Duration;

use k8s_openapi::api::batch::v1::{Job, JobCondition};
use k8s_openapi::api::core::v1::{ContainerStateTerminated, Pod};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::ListParams;
use kube::runtime::events::EventType;

use crate::cluster::{container_state, job_end};
use crate::context::Context;
use crate::crd::{
    AVAILABLE, Phase, Report, Why, XaResolution, XaResolutionStatus, holds, set_condition,
};
use crate::names::{RESOLVES_LABEL, is_owned_by, namespace};
use crate::objects::resolution_job;

const PERIOD: Duration = Duration::from_millis(500);

/// Returns when to run again. Two calls must not overlap, or both might start a Job.
pub async fn reconcile(context: &Context, run: &XaResolution) -> anyhow::Result<Option<Duration>> {
    if run.is_finished() || run.metadata.deletion_timestamp.is_some() {
        return Ok(None);
    }
    let job = context.caches.jobs.get(namespace(run), &run.name_any());
    let status = match job.as_deref().filter(|job| is_owned_by(*job, run)) {
        None => start(context, run).await?,
        Some(job) => match job_end(job) {
            None => running(run),
            Some(end) => conclude(run, read_report(context, job, end).await?),
        },
    };
    if run.status.as_ref() != Some(&status) {
        let updated = XaResolution { status: Some(status.clone()), ..run.clone() };
        if context.writer.replace_status(&updated).await? && updated.is_finished() {
            announce(context, run, status).await;
        }
    }
    Ok(Some(PERIOD))
}

async fn start(context: &Context, run: &XaResolution) -> anyhow::Result<XaResolutionStatus> {
    let pending = |message: String| Ok(XaResolutionStatus { message, ..Default::default() });
    let name = &run.spec.shard;
    let Some(shard) = context.caches.shards.get(namespace(run), name) else {
        return pending(format!("there is no Shard {name} in this namespace"));
    };
    if !shard.status.as_ref().is_some_and(|status| holds(&status.conditions, AVAILABLE)) {
        return pending(format!("waiting for shard {name} to have a primary"));
    }
    // Asked of the API server, since the cache may lack a Job that was just created.
    let which = ListParams::default().labels(&format!("{RESOLVES_LABEL}={name}"));
    let jobs = context.writer.api::<Job>(namespace(run)).list(&which).await?;
    if jobs.iter().any(|job| is_owned_by(job, run)) {
        return Ok(running(run));
    }
    if let Some(other) = jobs.iter().find(|job| job_end(job).is_none()) {
        return pending(format!("waiting for XaResolution {} to end", other.name_any()));
    }
    let namespace_shards = context.namespace_shards(namespace(run));
    let job = resolution_job(run, &shard, &namespace_shards.directory, &context.config);
    match context.writer.create::<Job>(&serde_json::from_value(job)?).await {
        Ok(true) => Ok(running(run)),
        Ok(false) => pending("another Job has this name: delete that, or use another name".into()),
        Err(error) => pending(error.to_string()),
    }
}

fn running(run: &XaResolution) -> XaResolutionStatus {
    let message = format!("waiting for Job {}", run.name_any());
    XaResolutionStatus { phase: Phase::Running, message, ..Default::default() }
}

/// The report of a Job that has ended, or why there is none.
async fn read_report(
    context: &Context,
    job: &Job,
    end: &JobCondition,
) -> anyhow::Result<Result<Report, String>> {
    let uid = job.uid().unwrap_or_default();
    let which = ListParams::default().labels(&format!("batch.kubernetes.io/controller-uid={uid}"));
    let pods = context.writer.api::<Pod>(namespace(job)).list(&which).await?;
    let exits = pods.iter().filter_map(|pod| container_state(pod)?.terminated.as_ref());
    let last = exits.max_by_key(|exit| (exit.exit_code == 0, &exit.finished_at));
    Ok(match last {
        Some(ContainerStateTerminated { exit_code: 0, message: Some(report), .. }) => {
            serde_json::from_str(report).map_err(|error| format!("the report is damaged: {error}"))
        }
        _ => {
            let cause = last.and_then(|exit| exit.message.as_deref()).or(end.message.as_deref());
            Err(format!("the Job left no report: {}", cause.unwrap_or("its pod is gone").trim()))
        }
    })
}

fn conclude(run: &XaResolution, report: Result<Report, String>) -> XaResolutionStatus {
    let (phase, why) = match &report {
        Err(cause) => (Phase::Failed, Why::new("JobFailed", cause)),
        Ok(Report { committed, rolled_back, in_doubt, refused, .. }) => {
            let counts =
                format!("{committed} committed, {rolled_back} rolled back, {in_doubt} in doubt");
            match (refused, in_doubt) {
                (0, 0) => (Phase::Succeeded, Why::new("Resolved", counts)),
                (0, _) => (Phase::Succeeded, Why::new("InDoubt", counts)),
                _ => (
                    Phase::Failed,
                    Why::new("ForceRefused", format!("{refused} refused, {counts}")),
                ),
            }
        }
    };
    let now = Timestamp::now();
    let mut status = XaResolutionStatus {
        phase,
        message: why.message.clone(),
        conditions: Vec::new(),
        completion_time: Some(Time(now)),
        report: report.unwrap_or_default(),
    };
    let kind = if phase == Phase::Succeeded { "Complete" } else { "Failed" };
    set_condition(&mut status.conditions, kind, (true, why), run.metadata.generation, now);
    status
}

async fn announce(context: &Context, run: &XaResolution, status: XaResolutionStatus) {
    let (result, kind, reason) = match (status.phase, status.report.in_doubt) {
        (Phase::Succeeded, 0) => ("succeeded", EventType::Normal, "Resolved"),
        (Phase::Succeeded, _) => ("succeeded", EventType::Warning, "InDoubt"),
        _ => ("failed", EventType::Warning, "Failed"),
    };
    context.metrics.resolutions.with_label_values(&[result]).inc();
    context.writer.event(run, kind, Why::new(reason, status.message)).await;
}
