//! Gives each XaResolution its Job, one at a time for each shard, and copies out the report.

use std::time::Duration;

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{ContainerStateTerminated, Pod};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::{DeleteParams, ListParams};
use kube::runtime::events::EventType;

use crate::cluster::{
    JobEnd, container_state, job_end, job_pods, last_warning, shortened, why_stopped,
    why_unreadable,
};
use crate::context::Context;
use crate::crd::{AVAILABLE, Phase, Report, Why, XaResolution, XaResolutionStatus, set_condition};
use crate::names::{
    RESOLVES_LABEL, RUN_ANNOTATION, annotation, is_owned_by, is_restored, namespace,
};
use crate::objects::resolution_job;

const PERIOD: Duration = Duration::from_millis(500);
/// For a run that has not ended soon, and may be asking the API server why.
const SLOW_PERIOD: Duration = Duration::from_secs(3);
const SOON_SECONDS: i64 = 10;

/// Returns when to run again. Two calls must not overlap, or both might start a Job.
pub async fn reconcile(context: &Context, run: &XaResolution) -> anyhow::Result<Option<Duration>> {
    if run.metadata.deletion_timestamp.is_some() {
        return Ok(None);
    }
    if !run.spec.force.is_empty() && !is_copy(run) {
        context.writer.annotate(run, RUN_ANNOTATION, &run.uid().unwrap_or_default()).await?;
    }
    let job = context.caches.jobs.get(namespace(run), &run.name_any());
    let job = job.as_deref().filter(|job| is_owned_by(*job, run));
    let end = job.and_then(|job| job_end(&context.caches, job));
    if run.is_finished() {
        if let Some(job) = job.filter(|_| end.is_some_and(|end| end.is_held_open)) {
            context.writer.delete(job, DeleteParams::background()).await?;
        }
        return Ok(None);
    }
    let mut status = match (job, end) {
        (None, _) if is_copy(run) => conclude(run, Err(Why::new("Copied", COPIED))),
        (None, _) => start(context, run).await?,
        (Some(job), None) => running(run, why_held_up(context, job).await?),
        (Some(job), Some(end)) => {
            let report = read_report(context, job, end).await?;
            conclude(run, report.map_err(|cause| Why::new("JobFailed", cause)))
        }
    };
    status.observed_generation = run.metadata.generation;
    if run.status.as_ref() != Some(&status) {
        let updated = XaResolution { status: Some(status.clone()), ..run.clone() };
        if context.writer.replace_status(&updated).await? && updated.is_finished() {
            announce(context, run, status).await;
        }
    }
    let age =
        run.creation_timestamp().map_or(0, |it| Timestamp::now().as_second() - it.0.as_second());
    Ok(Some(if age < SOON_SECONDS { PERIOD } else { SLOW_PERIOD }))
}

const COPIED: &str = "this is a copy of an XaResolution, as from a backup, and its XIDs may now \
    name other branches: nothing was forced. To force them, write a new one";

/// A copy has lost its status, but not its annotations.
fn is_copy(run: &XaResolution) -> bool {
    let is_of_another = |uid: &str| Some(uid) != run.metadata.uid.as_deref();
    !run.spec.force.is_empty()
        && annotation(run, RUN_ANNOTATION).map_or(is_restored(run), is_of_another)
}

async fn start(context: &Context, run: &XaResolution) -> anyhow::Result<XaResolutionStatus> {
    let pending = |message: String| Ok(XaResolutionStatus { message, ..Default::default() });
    if let Some(why) = why_unreadable(run) {
        return pending(why);
    }
    let name = &run.spec.shard;
    let Some(shard) = context.caches.shards.get(namespace(run), name) else {
        return pending(format!("there is no Shard {name} in this namespace"));
    };
    if !shard.holds(AVAILABLE) {
        return pending(format!("waiting for shard {name} to have a primary"));
    }
    // Asked of the API server, since the cache may lack a Job that was just created.
    let which = ListParams::default().labels(&format!("{RESOLVES_LABEL}={name}"));
    let jobs = context.writer.api::<Job>(namespace(run)).list(&which).await?;
    if jobs.iter().any(|job| is_owned_by(job, run)) {
        return Ok(running(run, None));
    }
    if let Some(other) = jobs.iter().find(|job| job_end(&context.caches, &job.0).is_none()) {
        return pending(format!("waiting for XaResolution {} to end", other.name_any()));
    }
    let namespace_shards = context.namespace_shards(namespace(run));
    let job = resolution_job(run, &shard, &namespace_shards.directory, &context.config);
    let job: Job = match serde_json::from_value(job) {
        Ok(job) => job,
        Err(error) => return pending(format!("correct the podTemplate of Shard {name}: {error}")),
    };
    match context.writer.create(&job).await {
        Ok(true) => Ok(running(run, None)),
        Ok(false) => pending("another Job has this name: delete that, or use another name".into()),
        Err(error) => pending(error.to_string()),
    }
}

/// Why the Job has no pod, or one that does not run.
async fn why_held_up(context: &Context, job: &Job) -> anyhow::Result<Option<String>> {
    let pods = job_pods(&context.caches, job);
    Ok(match pods.iter().max_by_key(|pod| pod.creation_timestamp()) {
        Some(pod) => why_stopped(pod).map(|why| format!("its pod is {why}")),
        None => last_warning(&context.writer, job, "FailedCreate").await?,
    })
}

fn running(run: &XaResolution, held_up: Option<String>) -> XaResolutionStatus {
    let why = held_up.map(|why| format!(": {}", shortened(&why))).unwrap_or_default();
    let message = format!("waiting for Job {}{why}", run.name_any());
    XaResolutionStatus { phase: Phase::Running, message, ..Default::default() }
}

/// The report of a Job that has ended, or why there is none.
async fn read_report(
    context: &Context,
    job: &Job,
    end: JobEnd,
) -> anyhow::Result<Result<Report, String>> {
    let uid = job.uid().unwrap_or_default();
    let which = ListParams::default().labels(&format!("batch.kubernetes.io/controller-uid={uid}"));
    let pods = context.writer.api::<Pod>(namespace(job)).list(&which).await?;
    let exits = pods.iter().filter_map(|pod| container_state(&pod.0)?.terminated.as_ref());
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

fn conclude(run: &XaResolution, report: Result<Report, Why>) -> XaResolutionStatus {
    let (phase, why) = match &report {
        Err(why) => (Phase::Failed, why.clone()),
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
        completion_time: Some(Time(now)),
        report: report.unwrap_or_default(),
        ..Default::default()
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
