//! Plain facts that lie deep in Kubernetes objects.

use k8s_openapi::api::batch::v1::{Job, JobCondition};
use k8s_openapi::api::core::v1::{ContainerState, ContainerStatus, Pod, Secret};

use crate::names::CONTAINER;

fn container_status(pod: &Pod) -> Option<&ContainerStatus> {
    let containers = pod.status.as_ref()?.container_statuses.as_ref()?;
    containers.iter().find(|container| container.name == CONTAINER)
}

/// The state of the pod's `xashard` container.
pub fn container_state(pod: &Pod) -> Option<&ContainerState> {
    container_status(pod)?.state.as_ref()
}

pub fn container_image(pod: &Pod) -> Option<&str> {
    let containers = &pod.spec.as_ref()?.containers;
    containers.iter().find(|container| container.name == CONTAINER)?.image.as_deref()
}

/// The level of the folder that the pod's replica refused when it last ended. Every release says
/// so in these words, and Kubernetes keeps the end of the log.
pub fn refused_level(pod: &Pod) -> Option<u32> {
    let ContainerStatus { state, last_state, .. } = container_status(pod)?;
    let ended = [state, last_state].into_iter().find_map(|it| it.as_ref()?.terminated.as_ref())?;
    let (_, rest) = ended.message.as_ref()?.split_once("unknown checkpoint format version ")?;
    rest.split(|letter: char| !letter.is_ascii_digit()).next()?.parse().ok()
}

pub fn is_running(pod: &Pod) -> bool {
    container_state(pod).is_some_and(|state| state.running.is_some())
}

pub fn is_ready(pod: &Pod) -> bool {
    has_condition(pod, "Ready", "True")
}

/// Why the pod's `xashard` container does not run, in Kubernetes' own word.
pub fn why_stopped(pod: &Pod) -> Option<&str> {
    match container_state(pod) {
        Some(ContainerState { running: Some(_), .. }) => None,
        Some(ContainerState { waiting: Some(waiting), .. }) => {
            waiting.reason.as_deref().or(Some("Waiting"))
        }
        Some(_) => Some("Terminated"),
        None if has_condition(pod, "PodScheduled", "False") => Some("Unschedulable"),
        None => Some("Pending"),
    }
}

fn has_condition(pod: &Pod, kind: &str, status: &str) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    conditions.any(|condition| condition.type_ == kind && condition.status == status)
}

/// The Job's condition `Complete` or `Failed`, once it has one.
pub fn job_end(job: &Job) -> Option<&JobCondition> {
    job.status.as_ref()?.conditions.as_ref()?.iter().find(|condition| {
        condition.status == "True" && matches!(&*condition.type_, "Complete" | "Failed")
    })
}

pub fn secret_text<'a>(secret: &'a Secret, key: &str) -> Option<&'a str> {
    str::from_utf8(&secret.data.as_ref()?.get(key)?.0).ok()
}
