//! What the operator reports of a shard, and all that it must remember of one.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const AVAILABLE: &str = "Available";
pub const BALANCED: &str = "Balanced";
pub const READY: &str = "Ready";
pub const UPGRADABLE: &str = "Upgradable";

/// The shard as the operator last saw it.
#[derive(Clone, Debug, Default, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ShardStatus {
    /// The generation of the spec that this status is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Available: a primary serves. Ready: all replicas are healthy and match the spec; if they
    /// do not, the message says what is being waited for. Upgradable: spec.level could raise the shard.
    /// Balanced, if there is a sharded table: it owns its share of the slots.
    pub conditions: Vec<Condition>,
    /// The pod that is primary.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub primary: Option<String>,
    /// The last election that the operator saw.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub election: Option<Election>,
    /// How many pods there are.
    pub replicas: i32,
    /// How many of them vote and follow the primary.
    pub ready_replicas: i32,
    /// Selects the pods.
    pub selector: String,
    /// Branches that have been prepared for two seconds or more.
    pub prepared_branches: i64,
    /// How many of the 1,024 slots it owns, if there is a sharded table.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slots: Option<i32>,
    /// Names the shard's data. Once it is set, the shard is never initialised again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uid: Option<String>,
    /// The uids from before each recovery. A replica that returns with one of them is wiped.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former_uids: Vec<String>,
    /// The operator's image when it first saw this Shard. Upgrading the operator does not change it.
    pub default_image: String,
    /// Whether TLS and tokens are on. It is the same for all Shards of a namespace, and never changes.
    pub tls: bool,
    /// Which formats the shard stores and sends. It never goes down.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub level: Option<i32>,
    /// What the images that lately ran this shard support. No pod is given one that is too old.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub supported_levels: Vec<SupportedLevel>,
    /// What the replicas' volumes have, once there is one. spec.storage cannot go back on it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub volumes: Option<Volumes>,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Volumes {
    /// The largest size that a claim has asked for and got.
    #[schemars(length(max = 32))]
    pub size: String,
    /// The class of that claim.
    #[schemars(length(max = 253))]
    pub storage_class_name: String,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
pub struct SupportedLevel {
    /// As a pod named it.
    pub image: String,
    /// The highest level that its program supports.
    pub level: i32,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Election {
    /// The pod that won.
    pub winner: String,
    /// Its Raft term.
    pub term: i64,
    /// When the operator saw the result.
    pub time: Time,
    /// The winner's last event at that time. It inherited the branches prepared up to there.
    pub last_event: i64,
}
