//! The file under redb, which hands it no page unchecked.
//!
//! redb stores a checksum for each page but reads them only when it repairs. It always reads a
//! parent before its child, though. So each page that passes teaches us its children's checksums,
//! from the header down, and opening reads no more than redb would.

use std::fs::{File, OpenOptions};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::{fmt, io};

use anyhow::{Context, Result, ensure};
use redb::{BackendError, StorageBackend};
use xxhash_rust::xxh3::xxh3_64;

use super::layout::{Commit, HEADER_BYTES, Header, Link, PAGE_BYTES, Page, Shape};
use crate::store::disk::punch_hole;
use crate::store::disk_errors::damaged_at;
use crate::store::locked;

#[derive(Clone, Copy)]
enum Expected {
    Nothing,
    /// It was there when the file was opened, and its parent has this checksum for it.
    Inherited(u32, Shape),
    /// This process wrote it, with this hash.
    Written(u32),
}

pub struct CheckedFile {
    pub path: PathBuf,
    handle: File,
    /// As last written.
    header: Mutex<Header>,
    /// By page.
    expected: Mutex<Vec<Expected>>,
    /// What was written since the header. No commit links to it, yet redb may need it.
    uncommitted: Mutex<Vec<Range<u64>>>,
    written_bytes: AtomicU64,
}

impl CheckedFile {
    pub fn create(path: &Path) -> io::Result<Self> {
        File::create_new(path)?;
        Self::unchecked(path)
    }

    pub fn open(path: &Path) -> Result<Self> {
        let file = Self::unchecked(path)?;
        let header = file.read_header()?;
        ensure!(header.fits(file.handle.metadata()?.len()), file.damage(0));
        let Commit { rows, system, .. } = header.in_force().with_context(|| file.damage(0))?;
        file.inherit(rows.into_iter().chain(system));
        *locked(&file.header) = header;
        Ok(file)
    }

    fn unchecked(path: &Path) -> io::Result<Self> {
        Ok(Self {
            path: path.to_owned(),
            handle: OpenOptions::new().read(true).write(true).open(path)?,
            header: Mutex::new(Header([0; HEADER_BYTES])),
            expected: Mutex::default(),
            uncommitted: Mutex::default(),
            written_bytes: AtomicU64::default(),
        })
    }

    pub fn commit(&self) -> Commit {
        locked(&self.header).in_force().expect("it was checked, or redb has just written it")
    }

    pub fn check_header(&self) -> Result<()> {
        ensure!(self.read_header()? == *locked(&self.header), self.damage(0));
        Ok(())
    }

    fn read_header(&self) -> Result<Header> {
        let mut header = Header([0; HEADER_BYTES]);
        self.handle.read_exact_at(&mut header.0, 0).with_context(|| self.damage(0))?;
        Ok(header)
    }

    /// Reads the page past redb and its cache.
    pub fn page<'a>(&self, link: Link, buffer: &'a mut Vec<u8>) -> Result<Page<'a>> {
        buffer.resize(link.bytes as usize, 0);
        self.handle.read_exact_at(buffer, link.offset).with_context(|| self.damage(link.offset))?;
        Page::checked(buffer, link.checksum, link.shape).with_context(|| self.damage(link.offset))
    }

    /// Not its length: the file has holes.
    pub fn disk_bytes(&self) -> io::Result<u64> {
        Ok(self.handle.metadata()?.blocks() * 512)
    }

    /// How much was written since the last call.
    pub fn take_written_bytes(&self) -> u64 {
        self.written_bytes.swap(0, Relaxed)
    }

    pub fn length(&self) -> io::Result<u64> {
        Ok(self.handle.metadata()?.len())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.handle.sync_data()
    }

    /// Gives pages that no commit in use links to back to the file system.
    pub fn punch_hole(&self, span: Range<u64>) {
        let uncommitted = locked(&self.uncommitted);
        if uncommitted.iter().all(|page| page.end <= span.start || span.end <= page.start) {
            punch_hole(&self.handle, span);
        }
    }

    fn inherit(&self, links: impl IntoIterator<Item = Link>) {
        let mut expected = locked(&self.expected);
        for link in links {
            if let unknown @ Expected::Nothing = entry(&mut expected, link.offset) {
                *unknown = Expected::Inherited(link.checksum, link.shape);
            }
        }
    }

    fn accepts(&self, offset: u64, page: &[u8]) -> bool {
        let expected = *entry(&mut locked(&self.expected), offset);
        match expected {
            Expected::Nothing => false,
            Expected::Written(hash) => xxh3_64(page) as u32 == hash,
            Expected::Inherited(checksum, shape) => Page::checked(page, checksum, shape)
                .map(|page| self.inherit(page.links()))
                .is_some(),
        }
    }

    fn damage(&self, offset: u64) -> String {
        damaged_at(self.path.display(), offset)
    }
}

fn entry(expected: &mut Vec<Expected>, offset: u64) -> &mut Expected {
    let page = (offset / PAGE_BYTES) as usize;
    expected.resize(expected.len().max(page + 1), Expected::Nothing);
    &mut expected[page]
}

pub struct Backend(pub Arc<CheckedFile>);

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.length()?)
    }

    fn read(&self, offset: u64, page: &mut [u8]) -> Result<(), BackendError> {
        self.0.handle.read_exact_at(page, offset)?;
        // redb reads the header only as it opens, when `open` has just checked it.
        if offset == 0 || self.0.accepts(offset, page) {
            return Ok(());
        }
        Err(io::Error::other(self.0.damage(offset)).into())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.0.handle.set_len(length)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, page: &[u8]) -> Result<(), BackendError> {
        let file = &self.0;
        if let (0, Some(header)) = (offset, page.first_chunk()) {
            *locked(&file.header) = Header(*header);
            *locked(&file.uncommitted) = Vec::new();
        } else {
            let hash = xxh3_64(page) as u32;
            *entry(&mut locked(&file.expected), offset) = Expected::Written(hash);
            locked(&file.uncommitted).push(offset..offset + page.len() as u64);
            file.written_bytes.fetch_add(page.len() as u64, Relaxed);
        }
        Ok(file.handle.write_all_at(page, offset)?)
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.path.fmt(formatter)
    }
}
