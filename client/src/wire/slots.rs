//! Where the keys of sharded tables are.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Code;
use crate::slots::slot_of;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Slots {
    pub code: Code,
    /// How many slots each shard owns. None owns any while there is no sharded table.
    pub shards: BTreeMap<String, usize>,
    /// Which ones: the first and the last of each run.
    pub ranges: BTreeMap<String, Vec<[u16; 2]>>,
    /// The sharded tables.
    pub tables: Vec<String>,
    pub moving: Option<Moving>,
}

/// Slots whose rows are being copied. `from` still owns them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Moving {
    pub from: String,
    pub to: String,
    pub slots: Vec<u16>,
}

impl Moving {
    pub fn new(from: String, to: String, slots: Vec<u16>) -> Self {
        Self { from, to, slots }
    }
}

impl Slots {
    /// `None` if the table is not sharded.
    pub fn owner(&self, table: &str, key: &str) -> Option<&str> {
        self.tables.iter().find(|sharded| *sharded == table)?;
        let slot = slot_of(key.as_bytes());
        let has_slot = |[first, last]: &[u16; 2]| (first..=last).contains(&&slot);
        self.ranges.iter().find(|(_, runs)| runs.iter().any(has_slot)).map(|(shard, _)| &**shard)
    }
}
