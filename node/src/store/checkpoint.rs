//! The file that ties a folder together. Replacing it is the one atomic step of a checkpoint or a clone.

use std::io::{self, Read, Write};

use anyhow::{Result, ensure};

use crate::format::{
    CHECKPOINT, Checkpoint, History, Ledger, Level, TooNew, check_record, read_record, write_record,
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
            level: ledger.level(),
            shard,
            history,
            generation: engines.generation,
            engines_applied: engines.applied(),
            ledger,
        }
    }

    pub fn read(disk: &dyn Disk) -> Result<Self> {
        with_record(disk, |mut input, level| {
            let checkpoint = Self { level, ..read_record(&mut input)? };
            ensure!(checkpoint.ledger.level() <= level, "its preamble names too low a level");
            Ok(checkpoint)
        })
    }

    /// Checks the file without holding it. Gives the bytes checked.
    pub fn check(disk: &dyn Disk) -> Result<u64> {
        let mut bytes = 0;
        with_record(disk, |mut input, _| {
            check_record(&mut input, |piece| bytes += piece.len() as u64)
        })?;
        Ok(bytes)
    }

    /// Puts it in place, then purges the segments that it no longer lists.
    pub fn write(&self, disk: &dyn Disk) -> Result<()> {
        disk::replace(disk, FILE_NAME, |output| {
            output.write_all(&CHECKPOINT.preamble_at(self.level))?;
            write_record(output, self)
        })?;
        segment::remove(disk, |number| number < self.history.segments[0].number)
    }
}

/// Changes nothing else of the checkpoint, so it takes little time. None may be running.
pub fn set_folder_level(disk: &dyn Disk, level: Level) -> Result<()> {
    let mut record = with_record(disk, |input, _| Ok(input))?;
    disk::replace(disk, FILE_NAME, |output| {
        output.write_all(&CHECKPOINT.preamble_at(level))?;
        io::copy(&mut record, output).map(drop)
    })
}

fn with_record<T>(
    disk: &dyn Disk,
    read: impl FnOnce(Box<dyn Read>, Level) -> Result<T>,
) -> Result<T> {
    let read = || {
        let mut input = disk.stream(FILE_NAME)?;
        let level = CHECKPOINT.read_preamble(&mut input)?;
        read(input, level)
    };
    read().map_err(|cause| match (disk.path(FILE_NAME), cause.is::<TooNew>()) {
        (path, true) => cause.context(format!("cannot open {path}, and nothing was changed")),
        (path, false) => cause.context(cannot_read(path)),
    })
}
