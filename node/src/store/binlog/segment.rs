//! One file of the binlog: making it, and reading it back.

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::frame::{Frame, Header, Place};
use crate::format::{PREAMBLE_BYTES, SEGMENT};
use crate::store::disk;
use crate::store::disk::{Disk, SECTOR_BYTES};
use crate::store::disk_errors::{REJOIN, cannot_read, cannot_write};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub number: u64,
    /// Every event from this one on is in this segment or a later one.
    pub first_event: u64,
}

pub fn file_name(number: u64) -> String {
    format!("binlog.{number:08}")
}

/// The numbers of the segment files in the folder, in order.
pub fn numbers(disk: &dyn Disk) -> Result<Vec<u64>> {
    let names = disk.names().with_context(|| cannot_read(disk.path("")))?;
    let mut numbers: Vec<u64> =
        names.iter().filter_map(|name| name.strip_prefix("binlog.")?.parse().ok()).collect();
    numbers.sort_unstable();
    Ok(numbers)
}

pub fn remove(disk: &dyn Disk, unwanted: impl Fn(u64) -> bool) -> Result<()> {
    for name in numbers(disk)?.into_iter().filter(|&number| unwanted(number)).map(file_name) {
        disk.remove(&name).with_context(|| cannot_write(disk.path(&name)))?;
    }
    Ok(())
}

/// A segment that is encoded but not yet on disk.
pub struct NewSegment {
    pub segment: Segment,
    pub end: Place,
    bytes: Vec<u8>,
    size: u64,
}

impl NewSegment {
    pub fn new(member: u64, number: u64, header: Header) -> Self {
        let (segment, size) = (Segment { number, first_event: header.first_event }, header.size);
        let start = Place { member, segment: number, offset: PREAMBLE_BYTES };
        let bytes = [SEGMENT.preamble(), start.encode(&Frame::Header(header))].concat();
        Self { segment, end: Place { offset: bytes.len(), ..start }, bytes, size }
    }

    /// Pre-writes the whole file: an fsync is three times cheaper when the file does not grow.
    pub fn create(&self, disk: &dyn Disk) -> Result<()> {
        disk::replace(disk, &file_name(self.segment.number), &self.bytes, self.size)
    }
}

pub struct Reader {
    path: String,
    file: Vec<u8>,
    size: usize,
    last_frame: usize,
    /// Just past the last frame read.
    pub end: Place,
}

impl Reader {
    pub fn open(disk: &dyn Disk, member: u64, number: u64) -> Result<(Self, Header)> {
        let path = disk.path(&file_name(number));
        let file = disk.read(&file_name(number)).with_context(|| cannot_read(&path))?;
        SEGMENT.read_preamble(&mut &file[..]).with_context(|| cannot_read(&path))?;
        let end = Place { member, segment: number, offset: PREAMBLE_BYTES };
        let mut reader = Self { path, file, size: 0, last_frame: 0, end };
        let Some(Frame::Header(header)) = reader.next_frame()? else { bail!(reader.damage()) };
        reader.size = header.size as usize;
        Ok((reader, header))
    }

    /// `None` where the whole frames end; `check_end` tells why they do.
    pub fn next_frame(&mut self) -> Result<Option<Frame>> {
        let Some((payload, next)) = self.end.payload(&self.file) else { return Ok(None) };
        let frame = postcard::from_bytes(payload).with_context(|| self.damage())?;
        self.last_frame = std::mem::replace(&mut self.end.offset, next);
        Ok(Some(frame))
    }

    /// Fails if something that was synced is damaged. Gives the length of a torn tail, 0 for none.
    pub fn check_end(&self) -> Result<usize> {
        let written = written_bytes(&self.file[self.end.offset..]);
        // A later frame is begun only when this one is synced.
        let is_followed = (1..written).any(|skipped| {
            Place { offset: self.end.offset + skipped, ..self.end }.starts_frame(&self.file)
        });
        ensure!(self.end.is_unfinished(&self.file, self.size) && !is_followed, self.damage());
        Ok(written)
    }

    /// Blanks a torn tail, and makes what was read durable. The last frame is written again: after
    /// a failed fsync the kernel may show bytes that the disk never got, and will not send them by itself.
    pub fn settle(mut self, disk: &dyn Disk) -> Result<()> {
        let torn = self.end.offset..self.end.offset + self.check_end()?;
        self.file[torn.clone()].fill(0);
        let write = || {
            let mut file = disk.open(&file_name(self.end.segment))?;
            file.write_at(self.last_frame as u64, &self.file[self.last_frame..torn.end])?;
            file.sync()
        };
        write().with_context(|| cannot_write(&self.path))
    }

    pub fn damage(&self) -> String {
        format!("{} is damaged at offset {}: {REJOIN}", self.path, self.end.offset)
    }
}

/// The length of `bytes` less the zeros at their end.
fn written_bytes(mut bytes: &[u8]) -> usize {
    while let Some(rest) = bytes.strip_suffix(&[0; SECTOR_BYTES]) {
        bytes = rest;
    }
    bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)
}
