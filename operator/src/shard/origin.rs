//! What is fixed when a Shard is created: its default image, and whether it uses TLS. Backup tools
//! drop the status, so that is also noted on the Shard and, for a Shard made anew, on its claims.

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::cluster::{container_image, container_variable};
use crate::context::Context;
use crate::crd::{Shard, ShardStatus};
use crate::names::{ORIGIN_ANNOTATION, annotation, namespace, owner};

#[derive(Serialize, Deserialize)]
struct Origin {
    image: String,
    tls: bool,
}

pub fn first_status(context: &Context, shard: &Shard) -> ShardStatus {
    let config = &context.config;
    let origin = recorded(context, shard).or_else(|| of_orphaned_set(context, shard));
    let origin = origin.unwrap_or(Origin { image: config.image.clone(), tls: config.secure });
    let neighbours = context.namespace_shards(namespace(shard));
    let tls = neighbours.all.iter().find_map(|neighbour| Some(neighbour.status.as_ref()?.tls));
    ShardStatus {
        default_image: origin.image,
        tls: tls.unwrap_or(origin.tls),
        ..Default::default()
    }
}

/// Only once there is data: a Shard that never started may have failed for its image.
pub async fn record(context: &Context, shard: &Shard) -> anyhow::Result<()> {
    let Some(status) = shard.status.as_ref().filter(|status| status.uid.is_some()) else {
        return Ok(());
    };
    let origin = json!(Origin { image: status.default_image.clone(), tls: status.tls }).to_string();
    for claim in context.claims(shard) {
        context.writer.annotate(&*claim, ORIGIN_ANNOTATION, &origin).await?;
    }
    context.writer.annotate(shard, ORIGIN_ANNOTATION, &origin).await
}

fn recorded(context: &Context, shard: &Shard) -> Option<Origin> {
    let claims = context.claims(shard);
    let staying = claims.iter().filter(|claim| claim.metadata.deletion_timestamp.is_none());
    let of_claims = staying.filter_map(|claim| annotation(&**claim, ORIGIN_ANNOTATION));
    let mut notes = annotation(shard, ORIGIN_ANNOTATION).into_iter().chain(of_claims);
    notes.find_map(|note| serde_json::from_str(note).ok())
}

/// For a backup that was made under an operator which noted nothing.
fn of_orphaned_set(context: &Context, shard: &Shard) -> Option<Origin> {
    let set = context.caches.stateful_sets.get(namespace(shard), shard.metadata.name.as_ref()?)?;
    let pod = set.spec.template.spec.as_ref().filter(|_| owner(&*set).is_none())?;
    let tls = container_variable(pod, "XASHARD_TLS_CERT").is_some();
    Some(Origin { image: container_image(pod)?.into(), tls })
}
