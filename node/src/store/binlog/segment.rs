//! One file of the binlog: making it, and reading it back.

use std::io::{BufReader, Read, Write};

use anyhow::{Context, Result, bail, ensure};

use super::frame::{HEAD_BYTES, Place};
pub use crate::format::Segment;
use crate::format::{Frame, Header, PREAMBLE_BYTES, SEGMENT, decode};
use crate::store::disk;
use crate::store::disk::{Disk, WRITE_BYTES};
use crate::store::disk_errors::{cannot_read, cannot_write, damaged_at};

const READ_BYTES: usize = 64 << 10;
static ZEROS: [u8; READ_BYTES] = [0; READ_BYTES];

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
        disk::replace(disk, &file_name(self.segment.number), |output| {
            output.write_all(&self.bytes)?;
            let size = self.size as usize;
            (self.bytes.len()..size)
                .step_by(WRITE_BYTES)
                .try_for_each(|offset| output.write_all(&ZEROS[..WRITE_BYTES.min(size - offset)]))
        })
    }
}

/// Reads a segment from its start, and holds one frame at a time.
pub struct Reader {
    path: String,
    input: BufReader<Box<dyn Read>>,
    /// The length that the file had before anything was appended.
    pub size: usize,
    /// The last whole frame, then what has been read beyond it.
    bytes: Vec<u8>,
    last_frame_bytes: usize,
    /// Just past the last whole frame.
    pub end: Place,
}

impl Reader {
    pub fn open(disk: &dyn Disk, member: u64, number: u64) -> Result<(Self, Header)> {
        let path = disk.path(&file_name(number));
        let input = disk.stream(&file_name(number)).with_context(|| cannot_read(&path))?;
        let mut input = BufReader::with_capacity(READ_BYTES, input);
        SEGMENT.read_preamble(&mut input).with_context(|| cannot_read(&path))?;
        let end = Place { member, segment: number, offset: PREAMBLE_BYTES };
        let mut reader = Self { path, input, size: 0, bytes: vec![], last_frame_bytes: 0, end };
        let Some(Frame::Header(header)) = reader.next_frame()? else { bail!(reader.damage()) };
        reader.size = header.size as usize;
        Ok((reader, header))
    }

    /// `None` where the whole frames end; `check_end` tells why they do.
    pub fn next_frame(&mut self) -> Result<Option<Frame>> {
        self.read_ahead(HEAD_BYTES)?;
        let Some(length) = self.end.frame_length(self.ahead()) else { return Ok(None) };
        self.read_ahead(length)?;
        let Some(payload) = self.end.payload(self.ahead()) else { return Ok(None) };
        let frame = decode(payload).with_context(|| self.damage())?;
        self.bytes.drain(..self.last_frame_bytes);
        self.last_frame_bytes = length;
        self.end.offset += length;
        Ok(Some(frame))
    }

    /// Call it once, after the last frame. Fails if something that was synced is damaged.
    /// Gives the length of a torn tail, 0 for none.
    pub fn check_end(&mut self) -> Result<usize> {
        let is_torn = self.end.is_torn(self.ahead());
        let file_bytes = self.read_rest()?;
        let ahead = self.ahead();
        let written = ahead.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        // A later frame is begun only when this one is synced.
        let is_followed = (1..written).any(|skipped| {
            let place = Place { offset: self.end.offset + skipped, ..self.end };
            place.frame_length(&ahead[skipped..]).is_some()
        });
        ensure!(is_torn.unwrap_or(file_bytes >= self.size) && !is_followed, self.damage());
        Ok(written)
    }

    /// Blanks a torn tail, and makes what was read durable. The last frame is written again: after
    /// a failed fsync the kernel may show bytes that the disk never got, and will not send them by itself.
    pub fn settle(mut self, disk: &dyn Disk, torn_bytes: usize) -> Result<()> {
        self.bytes.truncate(self.last_frame_bytes);
        self.bytes.resize(self.last_frame_bytes + torn_bytes, 0);
        let write = || {
            let mut file = disk.open(&file_name(self.end.segment))?;
            file.write_at((self.end.offset - self.last_frame_bytes) as u64, &self.bytes)?;
            file.sync()
        };
        write().with_context(|| cannot_write(&self.path))
    }

    pub fn damage(&self) -> String {
        damaged_at(&self.path, self.end.offset as u64)
    }

    fn ahead(&self) -> &[u8] {
        &self.bytes[self.last_frame_bytes..]
    }

    fn read_ahead(&mut self, length: usize) -> Result<()> {
        let missing = length.saturating_sub(self.ahead().len()) as u64;
        let read = self.input.by_ref().take(missing).read_to_end(&mut self.bytes);
        read.map(drop).with_context(|| cannot_read(&self.path))
    }

    /// Gives the file's length. Of the zeros at its end, few are kept in memory.
    fn read_rest(&mut self) -> Result<usize> {
        let (mut chunk, mut zeros) = (vec![0; READ_BYTES], 0);
        loop {
            match self.input.read(&mut chunk).with_context(|| cannot_read(&self.path))? {
                0 => return Ok(self.end.offset + self.ahead().len() + zeros),
                read if chunk[..read] == ZEROS[..read] => zeros += read,
                read => {
                    self.bytes.resize(self.bytes.len() + std::mem::take(&mut zeros), 0);
                    self.bytes.extend(&chunk[..read]);
                }
            }
        }
    }
}
