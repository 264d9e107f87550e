//! When a Job has done its work.

use std::sync::Arc;

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use super::{Caches, container_state, last_error, shortened, why_stopped};
use crate::names::{is_owned_by, namespace};

pub struct JobEnd {
    pub has_failed: bool,
    /// Kubernetes' words for it.
    pub message: Option<String>,
    /// A sidecar that was injected as a plain container runs on, so only deletion ends the Job.
    pub is_held_open: bool,
}

pub fn job_end(caches: &Caches, job: &Job) -> Option<JobEnd> {
    let mut conditions = job.status.iter().flat_map(|status| status.conditions.iter().flatten());
    let ended =
        conditions.find(|it| it.status == "True" && matches!(&*it.type_, "Complete" | "Failed"));
    if let Some(ended) = ended {
        let (has_failed, message) = (ended.type_ == "Failed", ended.message.clone());
        return Some(JobEnd { has_failed, message, is_held_open: false });
    }
    job_pods(caches, job).iter().find_map(|pod| {
        let has_sidecar = pod.spec.as_ref()?.containers.len() > 1
            && pod.status.as_ref()?.phase.as_deref() == Some("Running");
        let exit = container_state(pod)?.terminated.as_ref().filter(|_| has_sidecar)?;
        Some(JobEnd { has_failed: exit.exit_code != 0, message: None, is_held_open: true })
    })
}

/// The error with which one of the Job's pods last ended.
pub fn job_error(caches: &Caches, job: &Job) -> Option<String> {
    let mut pods = job_pods(caches, job);
    pods.sort_by_key(|pod| pod.creation_timestamp());
    let error = pods.iter().rev().find_map(|pod| last_error(pod))?;
    Some(shortened(error.trim_start_matches("error: ")).into())
}

/// Why the Job's latest pod has yet to run.
pub fn why_job_waits(caches: &Caches, job: &Job) -> Option<String> {
    let pod = job_pods(caches, job).into_iter().max_by_key(|pod| pod.creation_timestamp())?;
    let has_ended = container_state(&pod).is_some_and(|state| state.terminated.is_some());
    why_stopped(&pod).filter(|_| !has_ended)
}

pub fn job_pods(caches: &Caches, job: &Job) -> Vec<Arc<Pod>> {
    caches.pods.filter(namespace(job), |pod| is_owned_by(pod, job))
}
