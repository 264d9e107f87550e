//! Writing at the end of the binlog.

use anyhow::{Context, Result};

use super::frame::Place;
use super::segment::{NewSegment, file_name};
use crate::format::{Frame, Header, Ledger, Record, Segment, Vote, encode};
use crate::store::disk::{Disk, File};
use crate::store::disk_errors::cannot_write;

/// Where the binlog ends. It turns events into [`Append`]s and does no I/O.
#[derive(Clone)]
pub struct Tail {
    pub end: Place,
    /// The offset at which the segment is full.
    pub size: u64,
    /// The last one written.
    pub vote: Vote,
}

/// One group commit. The next may be made only when this one is synced.
pub struct Append {
    /// The end of the full segment, and its successor.
    rotation: Option<(Place, NewSegment)>,
    place: Place,
    frame: Vec<u8>,
    pub events: usize,
}

impl Tail {
    /// `next_event` is the number of the first record, or of the next to come if there is none.
    pub fn append(
        &mut self,
        vote: Vote,
        records: Vec<Record>,
        next_event: u64,
        ledger: &Ledger,
        size: u64,
    ) -> Append {
        let events = records.len();
        let frame = Frame::Events { vote, records };
        let mut bytes = self.end.encode(&frame);
        let mut rotation = None;
        if (self.end.offset + bytes.len()) as u64 > self.size {
            let mut header = Header::new(ledger, next_event, self.vote, size);
            // A header lists all prepared branches. With at least as much room for events, writing
            // headers never costs more than writing the events does.
            let listed = encode(&header.prepared).len() as u64;
            header.size = listed + size.max(listed);
            self.size = header.size;
            let next = NewSegment::new(self.end.member, self.end.segment + 1, header);
            rotation = Some((std::mem::replace(&mut self.end, next.end), next));
            bytes = self.end.encode(&frame);
        }
        let place = self.end;
        self.end.offset += bytes.len();
        self.vote = vote;
        Append { rotation, place, frame: bytes, events }
    }
}

impl Append {
    pub fn bytes(&self) -> usize {
        self.frame.len()
    }

    pub fn new_segment(&self) -> Option<Segment> {
        self.rotation.as_ref().map(|(_, next)| next.segment)
    }
}

/// Carries out appends, and keeps the last segment open between them.
#[derive(Default)]
pub struct Writer {
    open: Option<(u64, Box<dyn File>)>,
}

impl Writer {
    /// Returns when the append is durable. After a failure the replica must stop: a second fsync proves nothing.
    pub fn run(&mut self, disk: &dyn Disk, append: &Append) -> Result<()> {
        if let Some((full, next)) = &append.rotation {
            next.create(disk)?;
            self.write(disk, *full, &full.encode(&Frame::Continued))?;
        }
        self.write(disk, append.place, &append.frame)
    }

    fn write(&mut self, disk: &dyn Disk, place: Place, frame: &[u8]) -> Result<()> {
        let mut write = || {
            let (_, file) = match &mut self.open {
                Some(open) if open.0 == place.segment => open,
                other => other.insert((place.segment, disk.open(&file_name(place.segment))?)),
            };
            file.write_at(place.offset as u64, frame)?;
            file.sync()
        };
        write().with_context(|| cannot_write(disk.path(&file_name(place.segment))))
    }
}
