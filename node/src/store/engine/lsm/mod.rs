//! The `lsm` engine, on lsm-tree. Each write becomes one sorted file, which appears atomically.

mod checks;

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex, Weak};

use anyhow::Result;
use bytes::Bytes;
use lsm_tree::compaction::Leveled;
use lsm_tree::config::PinningPolicy;
use lsm_tree::merge::Merger;
use lsm_tree::mvcc_stream::MvccStream;
use lsm_tree::{
    AbstractTree, AnyTree, Cache, Config, Guard, SeqNo, SequenceNumberCounter, Table, UserKey,
};

use self::checks::{TableFile, blame, listed_tables};
use super::{Change, Engine, EngineFiles, EntryIter, Opened, Opening, Scrubbed};
use crate::format::EngineMark;
use crate::store::disk_errors::{cannot_read, cannot_write};
use crate::store::locked;

/// Compaction works through a larger tree a few files at a time.
const COMPACTION_BYTES: u64 = 1 << 30;
const PENDING_DELETE_BYTES: u64 = 8 << 20;
const TABLE_BYTES: u64 = 64 << 20;
/// Fewer deletions than this are not worth a compaction of their own.
const MANY_DELETIONS: u64 = 4_096;
/// Such a compaction rewrites no more than this for each deletion that it clears.
const REWRITTEN_BYTES_PER_DELETION: u64 = 1 << 10;

struct Lsm {
    /// The view sees what was written before this.
    seqno: Arc<SeqNo>,
    /// Each is some files in key order, which do not overlap.
    runs: Vec<Vec<Table>>,
    applied: u64,
    disk_bytes: u64,
    files: Arc<LsmFiles>,
}

struct LsmFiles {
    tree: AnyTree,
    seqnos: SequenceNumberCounter,
    /// Oldest first. Compaction must keep what these still see. Held while the files are written to.
    views: Mutex<Vec<Weak<SeqNo>>>,
}

pub fn open(path: &Path, opening: Opening, cache_bytes: u64) -> Result<Opened> {
    let tables = if opening == Opening::New { Vec::new() } else { listed_tables(path)? };
    tables.iter().try_for_each(TableFile::check_contents)?;
    let seqnos = SequenceNumberCounter::default();
    let cache = Arc::new(Cache::with_capacity_bytes(cache_bytes));
    // A large file's filter or index, read whole, would push the others out of the cache.
    let below_the_top = || PinningPolicy::new([false, true]);
    let tree = Config::new(path, seqnos.clone(), SequenceNumberCounter::default())
        .use_cache(cache)
        .filter_block_partitioning_policy(below_the_top())
        .index_block_partitioning_policy(below_the_top())
        .open()
        .map_err(|cause| blame(tables, cause, cannot_read(path.display())))?;
    seqnos.set(tree.get_highest_seqno().unwrap_or_default() + 1);
    let files = Arc::new(LsmFiles { tree, seqnos, views: Mutex::default() });
    let view = view(&files, &mut locked(&files.views))?;
    Ok((view, Arc::downgrade(&files) as Weak<dyn EngineFiles>))
}

fn view(files: &Arc<LsmFiles>, views: &mut Vec<Weak<SeqNo>>) -> Result<Arc<dyn Engine>> {
    let seqno = Arc::new(files.seqnos.get());
    views.push(Arc::downgrade(&seqno));
    let version = files.tree.current_version();
    let runs =
        version.iter_levels().flat_map(|level| level.iter()).map(|run| run.to_vec()).collect();
    let disk_bytes = files.tree.disk_space();
    let mut view = Lsm { seqno, runs, applied: 0, disk_bytes, files: files.clone() };
    view.applied = EngineMark::decode(view.get(EngineMark::KEY)?.as_deref())?.applied;
    Ok(Arc::new(view))
}

impl LsmFiles {
    fn write(
        &self,
        changes: &[Change<'_>],
        dropped: &[Range<Vec<u8>>],
        applied: u64,
        oldest: SeqNo,
    ) -> lsm_tree::Result<()> {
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
        self.empty(dropped, oldest)?;
        // Left alone, deletions stay until their level fills up, and a scan steps over each once.
        let (deletions, bytes) = (self.tree.tombstone_count(), self.tree.disk_space());
        if deletions >= MANY_DELETIONS.max(bytes / REWRITTEN_BYTES_PER_DELETION)
            && bytes <= COMPACTION_BYTES
        {
            self.tree.major_compact(TABLE_BYTES, oldest)?;
        }
        loop {
            let before = self.tree.current_version().id();
            self.tree.compact(Arc::new(Leveled::default()), oldest)?;
            if self.tree.current_version().id() == before {
                return Ok(());
            }
        }
    }

    /// Files that lie wholly inside a range are dropped, so only the rows at its edges are deleted.
    fn empty(&self, dropped: &[Range<Vec<u8>>], oldest: SeqNo) -> lsm_tree::Result<()> {
        for keys in dropped {
            let is_inside = |table: &Table| {
                let held = &table.metadata.key_range;
                *keys.start <= **held.min() && **held.max() < *keys.end
            };
            // Each call writes a version file, even if it drops nothing.
            if self.tree.current_version().iter_tables().any(is_inside) {
                self.tree.drop_range(keys.clone())?;
            }
            for row in self.tree.range(keys.clone(), self.seqnos.get(), None) {
                let (_, pending_bytes) = self.tree.remove(row.key()?, self.seqnos.next());
                if pending_bytes > PENDING_DELETE_BYTES {
                    self.tree.flush_active_memtable(oldest)?;
                }
            }
        }
        self.tree.flush_active_memtable(oldest)
    }

    fn path(&self) -> String {
        self.tree.tree_config().path.display().to_string()
    }
}

impl EngineFiles for LsmFiles {
    /// One table at a time, newest first, so that a pass ends however many are added.
    fn scrub(&self, resume: Option<&[u8]>) -> Result<Scrubbed> {
        let version = {
            let _no_writes = locked(&self.views);
            listed_tables(&self.tree.tree_config().path)?;
            // It keeps its files from being deleted.
            self.tree.current_version()
        };
        let is_left =
            |table: &TableFile| resume.is_none_or(|last| &table.id.to_be_bytes()[..] < last);
        let next =
            version.iter_tables().map(TableFile::of).filter(is_left).max_by_key(|table| table.id);
        let Some(table) = next else { return Ok(Scrubbed { bytes: 0, resume: None }) };
        Ok(Scrubbed { bytes: table.check_whole()?, resume: Some(table.id.to_be_bytes().into()) })
    }
}

impl Lsm {
    fn tables(&self) -> impl Iterator<Item = TableFile> {
        self.runs.iter().flatten().map(TableFile::of)
    }

    fn cannot_read(&self, cause: lsm_tree::Error) -> anyhow::Error {
        blame(self.tables(), cause, cannot_read(self.files.path()))
    }
}

impl Engine for Lsm {
    fn applied(&self) -> u64 {
        self.applied
    }

    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let value =
            self.files.tree.get(key, *self.seqno).map_err(|cause| self.cannot_read(cause))?;
        Ok(value.map(|value| Bytes::copy_from_slice(&value)))
    }

    /// The tree's own scan hides the deletions that it steps over, and so their cost.
    fn scan(&self, keys: Range<&[u8]>) -> Result<EntryIter<'_>> {
        let runs = self.runs.iter().map(|run| {
            let first = run.partition_point(|table| **table.metadata.key_range.max() < *keys.start);
            let count =
                run[first..].partition_point(|table| **table.metadata.key_range.min() < *keys.end);
            let keys = UserKey::from(keys.start)..UserKey::from(keys.end);
            run[first..][..count].iter().flat_map(move |table| table.range(keys.clone()))
        });
        Ok(Box::new(MvccStream::new(Merger::new(runs.collect())).map(|entry| {
            let entry = entry.map_err(|cause| self.cannot_read(cause))?;
            let value = (!entry.is_tombstone()).then(|| Bytes::copy_from_slice(&entry.value));
            Ok((Bytes::copy_from_slice(&entry.key.user_key), value))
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
        let mut views = locked(&self.files.views);
        views.retain(|view| view.strong_count() > 0);
        let oldest = views.iter().find_map(Weak::upgrade).map_or(0, |seqno| *seqno);
        let written = self.files.write(changes, dropped, applied, oldest);
        written.map_err(|cause| blame(self.tables(), cause, cannot_write(self.files.path())))?;
        view(&self.files, &mut views)
    }
}
