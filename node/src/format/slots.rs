//! Sharded tables: who owns which slot, and where a shard keeps the rows of each.
//!
//! What the shards must agree on is in three rows of the [`SYSTEM_TABLE`], as JSON, so that ordinary
//! transactions change it and snapshots show it. Applying a write to one also changes [`Sharding`].

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xashard_client::slots::SLOTS;

use super::{EngineKind, RowWrite, TableId, key};

/// No other table's name has a control character.
pub const SYSTEM_TABLE: &str = "\u{2}slots";
/// A [`Layout`].
pub const LAYOUT_KEY: &str = "layout";
/// A [`Staged`], on the shard that slots move to.
pub const STAGED_KEY: &str = "staged";
/// The layout's version again, which is short enough to check in every scan.
pub const VERSION_KEY: &str = "version";

/// The same on all shards. Each change is one transaction across them all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Layout {
    /// Chosen with the first sharded table, so that another store's layout is not taken for a later one.
    pub store: u64,
    /// 0 where there has never been one.
    pub version: u64,
    pub tables: BTreeMap<String, ShardedTable>,
    /// The last slot of each run, with its owner. Empty while there are no tables.
    pub owners: Vec<(u16, String)>,
    pub moving: Option<Move>,
    /// The shards that have had a part in a move. Only they remove rows of slots that are not
    /// theirs, so a backup that is restored under another name keeps its own.
    pub moved: BTreeSet<String>,
    /// The table that this version drops, for the feed.
    pub dropped: Option<String>,
    /// The last tables that were dropped. A write does not create one of these: programs that still
    /// use the name would leave a plain table on each shard that they reach.
    pub former_tables: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShardedTable {
    pub engine: EngineKind,
    /// The version that made it, which tells it from an earlier one of its name.
    pub created: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    /// The version that began it.
    pub id: u64,
    pub from: String,
    pub to: String,
    pub slots: BTreeSet<u16>,
}

/// How far a move's copy has come. Each batch of rows checks and advances it, so none lands twice
/// or out of turn.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Staged {
    pub id: u64,
    pub step: u64,
    /// Writing it removes whatever rows the shard has of these slots.
    pub cleared: BTreeSet<u16>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Sharding {
    pub layout: Arc<Layout>,
    /// The event that wrote it.
    pub changed_at: u64,
    /// By table and slot. Each is stored as a table of its own, so a move reads and removes only its own rows.
    pub parts: BTreeMap<String, BTreeMap<u16, TableId>>,
}

impl Layout {
    pub fn parse(row: &[u8]) -> Option<Self> {
        serde_json::from_slice(row).ok().filter(Self::is_sound)
    }

    fn is_sound(&self) -> bool {
        let last = self.owners.last().map(|(last, _)| *last);
        self.owners.is_sorted_by(|a, b| a.0 < b.0)
            && last == (!self.tables.is_empty()).then_some(SLOTS - 1)
    }

    pub fn is_sharded(&self, table: &str) -> bool {
        self.tables.contains_key(table)
    }

    pub fn owner(&self, slot: u16) -> Option<&str> {
        let run = self.owners.partition_point(|(last, _)| *last < slot);
        self.owners.get(run).map(|(_, shard)| &**shard)
    }

    /// The first and last slot of each run, with its owner.
    pub fn runs(&self) -> impl Iterator<Item = (u16, u16, &str)> {
        let firsts = [0].into_iter().chain(self.owners.iter().map(|(last, _)| last + 1));
        firsts.zip(&self.owners).map(|(first, (last, shard))| (first, *last, &**shard))
    }

    /// In order.
    pub fn slots_of(&self, shard: &str) -> Vec<u16> {
        self.runs()
            .filter(|(.., owner)| *owner == shard)
            .flat_map(|(first, last, _)| first..=last)
            .collect()
    }

    pub fn is_moving_to(&self, shard: &str, slot: u16) -> bool {
        self.moving.as_ref().is_some_and(|it| it.to == shard && it.slots.contains(&slot))
    }

    /// `owners` has one for each slot.
    pub fn set_owners(&mut self, owners: Vec<String>) {
        self.owners.clear();
        for (slot, shard) in (0..).zip(owners) {
            self.owners.pop_if(|(_, before)| *before == shard);
            self.owners.push((slot, shard));
        }
    }

    /// The tables that one has and the other has not.
    pub fn changed_tables<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a String> {
        let all = self.tables.keys().chain(other.tables.keys());
        all.filter(|name| self.tables.get(*name) != other.tables.get(*name))
    }
}

/// The new value of a row of the system table.
pub fn system_write<'a>(writes: &'a [RowWrite], row: &str) -> Option<&'a [u8]> {
    // Writes are in the order of their keys, so the system table's come first.
    let mut of_system = writes.iter().take_while(|(key, _)| key::split(key).0 == SYSTEM_TABLE);
    of_system.find(|(key, _)| key::split(key).1 == row.as_bytes())?.1.as_deref()
}

/// Whether the writes are a batch of a move, as `txn/ownership.rs` tells from its ops.
/// Such rows are no changes: their owner has them already.
pub fn is_copy(writes: &[RowWrite]) -> bool {
    system_write(writes, STAGED_KEY).is_some() && system_write(writes, LAYOUT_KEY).is_none()
}
