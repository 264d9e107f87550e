//! The `lsm` engine, on lsm-tree. Each write becomes one sorted file, which appears atomically.

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex, Weak};

use anyhow::{Context, Result};
use bytes::Bytes;
use lsm_tree::compaction::Leveled;
use lsm_tree::{AbstractTree, AnyTree, Cache, Config, Guard, SeqNo, SequenceNumberCounter};

use super::{Change, Engine, RowIter};
use crate::format::EngineMark;
use crate::store::disk_errors::{cannot_read, cannot_write};

/// Compaction works through a larger tree a few files at a time.
const COMPACTION_BYTES: u64 = 1 << 30;
const PENDING_DELETE_BYTES: u64 = 8 << 20;

struct Lsm {
    /// The view sees what was written before this.
    seqno: Arc<SeqNo>,
    applied: u64,
    disk_bytes: u64,
    files: Arc<LsmFiles>,
}

struct LsmFiles {
    tree: AnyTree,
    seqnos: SequenceNumberCounter,
    /// Oldest first. Compaction must keep what these still see.
    views: Mutex<Vec<Weak<SeqNo>>>,
}

pub fn open(path: &Path, cache_bytes: u64) -> Result<Arc<dyn Engine>> {
    let seqnos = SequenceNumberCounter::default();
    let cache = Arc::new(Cache::with_capacity_bytes(cache_bytes));
    let tree = Config::new(path, seqnos.clone(), SequenceNumberCounter::default())
        .use_cache(cache)
        .open()?;
    seqnos.set(tree.get_highest_seqno().unwrap_or_default() + 1);
    view(Arc::new(LsmFiles { tree, seqnos, views: Mutex::default() }))
}

fn view(files: Arc<LsmFiles>) -> Result<Arc<dyn Engine>> {
    let seqno = Arc::new(files.seqnos.get());
    files.views.lock().expect("no holder panics").push(Arc::downgrade(&seqno));
    let mut view = Lsm { seqno, applied: 0, disk_bytes: files.tree.disk_space(), files };
    view.applied = EngineMark::decode(view.get(EngineMark::KEY)?.as_deref())?.applied;
    Ok(Arc::new(view))
}

impl LsmFiles {
    fn write(
        &self,
        changes: &[Change<'_>],
        dropped: &[Range<Vec<u8>>],
        applied: u64,
    ) -> Result<()> {
        let oldest = self.oldest_view();
        let seqno = self.seqnos.next();
        for &(key, value) in changes {
            match value {
                Some(value) => self.tree.insert(key, value, seqno),
                None => self.tree.remove(key, seqno),
            };
        }
        self.tree.insert(EngineMark::KEY, EngineMark { applied }.encode(), seqno);
        self.tree.flush_active_memtable(oldest)?;
        // After the mark, so that recovery replays the drop if this is cut short.
        for keys in dropped {
            self.empty(keys, oldest)?;
        }
        loop {
            let before = self.tree.current_version().id();
            self.tree.compact(Arc::new(Leveled::default()), oldest)?;
            if self.tree.current_version().id() == before {
                return Ok(());
            }
        }
    }

    fn empty(&self, keys: &Range<Vec<u8>>, oldest: SeqNo) -> Result<()> {
        // This takes only the files that lie wholly inside.
        self.tree.drop_range(keys.clone())?;
        for row in self.tree.range(keys.clone(), self.seqnos.get(), None) {
            let (_, pending_bytes) = self.tree.remove(row.key()?, self.seqnos.next());
            if pending_bytes > PENDING_DELETE_BYTES {
                self.tree.flush_active_memtable(oldest)?;
            }
        }
        Ok(self.tree.flush_active_memtable(oldest)?)
    }

    fn oldest_view(&self) -> SeqNo {
        let mut views = self.views.lock().expect("no holder panics");
        views.retain(|view| view.strong_count() > 0);
        views.iter().find_map(Weak::upgrade).map_or(0, |seqno| *seqno)
    }

    fn path(&self) -> String {
        self.tree.tree_config().path.display().to_string()
    }
}

impl Engine for Lsm {
    fn applied(&self) -> u64 {
        self.applied
    }

    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let value = self
            .files
            .tree
            .get(key, *self.seqno)
            .with_context(|| cannot_read(self.files.path()))?;
        Ok(value.map(|value| Bytes::copy_from_slice(&value)))
    }

    fn scan(&self, keys: Range<&[u8]>) -> Result<RowIter<'_>> {
        Ok(Box::new(self.files.tree.range(keys, *self.seqno, None).map(|row| {
            let (key, value) = row.into_inner().with_context(|| cannot_read(self.files.path()))?;
            Ok((Bytes::copy_from_slice(&key), Bytes::copy_from_slice(&value)))
        })))
    }

    fn copy_bytes(&self, _: usize) -> u64 {
        self.disk_bytes.min(COMPACTION_BYTES)
    }

    fn write(
        &self,
        changes: &[Change<'_>],
        dropped: &[Range<Vec<u8>>],
        applied: u64,
    ) -> Result<Arc<dyn Engine>> {
        self.files
            .write(changes, dropped, applied)
            .with_context(|| cannot_write(self.files.path()))?;
        view(self.files.clone())
    }
}
