//! The file that ties a folder together. Replacing it is the one atomic step of a checkpoint or a clone.

use std::io::{Read, Write};

use anyhow::{Context, Result};

use crate::format::{
    CHECKPOINT, Checkpoint, History, Ledger, check_record, read_record, write_record,
};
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
        with_record(disk, read_record)
    }

    /// Checks the file without holding it. Gives the bytes checked.
    pub fn check(disk: &dyn Disk) -> Result<u64> {
        let mut bytes = 0;
        with_record(disk, |input| check_record(input, |piece| bytes += piece.len() as u64))?;
        Ok(bytes)
    }

    /// Puts it in place, then purges the segments that it no longer lists.
    pub fn write(&self, disk: &dyn Disk) -> Result<()> {
        disk::replace(disk, FILE_NAME, |output| {
            output.write_all(&CHECKPOINT.preamble())?;
            write_record(output, self)
        })?;
        segment::remove(disk, |number| number < self.history.segments[0].number)
    }
}

fn with_record<T>(
    disk: &dyn Disk,
    read: impl FnOnce(&mut Box<dyn Read>) -> Result<T>,
) -> Result<T> {
    let read = || {
        let mut input = disk.stream(FILE_NAME)?;
        CHECKPOINT.read_preamble(&mut input)?;
        read(&mut input)
    };
    read().with_context(|| cannot_read(disk.path(FILE_NAME)))
}
