//! The small values inside events and the ledger.
//!
//! The API has types of the same names. Those may gain fields, and these may not.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use xashard_client::Gtid;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Committed,
    RolledBack,
}

/// The shard that decides a prepared branch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Home {
    pub shard: String,
    pub uid: String,
}

/// A branch that a decision covers, named by the event that prepared it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Participant {
    pub shard: String,
    pub gtid: Gtid,
}

/// The participants of a commit, or `None` for an abort.
pub type StoredDecision = Option<Vec<Participant>>;

/// The URLs of each shard's replicas. With `Eq`, comparing an `Arc` of it to itself costs nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Directory {
    pub shards: BTreeMap<String, Vec<String>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum EngineKind {
    #[default]
    Btree,
    Lsm,
}

impl fmt::Display for EngineKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Btree => "btree",
            Self::Lsm => "lsm",
        })
    }
}

/// Never reused, so that the rows of a dropped table can be removed later.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableId {
    pub engine: EngineKind,
    pub number: u32,
}

impl TableId {
    pub const DECISIONS: Self = Self { engine: EngineKind::Btree, number: 0 };

    /// In an engine, a row's key is this and then the user's key.
    pub fn prefix(self) -> [u8; 5] {
        let [a, b, c, d] = self.number.to_be_bytes();
        [self.engine as u8, a, b, c, d]
    }
}
