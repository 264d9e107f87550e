//! A replica's folder, as much of it as a simulator must imitate.
//!
//! Written bytes are durable after [`File::sync`], and created, renamed or removed names after
//! [`Disk::sync_names`]. Until then a power loss keeps any subset of them, sector by sector.

mod folder;

use std::io::{self, BufWriter, Write};
use std::sync::Weak;

use anyhow::{Context, Result};
pub use folder::{Folder, punch_hole};

use crate::store::disk_errors::cannot_write;
use crate::store::engine::{EngineFiles, Engines};

pub const SECTOR_BYTES: usize = 512;
/// Small writes keep the kernel from caching a file in large units, which each later fsync would pay for.
pub const WRITE_BYTES: usize = 16 << 10;
const ENGINES_PREFIX: &str = "engines.";

pub trait Disk: Send + Sync {
    /// How to name a file to a person.
    fn path(&self, name: &str) -> String;
    fn names(&self) -> io::Result<Vec<String>>;
    fn read(&self, name: &str) -> io::Result<Vec<u8>>;
    /// As `read`, for a file that need not fit in memory.
    fn stream(&self, name: &str) -> io::Result<Box<dyn io::Read>> {
        Ok(Box::new(io::Cursor::new(self.read(name)?)))
    }
    /// Makes an empty file, in place of any of that name.
    fn create(&self, name: &str) -> io::Result<Box<dyn File>>;
    fn open(&self, name: &str) -> io::Result<Box<dyn File>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync_names(&self) -> io::Result<()>;

    /// A generation is one set of engine files. A clone fills a new one beside the one in use.
    fn create_engines(&self, generation: u64) -> Result<Engines>;
    fn open_engines(&self, generation: u64) -> Result<Engines>;
    fn remove_engines(&self, unwanted: &dyn Fn(u64) -> bool) -> Result<()>;
    /// Those of the engines that were opened and not removed since.
    fn engine_files(&self) -> Vec<Weak<dyn EngineFiles>> {
        Vec::new()
    }
}

pub trait File: Send {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
}

/// The folder of one generation of engines.
pub fn engines_name(generation: u64) -> String {
    format!("{ENGINES_PREFIX}{generation:016x}")
}

/// Puts a whole file in place, or none.
pub fn replace(
    disk: &dyn Disk,
    name: &str,
    fill: impl FnOnce(&mut BufWriter<Draft>) -> io::Result<()>,
) -> Result<()> {
    let draft = format!("{}.draft", name.split('.').next().unwrap_or(name));
    let write = || {
        let file = Draft { file: disk.create(&draft)?, length: 0 };
        let mut output = BufWriter::with_capacity(WRITE_BYTES, file);
        let filled = fill(&mut output).and_then(|()| output.flush());
        // Dropping the buffer would try a failed write again.
        let (Draft { mut file, .. }, _) = output.into_parts();
        filled?;
        file.sync()?;
        disk.rename(&draft, name)?;
        disk.sync_names()
    };
    write().with_context(|| cannot_write(disk.path(name)))
}

/// A new file, written from its start.
pub struct Draft {
    file: Box<dyn File>,
    length: u64,
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write_at(self.length, bytes)?;
        self.length += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
