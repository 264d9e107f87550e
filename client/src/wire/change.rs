//! The lines of the feed.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Json;

/// One committed transaction, whole across shards, or only a sign of life.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct FeedLine {
    /// Give it as `after` to go on behind this line.
    pub cursor: String,
    /// When it committed, in RFC 3339, by the clock of the primary that decided it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
    pub changes: Vec<Change>,
    /// On a line with no changes: why the feed stands still, if it does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waiting: Option<String>,
}

/// A key's new value, its deletion, or the drop of a table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Change {
    pub shard: String,
    pub table: String,
    /// Absent if the table was dropped.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(default, deserialize_with = "Json::present", skip_serializing_if = "Option::is_none")]
    pub value: Option<Json>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub deleted: bool,
    /// All the table's rows on that shard are gone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dropped: bool,
}

impl Change {
    /// With no `value`, a deletion.
    pub fn of_key(shard: &str, table: &str, key: String, value: Option<Json>) -> Self {
        let (shard, table, deleted) = (shard.into(), table.into(), value.is_none());
        Self { shard, table, key: Some(key), value, deleted, dropped: false }
    }

    pub fn drop_of(shard: &str, table: &str) -> Self {
        Self { shard: shard.into(), table: table.into(), dropped: true, ..Self::default() }
    }
}
