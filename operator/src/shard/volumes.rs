//! Keeps a shard's claims as `spec.storage` has them.

use std::sync::Arc;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use kube::api::{DeleteParams, Preconditions};
use serde_json::json;

use crate::cluster::{claim_capacity, claim_class, claim_size, has_volume};
use crate::context::Context;
use crate::crd::{Shard, Storage, Volumes};
use crate::names::{is_restored, namespace, ordinal};
use crate::quantity::{differs, is_smaller};

pub fn fits(claim: &PersistentVolumeClaim, storage: &Storage) -> bool {
    claim_class(claim) == storage.storage_class_name.as_deref()
        && claim_size(claim).is_some_and(|size| !differs(size, &storage.size))
}

/// For the status. A driver may round a size up, and may have yet to grant one.
pub fn granted(claims: &[Arc<PersistentVolumeClaim>]) -> Option<Volumes> {
    let staying =
        claims.iter().filter(|it| has_volume(it) && it.metadata.deletion_timestamp.is_none());
    let each = staying.filter_map(|claim| {
        let asked = claim_size(claim)?;
        let size = claim_capacity(claim).filter(|it| is_smaller(it, asked)).unwrap_or(asked);
        let storage_class_name = claim_class(claim).unwrap_or_default().into();
        Some(Volumes { size: size.into(), storage_class_name })
    });
    each.reduce(|most, next| if is_smaller(&most.size, &next.size) { next } else { most })
}

/// Asks for more, or takes back a request that has not been granted, as far as Kubernetes lets it.
pub async fn resize_claims(context: &Context, shard: &Shard) -> anyhow::Result<()> {
    let size = &shard.spec.storage.size;
    for claim in context.claims(shard) {
        let (Some(asked), Some(capacity)) = (claim_size(&claim), claim_capacity(&claim)) else {
            continue;
        };
        if is_smaller(asked, size) || (is_smaller(size, asked) && is_smaller(capacity, size)) {
            let patch = json!({"spec": {"resources": {"requests": {"storage": size}}}});
            context.writer.patch(&*claim, patch).await?;
        }
    }
    Ok(())
}

/// A claim that has no volume cannot change, so it goes, with its pod. One that is to be filled
/// from a backup stays. Call it while no StatefulSet would make it again as it was.
pub async fn discard_unmet_claims(context: &Context, shard: &Shard) -> anyhow::Result<()> {
    for claim in context.claims(shard) {
        let is_plain = !is_restored(&*claim)
            && claim.spec.as_ref().is_some_and(|spec| {
                spec.data_source.is_none()
                    && spec.data_source_ref.is_none()
                    && spec.selector.is_none()
            });
        if is_plain && !has_volume(&claim) && !fits(&claim, &shard.spec.storage) {
            // It may have got a volume since the cache saw it.
            let as_seen = Preconditions { resource_version: claim.resource_version(), uid: None };
            context.writer.delete(&*claim, DeleteParams::default().preconditions(as_seen)).await?;
            let pod = claim.metadata.name.as_deref().and_then(ordinal).map(|it| shard.pod_name(it));
            if let Some(pod) = pod.and_then(|pod| context.caches.pods.get(namespace(shard), &pod)) {
                context.writer.delete(&*pod, DeleteParams::default()).await?;
            }
        }
    }
    Ok(())
}
