//! One pure builder for each Kubernetes object. They give JSON for server-side apply, so the API
//! server sees, and names, any mistake in a user's pod template.

mod archiver;
mod budget;
mod destination;
mod jobs;
mod merge;
mod network_policy;
mod pod;
mod services;
mod stateful_set;

pub use archiver::{Source, archiver, archiver_policy};
pub use budget::budget;
pub use jobs::{archive_restore_job, mover_job, resolution_job, restore_job};
pub use network_policy::network_policy;
pub use services::services;
pub use stateful_set::{advertised_url, replica_image, revision, stateful_set};

use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use crate::crd::Shard;
use crate::names::{APP_LABEL, MANAGED_BY_LABEL, OPERATOR, SHARD_LABEL, namespace};

/// The metadata of an object that goes when `shard` does.
pub fn shard_metadata(shard: &Shard, name: &str) -> Value {
    metadata(shard, name, shard_labels(shard))
}

pub fn metadata(owner: &impl Resource<DynamicType = ()>, name: &str, labels: Value) -> Value {
    json!({
        "name": name,
        "namespace": namespace(owner),
        "labels": labels,
        "ownerReferences": [owner.controller_owner_ref(&())],
    })
}

fn shard_labels(shard: &Shard) -> Value {
    json!({APP_LABEL: "xashard", MANAGED_BY_LABEL: OPERATOR, SHARD_LABEL: shard.name_any()})
}

fn pod_selector(shard: &Shard) -> Value {
    json!({"matchLabels": {SHARD_LABEL: shard.name_any()}})
}
