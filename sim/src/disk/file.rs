//! A file whose written and synced bytes are kept apart.

use std::collections::BTreeSet;
use std::io;
use std::mem;
use std::sync::{Arc, Mutex, MutexGuard};

use xashard::store::disk::{File, SECTOR_BYTES};

use super::fuse::{Fault, Fuse, Wire};

#[derive(Default)]
struct Sectors {
    visible: Vec<u8>,
    durable: Vec<u8>,
    dirty: BTreeSet<usize>,
}

impl Sectors {
    fn write(&mut self, offset: usize, bytes: &[u8]) {
        overwrite(&mut self.visible, offset, bytes);
        self.dirty.extend(offset / SECTOR_BYTES..(offset + bytes.len()).div_ceil(SECTOR_BYTES));
    }

    /// The dirty sectors that are not `kept` are never written, as on Linux after a failed fsync.
    fn write_back(&mut self, kept: impl Fn() -> bool) {
        for sector in mem::take(&mut self.dirty).into_iter().filter(|_| kept()) {
            let start = sector * SECTOR_BYTES;
            let end = self.visible.len().min(start + SECTOR_BYTES);
            overwrite(&mut self.durable, start, &self.visible[start..end]);
        }
    }
}

fn overwrite(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    let end = offset + bytes.len();
    file.extend_from_slice(&vec![0; end.saturating_sub(file.len())]);
    file[offset..end].copy_from_slice(bytes);
}

#[derive(Clone)]
pub struct FakeFile {
    sectors: Arc<Mutex<Sectors>>,
    fuse: Fuse,
}

impl FakeFile {
    pub fn new(fuse: Fuse) -> Self {
        Self { sectors: Arc::default(), fuse }
    }

    fn sectors(&self) -> MutexGuard<'_, Sectors> {
        self.sectors.lock().expect("one thread uses it")
    }

    pub fn contents(&self) -> Vec<u8> {
        self.sectors().visible.clone()
    }

    pub fn lose_power(&self) {
        let mut sectors = self.sectors();
        sectors.write_back(fastrand::bool);
        sectors.visible = sectors.durable.clone();
    }
}

impl File for FakeFile {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (offset, passed) = (offset as usize, self.fuse.pass());
        let length = match passed {
            Ok(()) => bytes.len(),
            // An interrupted write ends at a sector's edge.
            Err(_) => {
                let end = offset + fastrand::usize(..=bytes.len());
                (end - end % SECTOR_BYTES).saturating_sub(offset)
            }
        };
        if length > 0 {
            self.sectors().write(offset, &bytes[..length]);
        }
        passed
    }

    fn sync(&mut self) -> io::Result<()> {
        self.fuse.pass().inspect_err(|_| {
            if matches!(*self.fuse.wire(), Wire::Struck(Fault::IoError)) {
                self.sectors().write_back(fastrand::bool);
            }
        })?;
        self.sectors().write_back(|| true);
        self.fuse.pass()
    }
}
