//! The engines hold rows as of a checkpoint. They need no log of their own: the binlog is theirs.

mod btree;
mod lsm;

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result};
use bytes::Bytes;

use crate::format::EngineKind;

pub const KINDS: [EngineKind; 2] = [EngineKind::Btree, EngineKind::Lsm];

pub type RowIter<'a> = Box<dyn Iterator<Item = Result<(Bytes, Bytes)>> + 'a>;

/// Rows in key order. A deletion that is still stored is there too, without a value.
pub type EntryIter<'a> = Box<dyn DoubleEndedIterator<Item = Result<(Bytes, Option<Bytes>)>> + 'a>;

/// A key with its new value, or `None` to delete it.
pub type Change<'a> = (&'a [u8], Option<&'a [u8]>);

/// An unchanging view of an engine. Writing gives a new view and leaves the older ones as they were.
pub trait Engine: Send + Sync {
    /// The last event that this view holds.
    fn applied(&self) -> u64;

    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;

    fn scan(&self, keys: Range<&[u8]>) -> Result<EntryIter<'_>>;

    /// The most disk that changing so many rows takes beyond their own size. Nothing is written
    /// over, so the unchanged rows that lie beside them are copied too.
    fn copy_bytes(&self, rows: usize) -> u64;

    /// Makes `changes` and `applied` durable together, and empties the ranges in `dropped`, or
    /// begins to. Only for the newest view.
    fn write(
        &self,
        changes: &[Change<'_>],
        dropped: &[Range<Vec<u8>>],
        applied: u64,
    ) -> Result<Arc<dyn Engine>>;

    /// Whether a dropped range is not yet empty. The next write goes on with it.
    fn has_dropped_rows(&self) -> bool {
        false
    }
}

/// An open engine's files, apart from any view of them.
pub trait EngineFiles: Send + Sync {
    /// Checks some of them against their checksums, from where the last call said to resume.
    fn scrub(&self, resume: Option<&[u8]>) -> Result<Scrubbed>;

    /// Returns disk space that no view uses. Some is kept for the next write, unless `free_bytes` are few.
    fn give_back(&self, _free_bytes: u64) -> Result<()> {
        Ok(())
    }
}

pub struct Scrubbed {
    pub bytes: u64,
    /// `None` at the end.
    pub resume: Option<Vec<u8>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Opening {
    New,
    /// A missing file is damage, never an empty engine.
    Existing,
}

/// The newest view, and the files for as long as any view of them lives.
type Opened = (Arc<dyn Engine>, Weak<dyn EngineFiles>);

#[derive(Clone)]
pub struct Engines {
    pub generation: u64,
    /// In the order of [`KINDS`].
    pub views: [Arc<dyn Engine>; 2],
}

impl Engines {
    pub fn open(
        folder: &Path,
        opening: Opening,
        generation: u64,
        cache_bytes: u64,
    ) -> Result<(Self, [Weak<dyn EngineFiles>; 2])> {
        let btree = btree::open(&folder.join("btree"), opening, cache_bytes / 4 * 3)
            .context("the btree engine")?;
        let lsm =
            lsm::open(&folder.join("lsm"), opening, cache_bytes / 4).context("the lsm engine")?;
        Ok((Self { generation, views: [btree.0, lsm.0] }, [btree.1, lsm.1]))
    }

    pub fn applied(&self) -> [u64; 2] {
        self.views.each_ref().map(|view| view.applied())
    }
}
