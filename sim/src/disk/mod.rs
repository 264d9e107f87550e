//! A replica's folder in memory, as unkind as the `Disk` trait allows.

mod engine;
mod file;
mod fuse;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::{io, mem};

use anyhow::{Context, Result};
pub use fuse::Fault;
use xashard::store::disk::{Disk, File};
use xashard::store::engine::Engines;

use self::engine::FakeEngine;
use self::file::FakeFile;
use self::fuse::{Fuse, Wire};

#[derive(Clone, Default)]
struct Names {
    files: BTreeMap<String, FakeFile>,
    generations: BTreeMap<u64, [FakeEngine; 2]>,
}

/// Atomic, whether or not the changes before it survive.
type NameChange = Box<dyn Fn(&mut Names) + Send>;

#[derive(Default)]
struct Directory {
    visible: Names,
    durable: Names,
    unsynced: Vec<NameChange>,
}

#[derive(Clone, Default)]
pub struct FakeDisk {
    directory: Arc<Mutex<Directory>>,
    fuse: Fuse,
}

impl FakeDisk {
    /// Lets so many crash points pass, and makes `fault` strike at the next.
    pub fn arm(&self, points: usize, fault: Fault) {
        *self.fuse.wire() = Wire::Armed(points, fault);
    }

    /// Whether a fault was still to strike.
    pub fn disarm(&self) -> bool {
        matches!(mem::take(&mut *self.fuse.wire()), Wire::Armed(..))
    }

    /// The fault that has struck since the last call. The disk then works again.
    pub(crate) fn take_strike(&self) -> Option<Fault> {
        let Wire::Struck(fault) = *self.fuse.wire() else { return None };
        self.disarm();
        Some(fault)
    }

    /// For the checks, which no fault may strike.
    pub fn inspect<T>(&self, look: impl FnOnce(&Self) -> T) -> T {
        let wire = mem::take(&mut *self.fuse.wire());
        let seen = look(self);
        *self.fuse.wire() = wire;
        seen
    }

    pub fn lose_power(&self) {
        let Directory { visible, durable, unsynced } = &mut *self.directory();
        unsynced.drain(..).filter(|_| fastrand::bool()).for_each(|change| change(durable));
        durable.files.values().for_each(FakeFile::lose_power);
        *visible = durable.clone();
    }

    fn directory(&self) -> MutexGuard<'_, Directory> {
        self.directory.lock().expect("one thread uses it")
    }

    fn change(&self, change: impl Fn(&mut Names) + Send + 'static) {
        let mut directory = self.directory();
        change(&mut directory.visible);
        directory.unsynced.push(Box::new(change));
    }

    fn file(&self, name: &str) -> io::Result<FakeFile> {
        self.fuse.pass()?;
        self.directory().visible.files.get(name).cloned().ok_or(io::ErrorKind::NotFound.into())
    }
}

impl Disk for FakeDisk {
    fn path(&self, name: &str) -> String {
        format!("/fake/{name}")
    }

    fn names(&self) -> io::Result<Vec<String>> {
        self.fuse.pass()?;
        Ok(self.directory().visible.files.keys().cloned().collect())
    }

    fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        Ok(self.file(name)?.contents())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.fuse.pass()?;
        let (name, file) = (name.to_owned(), FakeFile::new(self.fuse.clone()));
        let handle = Box::new(file.clone());
        self.change(move |names| drop(names.files.insert(name.clone(), file.clone())));
        Ok(handle)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(self.file(name)?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let (file, from, to) = (self.file(from)?, from.to_owned(), to.to_owned());
        self.change(move |names| {
            names.files.remove(&from);
            names.files.insert(to.clone(), file.clone());
        });
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let name = self.file(name).map(|_| name.to_owned())?;
        self.change(move |names| drop(names.files.remove(&name)));
        Ok(())
    }

    fn sync_names(&self) -> io::Result<()> {
        self.fuse.pass()?;
        let Directory { visible, durable, unsynced } = &mut *self.directory();
        unsynced.clear();
        *durable = visible.clone();
        self.fuse.pass()
    }

    fn create_engines(&self, generation: u64) -> Result<Engines> {
        self.fuse.pass()?;
        let engines = [(); 2].map(|()| FakeEngine::new(self.fuse.clone()));
        self.change(move |names| drop(names.generations.insert(generation, engines.clone())));
        self.sync_names()?;
        self.open_engines(generation)
    }

    fn open_engines(&self, generation: u64) -> Result<Engines> {
        self.fuse.pass()?;
        let engines = self.directory().visible.generations.get(&generation).cloned();
        let engines = engines.with_context(|| format!("generation {generation} is missing"))?;
        Ok(Engines { generation, views: engines.map(|engine| engine.newest()) })
    }

    fn remove_engines(&self, unwanted: &dyn Fn(u64) -> bool) -> Result<()> {
        let generations: Vec<u64> = self.directory().visible.generations.keys().copied().collect();
        for generation in generations.into_iter().filter(|&generation| unwanted(generation)) {
            self.fuse.pass()?;
            self.change(move |names| drop(names.generations.remove(&generation)));
        }
        Ok(())
    }
}
