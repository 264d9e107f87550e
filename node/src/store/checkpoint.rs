//! The file that ties a folder together. Replacing it is the one atomic step of a checkpoint or a clone.

use anyhow::{Context, Result};

use crate::format::{CHECKPOINT, Checkpoint, History, Ledger, read_record, write_record};
use crate::store::binlog::segment;
use crate::store::disk;
use crate::store::disk::Disk;
use crate::store::disk_errors::cannot_read;
use crate::store::engine::Engines;

pub const FILE_NAME: &str = "checkpoint";

impl Checkpoint {
    /// `engines` must hold every write up to `ledger.applied`.
    pub fn new(shard: String, history: History, ledger: Ledger, engines: &Engines) -> Self {
        Self {
            shard,
            history,
            generation: engines.generation,
            engines_applied: engines.applied(),
            ledger,
        }
    }

    pub fn read(disk: &dyn Disk) -> Result<Self> {
        let read = || {
            let mut input = disk.stream(FILE_NAME)?;
            CHECKPOINT.read_preamble(&mut input)?;
            read_record(&mut input)
        };
        read().with_context(|| cannot_read(disk.path(FILE_NAME)))
    }

    /// Puts it in place, then purges the segments that it no longer lists.
    pub fn write(&self, disk: &dyn Disk) -> Result<()> {
        let mut file = CHECKPOINT.preamble();
        write_record(&mut file, self)?;
        disk::replace(disk, FILE_NAME, &file, 0)?;
        segment::remove(disk, |number| number < self.history.segments[0].number)
    }
}
