//! Checks of the files that lsm-tree trusts.
//!
//! `current` names a version file and holds its checksum, and that lists the table files with
//! theirs. lsm-tree writes all these but compares none. It does check each block that it reads.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytes::Buf;
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use crate::store::disk_errors::{REJOIN, cannot_read};

const TRAILER_BYTES: usize = 38;
/// A table's list of sections is some hundred bytes.
const MOST_CONTENTS_BYTES: u64 = 64 << 10;

pub struct TableFile {
    pub id: u64,
    path: PathBuf,
    checksum: u128,
}

/// Checks `current` and its version file, and gives the tables that they list.
pub fn listed_tables(folder: &Path) -> Result<Vec<TableFile>> {
    let pointer = folder.join("current");
    let read = || -> Result<_> {
        let current = fs::read(&pointer)?;
        let mut current = &current[..];
        let path = folder.join(format!("v{}", current.try_get_u64_le()?));
        let version = fs::read(&path).with_context(|| format!("it names {}", path.display()))?;
        let is_sound = xxh3_128(&version) == current.try_get_u128_le()?;
        ensure!(is_sound, "it or {} is damaged", path.display());
        parse_tables(folder, &version)
    };
    read().with_context(|| cannot_read(pointer.display()))
}

fn parse_tables(folder: &Path, version: &[u8]) -> Result<Vec<TableFile>> {
    let archive = sfa::Reader::from_reader(&mut std::io::Cursor::new(version))?;
    let section = archive.toc().section(b"tables").map(|section| section.pos() as usize);
    let mut list = section.and_then(|start| version.get(start..)).context("it lists no tables")?;
    let mut tables = Vec::new();
    for _level in 0..list.try_get_u8()? {
        for _run in 0..list.try_get_u8()? {
            for _table in 0..list.try_get_u32_le()? {
                let (id, _checksum_kind) = (list.try_get_u64_le()?, list.try_get_u8()?);
                let (checksum, _seqno) = (list.try_get_u128_le()?, list.try_get_u64_le()?);
                let path = folder.join("tables").join(id.to_string());
                tables.push(TableFile { id, path, checksum });
            }
        }
    }
    Ok(tables)
}

impl TableFile {
    pub fn of(table: &lsm_tree::Table) -> Self {
        let checksum = table.checksum().into_u128();
        Self { id: table.id(), path: table.path.to_path_buf(), checksum }
    }

    /// lsm-tree allocates what the list of sections asks for before it compares the list's checksum.
    pub fn check_contents(&self) -> Result<()> {
        let check = || -> Result<bool> {
            let mut file = File::open(&self.path)?;
            let start = file.metadata()?.len().saturating_sub(MOST_CONTENTS_BYTES);
            let mut end = Vec::new();
            file.seek(SeekFrom::Start(start))?;
            file.read_to_end(&mut end)?;
            let Some((end, trailer)) = end.split_last_chunk::<TRAILER_BYTES>() else {
                return Ok(false);
            };
            let mut trailer = &trailer[6..];
            let (checksum, position) = (trailer.get_u128_le(), trailer.get_u64_le());
            let contents = position.checked_sub(start).and_then(|at| end.get(at as usize..));
            Ok(contents.is_some_and(|contents| xxh3_128(contents) == checksum))
        };
        self.judge(check())
    }

    /// Gives the file's length.
    pub fn check_whole(&self) -> Result<u64> {
        let (mut hash, mut chunk, mut bytes) = (Xxh3::new(), vec![0; 64 << 10], 0);
        let mut check = || -> Result<bool> {
            let mut file = File::open(&self.path)?;
            while let read @ 1.. = file.read(&mut chunk)? {
                hash.update(&chunk[..read]);
                bytes += read as u64;
            }
            Ok(hash.digest128() == self.checksum)
        };
        self.judge(check()).map(|()| bytes)
    }

    fn judge(&self, is_sound: Result<bool>) -> Result<()> {
        let path = self.path.display();
        ensure!(is_sound.with_context(|| cannot_read(&path))?, "{path} is damaged: {REJOIN}");
        Ok(())
    }
}

/// lsm-tree's errors name no file, so look for the one that is at fault. If none is, the error
/// gets the words `otherwise`.
pub fn blame(
    tables: impl IntoIterator<Item = TableFile>,
    cause: lsm_tree::Error,
    otherwise: String,
) -> anyhow::Error {
    // A full disk is no reason to read them all.
    let is_full =
        matches!(&cause, lsm_tree::Error::Io(io) if io.kind() == std::io::ErrorKind::StorageFull);
    let mut suspects = tables.into_iter().filter(|_| !is_full);
    let damage = suspects.find_map(|table| table.check_whole().err());
    damage.unwrap_or_else(|| anyhow::Error::new(cause).context(otherwise))
}
