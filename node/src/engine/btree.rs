//! The `btree` engine, on redb.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::{Change, Engine, MARK_KEY, RowIter, decode_mark, encode_mark};
use crate::remedy::{REJOIN, cannot_read, cannot_write};

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");

struct Btree {
    rows: ReadOnlyTable<&'static [u8], &'static [u8]>,
    applied: u64,
    file: Arc<BtreeFile>,
}

struct BtreeFile {
    database: Database,
    path: PathBuf,
}

pub fn open(path: &Path, cache_bytes: u64) -> Result<Arc<dyn Engine>> {
    let is_new = !path.exists();
    let database = Database::builder().set_cache_size(cache_bytes as usize).create(path)?;
    let file = Arc::new(BtreeFile { database, path: path.to_owned() });
    if is_new {
        file.write(&[], &[], 0)?;
    }
    view(file)
}

fn view(file: Arc<BtreeFile>) -> Result<Arc<dyn Engine>> {
    let mut view = Btree { rows: file.database.begin_read()?.open_table(ROWS)?, applied: 0, file };
    view.applied = decode_mark(view.get(MARK_KEY)?)?;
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
        let mut transaction = self.database.begin_write()?;
        // Without this, opening after a crash reads the whole file.
        transaction.set_quick_repair(true);
        let mut rows = transaction.open_table(ROWS)?;
        let mark = encode_mark(applied);
        let mut stored = Vec::new();
        for &(key, value) in changes.iter().chain(&[(MARK_KEY, Some(&mark[..]))]) {
            if let Some(value) = value {
                stored.clear();
                stored.extend_from_slice(value);
                stored.extend(checksum(key, value));
                rows.insert(key, &stored[..])?;
            } else {
                rows.remove(key)?;
            }
        }
        for keys in dropped {
            rows.retain_in(&keys.start[..]..&keys.end[..], |_, _| false)?;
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
