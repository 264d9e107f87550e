//! The real disk.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions, TryLockError};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, Weak};

use anyhow::{Context, Result, bail, ensure};

use super::{Disk, ENGINES_PREFIX, File, engines_name};
use crate::store::disk_errors::{REJOIN, cannot_write};
use crate::store::engine::{EngineFiles, Engines, Opening};
use crate::store::locked;

pub struct Folder {
    path: PathBuf,
    cache_bytes: u64,
    /// Open and locked for as long as this process uses the folder.
    handle: fs::File,
    /// By generation.
    engine_files: Mutex<BTreeMap<u64, [Weak<dyn EngineFiles>; 2]>>,
}

impl Folder {
    pub fn create(path: &Path, cache_bytes: u64) -> Result<Self> {
        let path = std::path::absolute(path)?;
        let missing: Vec<&Path> = path.ancestors().take_while(|folder| !folder.exists()).collect();
        fs::create_dir_all(&path)
            .with_context(|| format!("cannot create the folder {}", path.display()))?;
        for parent in missing.into_iter().filter_map(Path::parent) {
            fs::File::open(parent)?.sync_all()?;
        }
        Self::existing(&path, cache_bytes)
    }

    pub fn existing(path: &Path, cache_bytes: u64) -> Result<Self> {
        let handle = fs::File::open(path)
            .with_context(|| format!("cannot open the folder {}", path.display()))?;
        match handle.try_lock() {
            Ok(()) => Ok(Self {
                path: path.to_owned(),
                cache_bytes,
                handle,
                engine_files: Mutex::default(),
            }),
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "{} is in use by another process: stop that one, or choose another folder",
                    path.display()
                )
            }
            Err(TryLockError::Error(cause)) => {
                Err(cause).with_context(|| format!("cannot lock {}", path.display()))
            }
        }
    }

    /// Free and total bytes of the file system.
    pub fn space(&self) -> io::Result<(u64, u64)> {
        let stats = rustix::fs::fstatvfs(&self.handle)?;
        Ok((stats.f_bavail * stats.f_frsize, stats.f_blocks * stats.f_frsize))
    }

    /// Returns the disk space that the engines hold and no longer use.
    pub fn give_back_space(&self) -> Result<()> {
        let (free_bytes, _) = self.space().context("cannot tell how full the disk is")?;
        self.engine_files()
            .iter()
            .filter_map(Weak::upgrade)
            .try_for_each(|files| files.give_back(free_bytes))
    }

    /// A file without a name, so that not even a crash leaves it behind.
    pub fn scratch_file(&self) -> Result<fs::File> {
        tempfile::tempfile_in(&self.path)
            .with_context(|| format!("cannot make a file in {}", self.path.display()))
    }

    fn engines(&self, opening: Opening, generation: u64) -> Result<Engines> {
        let path = self.engines_path(generation);
        let (engines, files) = Engines::open(&path, opening, generation, self.cache_bytes)?;
        locked(&self.engine_files).insert(generation, files);
        Ok(engines)
    }

    fn engines_path(&self, generation: u64) -> PathBuf {
        self.path.join(engines_name(generation))
    }
}

impl Disk for Folder {
    fn path(&self, name: &str) -> String {
        self.path.join(name).display().to_string()
    }

    fn names(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        fs::read(self.path.join(name))
    }

    fn stream(&self, name: &str) -> io::Result<Box<dyn io::Read>> {
        Ok(Box::new(fs::File::open(self.path.join(name))?))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::create(self.path.join(name))?))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(OpenOptions::new().write(true).open(self.path.join(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync_names(&self) -> io::Result<()> {
        self.handle.sync_all()
    }

    fn create_engines(&self, generation: u64) -> Result<Engines> {
        let path = self.engines_path(generation);
        let create = || -> Result<Engines> {
            fs::create_dir(&path)?;
            let engines = self.engines(Opening::New, generation)?;
            fs::File::open(&path)?.sync_all()?;
            self.sync_names()?;
            Ok(engines)
        };
        create().with_context(|| cannot_write(path.display()))
    }

    fn open_engines(&self, generation: u64) -> Result<Engines> {
        let path = self.engines_path(generation);
        ensure!(path.is_dir(), "{} is missing: {REJOIN}", path.display());
        self.engines(Opening::Existing, generation)
    }

    fn remove_engines(&self, unwanted: &dyn Fn(u64) -> bool) -> Result<()> {
        locked(&self.engine_files).retain(|&generation, _| !unwanted(generation));
        let names = self.names()?;
        let generations = names
            .iter()
            .filter_map(|name| u64::from_str_radix(name.strip_prefix(ENGINES_PREFIX)?, 16).ok());
        for path in
            generations.filter(|&generation| unwanted(generation)).map(|old| self.engines_path(old))
        {
            fs::remove_dir_all(&path)
                .with_context(|| format!("cannot remove {}", path.display()))?;
        }
        Ok(())
    }

    fn engine_files(&self) -> Vec<Weak<dyn EngineFiles>> {
        locked(&self.engine_files).values().flatten().cloned().collect()
    }
}

/// Frees the disk under a part of a file. Where the system cannot, the space just stays in use.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub fn punch_hole(file: &fs::File, span: Range<u64>) {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{FallocateFlags, fallocate};
        let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        fallocate(file, mode, span.start, span.end - span.start).ok();
    }
}

impl File for fs::File {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }
}
