//! A continuous archive of a namespace's Shards.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{CustomResource, KubeSchema, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::any_object;

pub const RESTORABLE: &str = "Restorable";
/// The reason of an Archive, and of the Shards that wait for it, when they cannot get one instant.
pub const RESTORE_REFUSED: &str = "RestoreRefused";

/// Where the archive is, and how much of the past it keeps.
#[derive(Clone, Debug, CustomResource, KubeSchema, Serialize, Deserialize)]
#[kube(
    group = "xashard.io",
    version = "v1alpha1",
    kind = "Archive",
    namespaced,
    category = "xashard",
    status = "ArchiveStatus",
    doc = "Archives all Shards of this namespace, so that they can be restored to one instant. Deleting it leaves the destination as it is.",
    printcolumn(name = "From", type_ = "string", json_path = ".status.from"),
    printcolumn(name = "To", type_ = "string", json_path = ".status.to"),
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
    validation = Rule::new("size(self.metadata.name) <= 52")
        .message("the name is too long for the labels of its pod: use at most 52 characters")
)]
#[serde(rename_all = "camelCase")]
pub struct ArchiveSpec {
    /// Only one Archive may write to it.
    #[x_kube(validation = Rule::new("has(self.s3) != has(self.claim)").message("give either s3 or claim"))]
    pub destination: Destination,
    /// The time between base backups, such as 30m, 24h or 7d. A restore replays all changes since one.
    #[serde(default = "a_day")]
    #[schemars(pattern(r"^[1-9][0-9]{0,4}[smhd]$"))]
    pub base_every: String,
    /// How far back a restore must be able to go. What only earlier times need is deleted.
    #[serde(default = "a_week")]
    #[schemars(pattern(r"^[1-9][0-9]{0,4}[smhd]$"))]
    pub retain: String,
    /// Writes and deletes nothing. Set it to restore from an archive that another namespace keeps.
    #[serde(default)]
    pub read_only: bool,
    /// Merged into the template of the archiver's pod, as a Shard's is. Its container is `xashard`,
    /// and runs the operator's image.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub pod_template: Option<Value>,
}

#[derive(Clone, Debug, JsonSchema, Serialize, Deserialize)]
pub struct Destination {
    /// A bucket of Amazon S3, or of a server with its API.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub s3: Option<Bucket>,
    /// A folder on a volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claim: Option<ClaimFolder>,
}

#[derive(Clone, Debug, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Bucket {
    /// s3://BUCKET/PREFIX. The bucket must exist.
    #[schemars(length(max = 512), pattern(r"^s3://[a-z0-9][-.a-z0-9]*(/[-./\w]*)?$"))]
    pub url: String,
    /// The server, such as https://s3.example.com. The default is Amazon's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(r"^https?://[^\s@?#]+$"))]
    pub endpoint: Option<String>,
    /// Such as eu-west-1.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64), pattern(r"^[-\w]+$"))]
    pub region: Option<String>,
    /// The Secret with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
    #[schemars(length(min = 1, max = 253))]
    pub secret_name: String,
    /// A Secret whose key ca.crt signed for the server. The default is to trust the public CAs.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub ca_secret_name: Option<String>,
}

#[derive(Clone, Debug, JsonSchema, Serialize, Deserialize)]
pub struct ClaimFolder {
    /// A PersistentVolumeClaim of your own.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
    /// The folder, from the root of the volume.
    #[serde(default = "folder")]
    #[schemars(length(max = 512), pattern(r"^\w[-.\w]*(/\w[-.\w]*)*$"))]
    pub path: String,
}

/// The archive as the operator last saw it.
#[derive(Clone, Debug, Default, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ArchiveStatus {
    /// The generation of the spec that this status is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready: it keeps up with the Shards, or is read-only; if not, the message says why.
    /// Restorable: it has a span of time that can be restored.
    pub conditions: Vec<Condition>,
    /// The start of the latest span that can be restored. A restore or a gap begins a new one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// Its end. It is brought up to date every ten seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<String>,
    /// The instant of the Shards whose spec.restore names this Archive.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restore: Option<RestorePoint>,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
pub struct RestorePoint {
    /// It stays as it is while any of these Shards names the Archive.
    pub time: String,
    /// The Shards that were given this instant.
    pub shards: Vec<RestoredShard>,
    /// Whether they have all been restored at some time, and so may have run on.
    #[serde(default)]
    pub complete: bool,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
pub struct RestoredShard {
    pub name: String,
    /// Of the Kubernetes object.
    pub uid: String,
}

impl Archive {
    pub fn archiver_name(&self) -> String {
        format!("{}-archiver", self.name_any())
    }
}

fn a_day() -> String {
    "24h".into()
}

fn a_week() -> String {
    "7d".into()
}

fn folder() -> String {
    "archive".into()
}
