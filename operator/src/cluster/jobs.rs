//! When a Job has done its work.

use std::sync::Arc;

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::Pod;

use super::{Caches, container_state};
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

pub fn job_pods(caches: &Caches, job: &Job) -> Vec<Arc<Pod>> {
    caches.pods.filter(namespace(job), |pod| is_owned_by(pod, job))
}
