//! The `btree` engine, on redb.

mod checked_file;
mod layout;
mod walk;

use std::mem;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

use anyhow::{Context, Result};
use bytes::Bytes;
use redb::{
    Database, Durability, ReadOnlyTable, ReadableDatabase, ReadableTable, Table, TableDefinition,
    WriteTransaction,
};

use self::checked_file::{Backend, CheckedFile};
use self::layout::{Link, PAGE_BYTES};
use self::walk::UsedPages;
use super::{Change, Engine, EngineFiles, EntryIter, Opened, Opening, Scrubbed};
use crate::format::EngineMark;
use crate::store::disk_errors::{REJOIN, cannot_read, cannot_write};
use crate::store::locked;

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
/// So many changed pages fit in the cache. A page that is evicted before its commit is written twice.
const STEP_ROWS: usize = 2_000;
/// So many steps are synced together. One large fsync at the end would hold up the binlog's.
const SYNC_STEPS: usize = 4;
/// A write may have to wait for so much to be scrubbed, or to be given back.
const UPKEEP_STEP_BYTES: u64 = 1 << 20;
/// So much unused space is not worth giving back.
const SLACK_BYTES: u64 = 4 << 20;
/// A write removes so much of the dropped tables. All at once would hold up the next checkpoint,
/// and with it new events.
const SWEEP_BYTES: usize = 16 << 20;
/// Removing a row takes about as long as removing so many more bytes.
const SWEPT_ROW_BYTES: usize = 64;

struct Btree {
    rows: ReadOnlyTable<&'static [u8], &'static [u8]>,
    applied: u64,
    /// What is left of the dropped tables.
    dropped: Vec<Range<Vec<u8>>>,
    /// Keeps the view's pages from being given back.
    _root: Arc<Option<Link>>,
    file: Arc<BtreeFile>,
}

struct BtreeFile {
    database: Database,
    checked: Arc<CheckedFile>,
    /// Held while the file is written to or walked.
    views: Mutex<Views>,
    write_waits: AtomicBool,
    /// The rows take no more than this. Each write raises it, until they are measured again.
    most_used_bytes: AtomicU64,
}

#[derive(Default)]
struct Views {
    roots: Vec<Weak<Option<Link>>>,
    /// The commit, the count of views and whether the disk was short, when space was last given back.
    given_back_at: Option<(u64, usize, bool)>,
}

pub fn open(path: &Path, opening: Opening, cache_bytes: u64) -> Result<Opened> {
    let open = |checked: CheckedFile| -> Result<Opened> {
        let checked = Arc::new(checked);
        let database = Database::builder()
            .set_cache_size(cache_bytes as usize)
            .create_with_backend(Backend(checked.clone()))?;
        let (views, write_waits, most_used_bytes) =
            (Mutex::default(), false.into(), checked.disk_bytes()?.into());
        let file = Arc::new(BtreeFile { database, checked, views, write_waits, most_used_bytes });
        if opening == Opening::New {
            file.write(&[], &mut vec![], 0)?;
        }
        let view = view(&file, &mut locked(&file.views), vec![])?;
        Ok((view, Arc::downgrade(&file) as Weak<dyn EngineFiles>))
    };
    match opening {
        Opening::New => open(CheckedFile::create(path)?),
        Opening::Existing => {
            CheckedFile::open(path).and_then(open).with_context(|| cannot_read(path.display()))
        }
    }
}

fn view(
    file: &Arc<BtreeFile>,
    views: &mut Views,
    dropped: Vec<Range<Vec<u8>>>,
) -> Result<Arc<dyn Engine>> {
    let rows = file.database.begin_read()?.open_table(ROWS)?;
    let root = Arc::new(file.checked.commit().rows);
    views.roots.retain(|root| root.strong_count() > 0);
    views.roots.push(Arc::downgrade(&root));
    let most_used_bytes = file.most_used_bytes.load(Relaxed) + file.checked.take_written_bytes();
    file.most_used_bytes.store(most_used_bytes.min(file.checked.disk_bytes()?), Relaxed);
    let mut view = Btree { rows, applied: 0, dropped, _root: root, file: file.clone() };
    view.applied = EngineMark::decode(view.get(EngineMark::KEY)?.as_deref())?.applied;
    Ok(Arc::new(view))
}

/// Each value ends with a checksum of its row. It also guards the row while redb caches it.
fn checksum(key: &[u8], value: &[u8]) -> [u8; 4] {
    (xxhash_rust::xxh3::xxh3_64_with_seed(value, xxhash_rust::xxh3::xxh3_64(key)) as u32)
        .to_le_bytes()
}

/// Removes the first rows of `dropped`, and leaves the rest of the ranges in it.
fn sweep(rows: &mut Table<&[u8], &[u8]>, dropped: &mut Vec<Range<Vec<u8>>>) -> Result<()> {
    let mut bytes = 0;
    while bytes < SWEEP_BYTES
        && let Some(mut keys) = dropped.pop()
    {
        for row in rows.range(&keys.start[..]..&keys.end[..])? {
            let (key, value) = row?;
            if bytes >= SWEEP_BYTES {
                dropped.push(key.value().to_vec()..mem::replace(&mut keys.end, key.value().into()));
                break;
            }
            bytes += SWEPT_ROW_BYTES + key.value().len() + value.value().len();
        }
        rows.retain_in(&keys.start[..]..&keys.end[..], |_, _| false)?;
    }
    Ok(())
}

impl BtreeFile {
    fn write(
        &self,
        changes: &[Change<'_>],
        dropped: &mut Vec<Range<Vec<u8>>>,
        applied: u64,
    ) -> Result<()> {
        // Only a durable commit frees the pages that the last write replaced, for this one to use.
        self.begin_durable()?.commit()?;
        // Before the rows, so that recovery replays all the steps if redb ever keeps only some.
        self.step(&[(EngineMark::KEY, Some(&EngineMark { applied }.encode()))])?;
        for (number, step) in (1..).zip(changes.chunks(STEP_ROWS)) {
            self.step(step)?;
            if number % SYNC_STEPS == 0 {
                self.checked.sync()?;
            }
        }
        let transaction = self.begin_durable()?;
        sweep(&mut transaction.open_table(ROWS)?, dropped)?;
        Ok(transaction.commit()?)
    }

    fn begin_durable(&self) -> Result<WriteTransaction> {
        let mut transaction = self.database.begin_write()?;
        // Without this, opening after a crash reads the whole file.
        transaction.set_quick_repair(true);
        Ok(transaction)
    }

    /// A crash undoes it, until the next durable commit.
    fn step(&self, changes: &[Change<'_>]) -> Result<()> {
        let mut transaction = self.database.begin_write()?;
        transaction.set_durability(Durability::None)?;
        let mut rows = transaction.open_table(ROWS)?;
        let mut stored = Vec::new();
        for &(key, value) in changes {
            if let Some(value) = value {
                stored.clear();
                stored.extend_from_slice(value);
                stored.extend(checksum(key, value));
                rows.insert(key, &stored[..])?;
            } else {
                rows.remove(key)?;
            }
        }
        drop(rows);
        Ok(transaction.commit()?)
    }

    fn value(&self, key: &[u8], stored: &[u8]) -> Result<Bytes> {
        let row = stored.split_last_chunk().filter(|(value, sum)| **sum == checksum(key, value));
        let (value, _) = row.with_context(|| {
            format!("a row in {} is damaged: {REJOIN}", self.checked.path.display())
        })?;
        Ok(Bytes::copy_from_slice(value))
    }
}

impl EngineFiles for BtreeFile {
    fn scrub(&self, resume: Option<&[u8]>) -> Result<Scrubbed> {
        let _no_writes = locked(&self.views);
        let (file, commit) = (&*self.checked, self.checked.commit());
        if resume.is_none() {
            file.check_header()?;
            commit.system.map_or(Ok(()), |system| walk::check(file, system))?;
        }
        let rows = commit.rows.with_context(|| cannot_read(file.path.display()))?;
        walk::check_some(file, rows, resume.unwrap_or_default(), UPKEEP_STEP_BYTES)
    }

    /// redb only ever cuts off the end of its file, which one page in use prevents. So this
    /// punches holes instead.
    fn give_back(&self, free_bytes: u64) -> Result<()> {
        // A write is under way, and is about to change what is unused.
        let Ok(mut views) = self.views.try_lock() else { return Ok(()) };
        let (file, commit) = (&*self.checked, self.checked.commit());
        let disk_bytes = file.disk_bytes().with_context(|| cannot_read(file.path.display()))?;
        let is_short = free_bytes < 2 * disk_bytes;
        let roots: Vec<_> = views.roots.iter().filter_map(Weak::upgrade).collect();
        let now = Some((commit.number, roots.len(), is_short));
        if views.given_back_at == now {
            return Ok(());
        }
        // Once true it stays so, since the write waits for us.
        let gives_way = || self.write_waits.load(Relaxed) && free_bytes > disk_bytes;
        let mut used = UsedPages::new(file.length()?);
        for root in [commit.rows, commit.system].into_iter().flatten() {
            used.add(file, root, &gives_way)?;
        }
        let newest_bytes = used.bytes;
        for root in roots.iter().filter_map(|root| **root) {
            used.add(file, root, &gives_way)?;
        }
        if gives_way() {
            return Ok(());
        }
        self.most_used_bytes.store(newest_bytes, Relaxed);
        // Scattered writes use a second copy of the rows over and over.
        let kept_bytes = if is_short { 0 } else { newest_bytes + newest_bytes / 4 };
        if disk_bytes > used.bytes + kept_bytes + SLACK_BYTES {
            used.unused(UPKEEP_STEP_BYTES)
                .take_while(|_| !gives_way())
                .for_each(|span| file.punch_hole(span));
        }
        views.given_back_at = now;
        Ok(())
    }
}

impl Btree {
    fn cannot_read(&self) -> String {
        cannot_read(self.file.checked.path.display())
    }
}

impl Engine for Btree {
    fn applied(&self) -> u64 {
        self.applied
    }

    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let stored = self.rows.get(key).with_context(|| self.cannot_read())?;
        stored.map(|stored| self.file.value(key, stored.value())).transpose()
    }

    fn scan(&self, keys: Range<&[u8]>) -> Result<EntryIter<'_>> {
        let rows = self.rows.range(keys).with_context(|| self.cannot_read())?;
        Ok(Box::new(rows.map(|row| {
            let (key, stored) = row.with_context(|| self.cannot_read())?;
            let value = self.file.value(key.value(), stored.value())?;
            Ok((Bytes::copy_from_slice(key.value()), Some(value)))
        })))
    }

    fn copy_bytes(&self, rows: usize) -> u64 {
        self.file.most_used_bytes.load(Relaxed).min(rows as u64 * PAGE_BYTES)
    }

    fn write(
        &self,
        changes: &[Change<'_>],
        dropped: &[Range<Vec<u8>>],
        applied: u64,
    ) -> Result<Arc<dyn Engine>> {
        let file = &self.file;
        file.write_waits.store(true, Relaxed);
        let mut views = locked(&file.views);
        file.write_waits.store(false, Relaxed);
        let mut dropped = [&self.dropped, dropped].concat();
        let mut write = || {
            file.write(changes, &mut dropped, applied)?;
            // One unchecked bit picks between redb's last two commits. Recovery knows the older by
            // its mark, unless the marks are equal, as in the steps of a clone. So make both new.
            if applied == self.applied {
                file.begin_durable()?.commit()?;
            }
            anyhow::Ok(())
        };
        write().with_context(|| cannot_write(file.checked.path.display()))?;
        view(file, &mut views, dropped).with_context(|| self.cannot_read())
    }

    fn has_dropped_rows(&self) -> bool {
        !self.dropped.is_empty()
    }
}
