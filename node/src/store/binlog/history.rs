//! Which events the binlog retains, and reading them back for a lagging replica or a listing.

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use super::Record;
use super::frame::Frame;
use super::segment::{Reader, Segment};
use crate::store::disk::Disk;

#[derive(Clone, Serialize, Deserialize)]
pub struct History {
    /// The member that wrote it.
    pub member: u64,
    /// Oldest first; never empty.
    pub segments: Vec<Segment>,
    /// The first event of each term, with the term. It reaches back to the event before the first retained.
    terms: Vec<(u64, u64)>,
}

impl History {
    /// A log of one empty segment, which follows an event of term `term`.
    pub fn new(member: u64, segment: Segment, term: u64) -> Self {
        Self { member, segments: vec![segment], terms: vec![(segment.first_event - 1, term)] }
    }

    /// A later segment starts earlier if it replaces events that were never committed.
    pub fn first_retained(&self) -> u64 {
        self.segments.iter().map(|segment| segment.first_event).min().expect("it is never empty")
    }

    pub fn term(&self, event: u64) -> u64 {
        self.terms.iter().rfind(|(first, _)| *first <= event).map_or(0, |(_, term)| *term)
    }

    /// Notes that `event` is now the last of the log.
    pub fn record(&mut self, event: u64, term: u64) {
        while self.terms.pop_if(|(first, _)| *first >= event).is_some() {}
        if self.term(event) != term {
            self.terms.push((event, term));
        }
    }

    /// The position in `segments` from which to read to get `event` and all after it.
    pub fn position_of(&self, event: u64) -> usize {
        self.segments.iter().rposition(|segment| segment.first_event <= event).unwrap_or(0)
    }

    /// Forgets the oldest `count` segments.
    pub fn purge(&mut self, count: usize) {
        self.segments.drain(..count);
        let first_retained = self.first_retained();
        let first_needed = self.terms.iter().rposition(|(first, _)| *first < first_retained);
        self.terms.drain(..first_needed.unwrap_or(0));
    }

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_purge_retains_the_events_that_replaced_those_of_an_older_segment() {
        let mut history = History::new(1, Segment { number: 1, first_event: 14 }, 2);
        (14..=16).for_each(|event| history.record(event, 2));
        history.segments.push(Segment { number: 2, first_event: 17 });
        history.record(15, 4);
        history.segments.push(Segment { number: 3, first_event: 15 });

        history.purge(1);
        assert_eq!(history.first_retained(), 15);
        assert_eq!([history.term(14), history.term(15)], [2, 4]);
    }
}
