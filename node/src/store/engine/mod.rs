//! The engines hold rows as of a checkpoint. They need no log of their own: the binlog is theirs.

mod btree;
mod lsm;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;

use crate::format::EngineKind;

pub const KINDS: [EngineKind; 2] = [EngineKind::Btree, EngineKind::Lsm];

pub type RowIter<'a> = Box<dyn Iterator<Item = Result<(Bytes, Bytes)>> + 'a>;

/// A key with its new value, or `None` to delete it.
pub type Change<'a> = (&'a [u8], Option<&'a [u8]>);

/// An unchanging view of an engine. Writing gives a new view and leaves the older ones as they were.
pub trait Engine: Send + Sync {
    /// The last event that this view holds.
    fn applied(&self) -> u64;

    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;

    fn scan(&self, keys: Range<&[u8]>) -> Result<RowIter<'_>>;

    /// The most disk that changing so many rows takes beyond their own size. Nothing is written
    /// over, so the unchanged rows that lie beside them are copied too.
    fn copy_bytes(&self, rows: usize) -> u64;

    /// Makes `changes` and `applied` durable together, and empties the ranges in `dropped`.
    /// Only for the newest view.
    fn write(
        &self,
        changes: &[Change<'_>],
        dropped: &[Range<Vec<u8>>],
        applied: u64,
    ) -> Result<Arc<dyn Engine>>;
}

#[derive(Clone)]
pub struct Engines {
    pub generation: u64,
    /// In the order of [`KINDS`].
    pub views: [Arc<dyn Engine>; 2],
}

impl Engines {
    pub fn open(folder: &Path, generation: u64, cache_bytes: u64) -> Result<Self> {
        let btree =
            btree::open(&folder.join("btree"), cache_bytes / 4 * 3).context("the btree engine")?;
        let lsm = lsm::open(&folder.join("lsm"), cache_bytes / 4).context("the lsm engine")?;
        Ok(Self { generation, views: [btree, lsm] })
    }

    pub fn applied(&self) -> [u64; 2] {
        self.views.each_ref().map(|view| view.applied())
    }
}
