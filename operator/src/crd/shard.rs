//! What a user asks of a shard.

use k8s_openapi::api::core::v1::ResourceRequirements;
use kube::{CustomResource, KubeSchema};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{ForcedOutcome, ShardStatus};

/// The replicas that the shard should have, and how they run.
#[derive(Clone, Debug, CustomResource, KubeSchema, Serialize, Deserialize)]
#[kube(
    group = "xashard.io",
    version = "v1alpha1",
    kind = "Shard",
    namespaced,
    category = "xashard",
    status = "ShardStatus",
    doc = "A replicated key-value shard. The Shards of a namespace can share a transaction.",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    ),
    printcolumn(name = "Replicas", type_ = "integer", json_path = ".spec.replicas"),
    printcolumn(name = "Ready", type_ = "integer", json_path = ".status.readyReplicas"),
    printcolumn(name = "Primary", type_ = "string", json_path = ".status.primary"),
    printcolumn(name = "Prepared", type_ = "integer", json_path = ".status.preparedBranches"),
    printcolumn(
        name = "Status",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
    ),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].message",
        priority = "1"
    ),
    printcolumn(name = "Level", type_ = "integer", json_path = ".status.level", priority = "1"),
    validation = Rule::new("size(self.metadata.name) <= 52")
        .message("the name is too long for the labels of its pods: use at most 52 characters"),
    validation = Rule::new("self.metadata.name.matches('^[a-z][a-z0-9-]*$')")
        .message("the name is also a Service's: start it with a letter, and use no dots"),
    validation = Rule::new("!self.metadata.name.matches('-r[ow]$')")
        .message("a name that ends in -rw or -ro would clash with another Shard's Service")
)]
#[serde(rename_all = "camelCase")]
pub struct ShardSpec {
    /// 1, 3, 5 or 7. A shard of 2N+1 replicas keeps serving with N of them gone.
    #[serde(default = "three")]
    #[x_kube(validation = Rule::new("self in [1, 3, 5, 7]")
        .message("use 1, 3, 5 or 7 replicas: an even number survives no more losses than one fewer"))]
    pub replicas: i32,
    /// The volume of each replica.
    pub storage: Storage,
    /// The default is status.defaultImage. A change restarts the pods one at a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1))]
    pub image: Option<String>,
    /// Raises the shard to this level once every replica supports it. That cannot be undone, and
    /// images that lack the level can no longer run the shard. Without it a new shard starts at the
    /// highest level that its image supports, and no shard is ever raised.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1000))]
    pub level: Option<i32>,
    /// Of each replica's container. A change restarts the pods one at a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
    /// Flags of `xashard serve`. A change restarts the pods one at a time.
    #[serde(default)]
    pub settings: Settings,
    /// Merged into the pod template, to add sidecars, tolerations, affinity and the like. Lists of
    /// named items merge by name; other lists are replaced. The replica's container is `xashard`.
    /// A change restarts the pods one at a time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub pod_template: Option<Value>,
    /// Stops the operator from changing the shard. Status, role labels and certificates stay current.
    #[serde(default)]
    pub paused: bool,
    /// When the operator resolves prepared branches by itself.
    #[serde(default)]
    pub resolution: ResolutionPolicy,
    /// A backup to start from. It is used only if the shard has never had data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restore: Option<Restore>,
}

#[derive(Clone, Debug, KubeSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = Rule::new(
    "has(self.storageClassName) == has(oldSelf.storageClassName) \
     && (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)")
    .message("storageClassName cannot change: restore a backup into a new Shard"))]
pub struct Storage {
    /// Such as 10Gi. It can grow if the storage class allows that.
    #[schemars(length(max = 32))]
    #[x_kube(
        validation = Rule::new("isQuantity(self) && quantity(self).isGreaterThan(quantity('0'))")
            .message("give a size such as 10Gi"),
        validation = Rule::new("!isQuantity(self) || !quantity(self).isLessThan(quantity(oldSelf))")
            .message("a volume cannot shrink: restore a backup into a smaller Shard")
    )]
    pub size: String,
    /// The default is the cluster's default class.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub storage_class_name: Option<String>,
    /// What becomes of the volumes when the Shard is deleted. A new Shard of the same name takes
    /// retained volumes over.
    #[serde(default)]
    pub when_deleted: WhenDeleted,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, JsonSchema, Serialize, Deserialize)]
pub enum WhenDeleted {
    #[default]
    Retain,
    Delete,
}

#[derive(Clone, Debug, Default, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    /// The size of a binlog segment.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub segment_bytes: Option<i64>,
    /// How many segments to keep behind the last checkpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub retain_segments: Option<i64>,
    /// How much recent data to hold in memory before a checkpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub memtable_bytes: Option<i64>,
    /// The size of the engines' read cache.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub cache_bytes: Option<i64>,
    /// New writes are refused when less disk than this is free.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub reserve_bytes: Option<i64>,
    /// How long the decision of a finished transaction is kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub decision_retention_seconds: Option<i64>,
}

#[derive(Clone, Debug, JsonSchema, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ResolutionPolicy {
    /// A branch that has been prepared for this long gets an XaResolution.
    #[schemars(range(min = 2))]
    pub linger_seconds: i32,
    /// How many finished XaResolutions of the operator's own to keep.
    #[schemars(range(min = 1, max = 100))]
    pub history_limit: i32,
    /// Forces the outcome of branches that an outside transaction manager has left prepared.
    /// This can break that manager's transactions in two, so it is off unless given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub external_timeout: Option<ExternalTimeout>,
}

impl Default for ResolutionPolicy {
    fn default() -> Self {
        Self { linger_seconds: 60, history_limit: 10, external_timeout: None }
    }
}

#[derive(Clone, Debug, JsonSchema, Serialize, Deserialize)]
pub struct ExternalTimeout {
    /// How long such a branch may stay prepared.
    #[schemars(range(min = 2))]
    pub seconds: i32,
    /// What to do with it then.
    pub outcome: ForcedOutcome,
}

#[derive(Clone, Debug, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Restore {
    /// The PersistentVolumeClaim that holds the backup.
    #[schemars(length(min = 1))]
    pub claim_name: String,
    /// The file that `xashard backup` wrote, from the root of that volume.
    #[schemars(length(min = 1))]
    pub path: String,
}

impl Shard {
    pub fn wanted_replicas(&self) -> usize {
        self.spec.replicas.unsigned_abs() as usize
    }

    pub fn wanted_level(&self) -> Option<u32> {
        self.spec.level.map(i32::unsigned_abs)
    }

    pub fn is_deleted(&self) -> bool {
        self.metadata.deletion_timestamp.is_some()
    }

    /// The uid of the shard's data, as opposed to that of this Kubernetes object.
    pub fn data_uid(&self) -> Option<&str> {
        self.status.as_ref()?.uid.as_deref()
    }

    pub fn uses_tls(&self) -> bool {
        self.status.as_ref().is_some_and(|status| status.tls)
    }

    pub fn image(&self) -> Option<&str> {
        self.spec.image.as_deref().or(Some(&self.status.as_ref()?.default_image))
    }
}

fn three() -> i32 {
    3
}

fn any_object(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}
