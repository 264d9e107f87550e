//! Snapshots: one instant of several shards, read without locks.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Code;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NewSnapshot {
    /// How long it is kept at most.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1)]
    pub ttl_ms: Option<u64>,
    /// Those that will be read. The default is all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shards: Option<Vec<String>>,
}

impl NewSnapshot {
    pub fn new(ttl_ms: Option<u64>, shards: Option<Vec<String>>) -> Self {
        Self { ttl_ms, shards }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Snapshot {
    pub code: Code,
    /// It needs no escaping in a URL.
    #[serde(rename = "snapshot")]
    pub token: String,
    /// Those that can be read at it.
    pub shards: Vec<String>,
}

impl Snapshot {
    pub fn new(token: String, shards: Vec<String>) -> Self {
        Self { code: Code::Ok, token, shards }
    }
}
