//! Plain facts that lie deep in Kubernetes objects.

use k8s_openapi::api::core::v1::{
    Container, ContainerState, ContainerStatus, PersistentVolumeClaim, Pod, PodCondition, PodSpec,
    Secret,
};

use crate::names::CONTAINER;

/// How much of a message from Kubernetes or a log goes into a status.
const DETAIL_BYTES: usize = 600;

fn container_status(pod: &Pod) -> Option<&ContainerStatus> {
    let containers = pod.status.as_ref()?.container_statuses.as_ref()?;
    containers.iter().find(|container| container.name == CONTAINER)
}

/// The state of the pod's `xashard` container.
pub fn container_state(pod: &Pod) -> Option<&ContainerState> {
    container_status(pod)?.state.as_ref()
}

fn container(pod: &PodSpec) -> Option<&Container> {
    pod.containers.iter().find(|container| container.name == CONTAINER)
}

pub fn container_image(pod: &PodSpec) -> Option<&str> {
    container(pod)?.image.as_deref()
}

pub fn container_variable<'a>(pod: &'a PodSpec, name: &str) -> Option<&'a str> {
    container(pod)?.env.as_ref()?.iter().find(|variable| variable.name == name)?.value.as_deref()
}

/// The error with which the pod's program last ended. Kubernetes keeps the end of the log.
pub(super) fn last_error(pod: &Pod) -> Option<&str> {
    let ContainerStatus { state, last_state, .. } = container_status(pod)?;
    let ended = [state, last_state].into_iter().find_map(|it| it.as_ref()?.terminated.as_ref())?;
    let mut lines = ended.message.iter().flat_map(|log| log.lines());
    lines.rfind(|line| line.starts_with("error: ")).or(ended.reason.as_deref())
}

/// The level of the folder that the pod's replica refused when it last ended. Every release says
/// so in these words.
pub fn refused_level(pod: &Pod) -> Option<u32> {
    let (_, rest) = last_error(pod)?.split_once("unknown checkpoint format version ")?;
    rest.split(|letter: char| !letter.is_ascii_digit()).next()?.parse().ok()
}

/// Whether the pod's replica last ended because its files are damaged. Every release gives this
/// advice then, but also for a file that it may not open, which a new volume would not mend.
pub fn found_damage(pod: &Pod) -> bool {
    // ENOENT, EIO, EBADMSG and EUCLEAN.
    let is_of_the_disk =
        |rest: &str| ["2)", "5)", "74)", "117)"].iter().any(|it| rest.starts_with(it));
    last_error(pod).is_some_and(|error| {
        error.contains("joins again as a new member")
            && error.split("(os error ").skip(1).all(is_of_the_disk)
    })
}

pub fn is_running(pod: &Pod) -> bool {
    container_state(pod).is_some_and(|state| state.running.is_some())
}

pub fn is_ready(pod: &Pod) -> bool {
    condition(pod, "Ready", "True").is_some()
}

/// What the scheduler says of a pod that it cannot place.
pub fn why_unschedulable(pod: &Pod) -> Option<&str> {
    Some(condition(pod, "PodScheduled", "False")?.message.as_deref().unwrap_or_default())
}

/// Why the pod's `xashard` container does not run, in Kubernetes' or the program's own words.
pub fn why_stopped(pod: &Pod) -> Option<String> {
    let (reason, detail) = match (container_state(pod), why_unschedulable(pod)) {
        (Some(ContainerState { running: Some(_), .. }), _) => return None,
        (Some(ContainerState { waiting: Some(waiting), .. }), _) => {
            match waiting.reason.as_deref().unwrap_or("Waiting") {
                reason @ "CrashLoopBackOff" => (reason, last_error(pod)),
                reason => (reason, waiting.message.as_deref()),
            }
        }
        (Some(_), _) => ("Terminated", last_error(pod)),
        (None, Some(message)) => ("Unschedulable", Some(message)),
        (None, None) => ("Pending", None),
    };
    Some(detail.map_or(reason.into(), |detail| format!("{reason}: {}", shortened(detail))))
}

pub fn shortened(detail: &str) -> &str {
    &detail[..detail.floor_char_boundary(DETAIL_BYTES)]
}

fn condition<'a>(pod: &'a Pod, kind: &str, status: &str) -> Option<&'a PodCondition> {
    let conditions = pod.status.as_ref()?.conditions.as_ref()?;
    conditions.iter().find(|condition| condition.type_ == kind && condition.status == status)
}

/// The size that a claim asks for.
pub fn claim_size(claim: &PersistentVolumeClaim) -> Option<&str> {
    Some(&claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage")?.0)
}

pub fn claim_capacity(claim: &PersistentVolumeClaim) -> Option<&str> {
    Some(&claim.status.as_ref()?.capacity.as_ref()?.get("storage")?.0)
}

pub fn claim_class(claim: &PersistentVolumeClaim) -> Option<&str> {
    claim.spec.as_ref()?.storage_class_name.as_deref()
}

pub fn has_volume(claim: &PersistentVolumeClaim) -> bool {
    claim.spec.as_ref().is_some_and(|spec| spec.volume_name.is_some())
}

pub fn secret_text<'a>(secret: &'a Secret, key: &str) -> Option<&'a str> {
    str::from_utf8(&secret.data.as_ref()?.get(key)?.0).ok()
}
