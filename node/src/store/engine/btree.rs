//! The `btree` engine, on redb.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use redb::{
    Database, Durability, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition,
    WriteTransaction,
};

use super::{Change, Engine, RowIter};
use crate::format::EngineMark;
use crate::store::disk_errors::{REJOIN, cannot_read, cannot_write};

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
const PAGE_BYTES: u64 = 4096;
/// So many changed pages fit in the cache. A page that is evicted before its commit is written twice.
const STEP_ROWS: usize = 2_000;
/// So many steps are synced together. One large fsync at the end would hold up the binlog's.
const SYNC_STEPS: usize = 4;

struct Btree {
    rows: ReadOnlyTable<&'static [u8], &'static [u8]>,
    applied: u64,
    file_bytes: u64,
    file: Arc<BtreeFile>,
}

struct BtreeFile {
    database: Database,
    handle: File,
    path: PathBuf,
}

pub fn open(path: &Path, cache_bytes: u64) -> Result<Arc<dyn Engine>> {
    let is_new = !path.exists();
    let database = Database::builder().set_cache_size(cache_bytes as usize).create(path)?;
    let file = Arc::new(BtreeFile { database, handle: File::open(path)?, path: path.to_owned() });
    if is_new {
        file.write(&[], &[], 0)?;
    }
    view(file)
}

fn view(file: Arc<BtreeFile>) -> Result<Arc<dyn Engine>> {
    let rows = file.database.begin_read()?.open_table(ROWS)?;
    // Not its length: redb grows the file by holes.
    let file_bytes = file.handle.metadata()?.blocks() * 512;
    let mut view = Btree { rows, applied: 0, file_bytes, file };
    view.applied = EngineMark::decode(view.get(EngineMark::KEY)?.as_deref())?.applied;
    Ok(Arc::new(view))
}

/// redb checks its pages only when it repairs, so each value carries a checksum of its row.
fn checksum(key: &[u8], value: &[u8]) -> [u8; 4] {
    (xxhash_rust::xxh3::xxh3_64_with_seed(value, xxhash_rust::xxh3::xxh3_64(key)) as u32)
        .to_le_bytes()
}

impl BtreeFile {
    fn write(
        &self,
        changes: &[Change<'_>],
        dropped: &[Range<Vec<u8>>],
        applied: u64,
    ) -> Result<()> {
        // Only a durable commit frees the pages that the last write replaced, for this one to use.
        self.begin_durable()?.commit()?;
        // Before the rows, so that recovery replays all the steps if redb ever keeps only some.
        self.step(&[(EngineMark::KEY, Some(&EngineMark { applied }.encode()))])?;
        for (number, step) in (1..).zip(changes.chunks(STEP_ROWS)) {
            self.step(step)?;
            if number % SYNC_STEPS == 0 {
                self.handle.sync_data()?;
            }
        }
        let transaction = self.begin_durable()?;
        for keys in dropped {
            transaction
                .open_table(ROWS)?
                .retain_in(&keys.start[..]..&keys.end[..], |_, _| false)?;
        }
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

    fn checked(&self, key: &[u8], stored: &[u8]) -> Result<Bytes> {
        let row = stored.split_last_chunk().filter(|(value, sum)| **sum == checksum(key, value));
        let (value, _) =
            row.with_context(|| format!("a row in {} is damaged: {REJOIN}", self.path.display()))?;
        Ok(Bytes::copy_from_slice(value))
    }
}

impl Engine for Btree {
    fn applied(&self) -> u64 {
        self.applied
    }

    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let stored = self.rows.get(key).with_context(|| cannot_read(self.file.path.display()))?;
        stored.map(|stored| self.file.checked(key, stored.value())).transpose()
    }

    fn scan(&self, keys: Range<&[u8]>) -> Result<RowIter<'_>> {
        Ok(Box::new(
            self.rows.range(keys).with_context(|| cannot_read(self.file.path.display()))?.map(
                |row| {
                    let (key, stored) =
                        row.with_context(|| cannot_read(self.file.path.display()))?;
                    Ok((
                        Bytes::copy_from_slice(key.value()),
                        self.file.checked(key.value(), stored.value())?,
                    ))
                },
            ),
        ))
    }

    fn copy_bytes(&self, rows: usize) -> u64 {
        self.file_bytes.min(rows as u64 * PAGE_BYTES)
    }

    fn write(
        &self,
        changes: &[Change<'_>],
        dropped: &[Range<Vec<u8>>],
        applied: u64,
    ) -> Result<Arc<dyn Engine>> {
        self.file
            .write(changes, dropped, applied)
            .with_context(|| cannot_write(self.file.path.display()))?;
        view(self.file.clone())
    }
}
