//! What a user asks of a shard.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::ResourceRequirements;
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{ForcedOutcome, ShardStatus, any_object, holds};

/// A size or a class can be taken back for as long as no volume has it. A Shard with data whose
/// status does not tell of its volumes may have any.
const SIZE_RULE: &str = "!isQuantity(self.spec.storage.size) \
    || !quantity(self.spec.storage.size).isLessThan(quantity(oldSelf.spec.storage.size)) \
    || (oldSelf.?status.?volumes.hasValue() \
        ? !quantity(self.spec.storage.size).isLessThan(quantity(oldSelf.status.volumes.size)) \
        : !oldSelf.?status.?uid.hasValue())";
/// Kubernetes takes the cost of comparing two optionals for unbounded, and would refuse the rule.
const CLASS_RULE: &str = "(has(self.spec.storage.storageClassName) == has(oldSelf.spec.storage.storageClassName) \
        && (!has(self.spec.storage.storageClassName) \
        || self.spec.storage.storageClassName == oldSelf.spec.storage.storageClassName)) \
    || (oldSelf.?status.?volumes.hasValue() \
        ? has(oldSelf.spec.storage.storageClassName) \
            && oldSelf.spec.storage.storageClassName != oldSelf.status.volumes.storageClassName \
        : !oldSelf.?status.?uid.hasValue())";
const RESTORE_RULE: &str = "has(self.archive) ? !has(self.claimName) && !has(self.path) \
    : has(self.claimName) && has(self.path) && !has(self.time)";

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
    printcolumn(name = "Slots", type_ = "integer", json_path = ".status.slots", priority = "1"),
    printcolumn(
        name = "Balance",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Balanced\")].reason",
        priority = "1"
    ),
    validation = Rule::new("size(self.metadata.name) <= 52")
        .message("the name is too long for the labels of its pods: use at most 52 characters"),
    validation = Rule::new("self.metadata.name.matches('^[a-z][a-z0-9-]*$')")
        .message("the name is also a Service's: start it with a letter, and use no dots"),
    validation = Rule::new("!self.metadata.name.matches('-r[ow]$')")
        .message("a name that ends in -rw or -ro would clash with another Shard's Service"),
    validation = Rule::new(SIZE_RULE).field_path(".spec.storage.size")
        .message("a volume cannot shrink: restore a backup into a smaller Shard"),
    validation = Rule::new(CLASS_RULE).field_path(".spec.storage.storageClassName")
        .message("storageClassName cannot change once a volume has it: restore a backup into a new Shard")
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
    #[schemars(length(min = 1, max = 1024))]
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
    /// A backup or an Archive to start from. It is used only if the shard has never had data.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[x_kube(validation = Rule::new(RESTORE_RULE)
        .message("give either claimName and path, or archive and perhaps time"))]
    pub restore: Option<Restore>,
    /// When the operator replaces a replica whose node is gone or whose data is damaged.
    #[serde(default)]
    pub healing: Healing,
    /// Its share of the sharded tables' slots, beside the other Shards' weights. 0 drains it.
    #[serde(default = "one")]
    #[schemars(range(min = 0, max = 1024))]
    pub weight: i32,
    /// How the operator moves slots. The strictest setting of any Shard holds for the namespace.
    #[serde(default)]
    pub rebalancing: Rebalancing,
    /// How the Services NAME-rw and NAME-ro are exposed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub services: Option<Services>,
    /// More DNS names and IP addresses for the certificate that the operator issues.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(
        length(max = 32),
        inner(
            length(max = 253),
            pattern(r"^((\*\.)?[a-zA-Z0-9]([-a-zA-Z0-9.]*[a-zA-Z0-9])?|[0-9a-fA-F:]{2,39})$")
        )
    )]
    pub certificate_names: Vec<String>,
    /// Of the container of each resolution, restore and rebalance Job. The default is a small request, with a
    /// small limit on whatever the replicas have a limit on. A restore from an Archive gets the replicas' limits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub job_resources: Option<ResourceRequirements>,
}

#[derive(Clone, Debug, JsonSchema, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Healing {
    /// Deletes the volume and the pod of a lost replica, so that it is cloned anew. One goes at a
    /// time, and only while the others are a healthy majority.
    pub enabled: bool,
    /// How long the replica must have been lost.
    #[schemars(range(min = 1, max = i32::MAX))]
    pub after_seconds: i32,
}

impl Default for Healing {
    fn default() -> Self {
        Self { enabled: true, after_seconds: 900 }
    }
}

#[derive(Clone, Debug, JsonSchema, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Rebalancing {
    /// Moves slots until each Shard has its share. Turning it off stops a move that is under way.
    pub enabled: bool,
    /// The most rows to copy in a second. The default is that of `xashard rebalance`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = i32::MAX))]
    pub rows_per_second: Option<i32>,
    /// How long the writers of moving slots may be held up. Raise it if moves keep failing for that.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 2, max = 60_000))]
    pub max_pause_ms: Option<i32>,
}

impl Default for Rebalancing {
    fn default() -> Self {
        Self { enabled: true, rows_per_second: None, max_pause_ms: None }
    }
}

#[derive(Clone, Debug, Default, JsonSchema, Serialize, Deserialize)]
pub struct Services {
    /// NAME-rw, which leads to every replica that serves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rw: Option<Exposure>,
    /// NAME-ro, which leads to those that are not primary.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ro: Option<Exposure>,
}

#[derive(Clone, Debug, Default, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Exposure {
    /// Add the name or address that clients then use to spec.certificateNames.
    #[serde(default, rename = "type")]
    pub kind: ServiceType,
    /// Of the Service, such as those that a cloud's load balancer reads.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
    /// The only networks that a load balancer lets in, such as 10.0.0.0/8.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 100), inner(length(max = 49)))]
    pub load_balancer_source_ranges: Option<Vec<String>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, JsonSchema, Serialize, Deserialize)]
pub enum ServiceType {
    #[default]
    ClusterIP,
    NodePort,
    LoadBalancer,
}

#[derive(Clone, Debug, KubeSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Storage {
    /// Such as 10Gi. It can grow if the storage class allows that, and go back to what the volumes have.
    #[schemars(length(max = 32))]
    #[x_kube(
        validation = Rule::new("isQuantity(self) && quantity(self).isGreaterThan(quantity('0'))")
            .message("give a size such as 10Gi")
    )]
    pub size: String,
    /// The default is the cluster's default class. It can change until a volume has it.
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
    #[schemars(range(min = 1 << 10, max = 1 << 30))]
    pub segment_bytes: Option<i64>,
    /// How many segments to keep behind the last checkpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = u16::MAX))]
    pub retain_segments: Option<i64>,
    /// How much recent data to hold in memory before a checkpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1 << 10, max = 1i64 << 40))]
    pub memtable_bytes: Option<i64>,
    /// The size of the engines' read cache.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1 << 20, max = 1i64 << 40))]
    pub cache_bytes: Option<i64>,
    /// New writes are refused when less disk than this is free.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1i64 << 60))]
    pub reserve_bytes: Option<i64>,
    /// How long the decision of a finished transaction is kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = u32::MAX))]
    pub decision_retention_seconds: Option<i64>,
}

#[derive(Clone, Debug, JsonSchema, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ResolutionPolicy {
    /// A branch that has been prepared for this long gets an XaResolution.
    #[schemars(range(min = 2, max = i32::MAX))]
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
    #[schemars(range(min = 2, max = i32::MAX))]
    pub seconds: i32,
    /// What to do with it then.
    pub outcome: ForcedOutcome,
}

#[derive(Clone, Debug, Default, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Restore {
    /// The PersistentVolumeClaim that holds the backup.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub claim_name: Option<String>,
    /// The file that `xashard backup` wrote, from the root of that volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 4096))]
    pub path: Option<String>,
    /// An Archive of this namespace that holds a shard of this name. All Shards that name it get
    /// the same instant.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 52))]
    pub archive: Option<String>,
    /// That instant, such as 2030-01-31T09:30:00Z. The default is the latest in the Archive.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 40), extend("format" = "date-time"))]
    pub time: Option<String>,
    /// Restores it though other Shards of the archive are not restored with it. It then lacks its
    /// part of every later transaction with them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub beside_others: Option<bool>,
}

impl Shard {
    pub fn wanted_replicas(&self) -> usize {
        self.spec.replicas.unsigned_abs() as usize
    }

    pub fn wanted_level(&self) -> Option<u32> {
        self.spec.level.map(i32::unsigned_abs)
    }

    pub fn level(&self) -> Option<u32> {
        self.status.as_ref()?.level.map(i32::unsigned_abs)
    }

    /// How many it owned when they were last counted. Nothing without a sharded table.
    pub fn slots(&self) -> Option<i32> {
        self.status.as_ref()?.slots
    }

    pub fn holds(&self, condition: &str) -> bool {
        self.status.as_ref().is_some_and(|status| holds(&status.conditions, condition))
    }

    pub fn is_deleted(&self) -> bool {
        self.metadata.deletion_timestamp.is_some()
    }

    /// The uid of the shard's data, as opposed to that of this Kubernetes object.
    pub fn data_uid(&self) -> Option<&str> {
        self.status.as_ref()?.uid.as_deref()
    }

    /// The Archive that `spec.restore` names.
    pub fn source_archive(&self) -> Option<&str> {
        self.spec.restore.as_ref()?.archive.as_deref()
    }

    pub fn uses_tls(&self) -> bool {
        self.status.as_ref().is_some_and(|status| status.tls)
    }

    pub fn image(&self) -> Option<&str> {
        self.spec.image.as_deref().or(Some(&self.status.as_ref()?.default_image))
    }
}

fn one() -> i32 {
    1
}

fn three() -> i32 {
    3
}
