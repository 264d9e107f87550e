//! Reading retained events back, for a lagging replica or a listing.

use anyhow::{Result, bail};

use super::segment::Reader;
use crate::format::{Frame, History, Record};
use crate::store::disk::Disk;

impl History {
    /// Calls `each` with the events `from..=to`, until it returns false. They must be synced.
    pub fn read(
        &self,
        disk: &dyn Disk,
        from: u64,
        to: u64,
        mut each: impl FnMut(Record) -> Result<bool>,
    ) -> Result<()> {
        let mut next = from;
        for segment in &self.segments[self.position_of(from)..] {
            let (mut reader, header) = Reader::open(disk, self.member, segment.number)?;
            let mut records = header.carried;
            loop {
                // The term tells an event from one that it replaced.
                for record in
                    records.into_iter().filter(|record| record.term == self.term(record.number))
                {
                    if record.number == next && next <= to {
                        next = if each(record)? { next + 1 } else { u64::MAX };
                    }
                }
                if next > to {
                    return Ok(());
                }
                records = match reader.next_frame()? {
                    Some(Frame::Events { records, .. }) => records,
                    Some(Frame::Continued) => break,
                    _ => bail!(reader.damage()),
                };
            }
        }
        bail!("the binlog lacks event {next}")
    }
}
