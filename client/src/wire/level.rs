//! A shard's level: which formats its replicas store and send.

use std::ops::{Deref, DerefMut};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Status;

/// All that `GET /v1/status` says. It derefs to the [`Status`], which cannot gain fields.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct FullStatus {
    #[serde(flatten)]
    pub status: Status,
    /// The shard's level, as far as this replica has applied its log. 1 on a blank replica.
    #[serde(default = "first")]
    pub level: u32,
    /// The highest level that this replica's program supports.
    #[serde(default = "first")]
    pub supported_level: u32,
}

/// A program that names no levels knows only the first.
fn first() -> u32 {
    1
}

impl FullStatus {
    pub fn new(status: Status, level: u32, supported_level: u32) -> Self {
        Self { status, level, supported_level }
    }
}

impl Deref for FullStatus {
    type Target = Status;

    fn deref(&self) -> &Status {
        &self.status
    }
}

impl DerefMut for FullStatus {
    fn deref_mut(&mut self) -> &mut Status {
        &mut self.status
    }
}

/// Raises a shard's level, which cannot be undone. Every member must answer, and support the level.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Upgrade {
    /// The default is the highest that all members support.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1)]
    pub level: Option<u32>,
}

impl Upgrade {
    pub fn to(level: u32) -> Self {
        Self { level: Some(level) }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Upgraded {
    /// Equal to `level` if there was nothing to do.
    pub previous_level: u32,
    pub level: u32,
}

impl Upgraded {
    pub fn new(previous_level: u32, level: u32) -> Self {
        Self { previous_level, level }
    }
}
