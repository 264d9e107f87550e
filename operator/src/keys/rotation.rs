//! Moves a namespace's key ring through a rotation.

use std::sync::Arc;

use futures::future::join_all;
use k8s_openapi::api::core::v1::Secret;
use kube::runtime::events::EventType;
use serde_json::json;
use xashard_client::Access;

use super::issue::{DAY, Keys};
use super::ring::{KeyRing, Stage};
use super::secrets::ring_secret;
use crate::cluster::is_running;
use crate::context::Context;
use crate::crd::{Shard, Why};
use crate::names::{ROTATE_ANNOTATION, annotation, namespace};
use crate::probe::ProbedPod;

/// For the rotation that nobody asked for, when the CA is old.
const UNATTENDED_GRACE: u64 = 30 * DAY;
/// A replica that has read one of its new files needs a moment to read the rest.
const SHORTEST_GRACE: u64 = 5;

/// Takes the next step, if one is due. The annotation that asks for a rotation stays until its end.
pub async fn rotate(
    context: &Context,
    shards: &[Arc<Shard>],
    secret: &Secret,
    mut ring: KeyRing,
    now: u64,
) -> anyhow::Result<()> {
    let request = annotation(secret, ROTATE_ANNOTATION);
    let asked_grace = request.map(|seconds| seconds.parse::<u32>().ok().map(u64::from));
    let (kind, why) = match (&ring.rotation, asked_grace) {
        (None, Some(None)) => {
            let message = format!("{ROTATE_ANNOTATION} takes the clients' grace period in seconds");
            (EventType::Warning, Why::new("RotationRefused", message))
        }
        (None, None) if now < ring.in_use.ca.renew_at => return Ok(()),
        (None, _) => {
            let grace = asked_grace.flatten().unwrap_or(UNATTENDED_GRACE);
            ring.begin_rotation(Keys::generate(now)?, grace.max(SHORTEST_GRACE));
            (EventType::Normal, Why::new("Rotating", "a new CA and new tokens are accepted too"))
        }
        (Some(rotation), _) => {
            let is_waiting = rotation.ends_at.is_some_and(|end| now < end);
            if is_waiting || !all_replicas_follow(context, shards, &ring).await? {
                return Ok(());
            }
            (EventType::Normal, advance(&mut ring, now))
        }
    };
    let mut patch = ring_secret(namespace(secret), &ring);
    if ring.rotation.is_none() {
        patch["metadata"]["annotations"] = json!({ROTATE_ANNOTATION: null});
    }
    if context.writer.patch_unchanged(secret, patch).await? {
        context.writer.event(secret, kind, why).await;
    }
    Ok(())
}

/// For when every replica is in the present stage: starts its grace period, or ends the stage.
fn advance(ring: &mut KeyRing, now: u64) -> Why {
    if let Some(rotation) = ring.rotation.as_mut().filter(|rotation| rotation.ends_at.is_none()) {
        let grace = rotation.grace_seconds;
        rotation.ends_at = Some(now + grace);
        let what = if rotation.stage == Stage::Trusting { "ca.crt" } else { "token" };
        return Why::new("Rotating", format!("clients have {grace} s to read their {what} again"));
    }
    ring.next_stage();
    match ring.rotation {
        Some(_) => Why::new("Rotating", "the new CA and tokens are in use"),
        None => Why::new("Rotated", "the old CA and tokens are withdrawn"),
    }
}

/// A replica that does not run will read the present keys when it starts.
async fn all_replicas_follow(
    context: &Context,
    shards: &[Arc<Shard>],
    ring: &KeyRing,
) -> anyhow::Result<bool> {
    let (ca, token) = ring.proof();
    let access = Access::new(Some(ca.as_bytes()), Some(token))?;
    let mut targets = Vec::new();
    for shard in shards {
        let running = context.pods(shard).into_iter().filter(|pod| is_running(pod));
        targets.extend(running.map(|pod| ProbedPod::new(shard, &pod, &access)));
    }
    Ok(join_all(targets.iter().map(ProbedPod::ask)).await.iter().all(Result::is_ok))
}
