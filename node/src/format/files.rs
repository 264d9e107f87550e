//! What the checkpoint file, a snapshot and an engine's mark hold.

use anyhow::{Context, Result};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{ENGINE, History, Ledger, Level, TableId};

#[derive(Serialize, Deserialize)]
pub struct Checkpoint {
    /// The folder's, kept in the preamble. It is above the ledger's while the binlog has a raise.
    #[serde(skip)]
    pub level: Level,
    pub shard: String,
    pub history: History,
    pub generation: u64,
    /// The last event that each engine had. One with nothing to write stays behind the ledger.
    pub engines_applied: [u64; 2],
    pub ledger: Ledger,
}

/// What follows the ledger in a clone or a backup.
#[derive(Serialize, Deserialize)]
pub enum SnapshotPart {
    Rows(TableId, Vec<(Bytes, Bytes)>),
    End { rows: u64 },
}

/// The row in which an engine keeps its format and the last event applied.
pub struct EngineMark {
    pub applied: u64,
}

impl EngineMark {
    /// It sorts before all tables, because redb fills its pages whole only with keys that come
    /// after all others.
    pub const KEY: &[u8] = &[0];

    pub fn encode(&self) -> Vec<u8> {
        [&ENGINE.preamble()[..], &self.applied.to_le_bytes()].concat()
    }

    /// An engine that was never written to has no such row.
    pub fn decode(row: Option<&[u8]>) -> Result<Self> {
        let Some(mut row) = row else { return Ok(Self { applied: 0 }) };
        ENGINE.read_preamble(&mut row)?;
        let applied = row.try_into().context("an engine's mark has the wrong length")?;
        Ok(Self { applied: u64::from_le_bytes(applied) })
    }
}
