//! What a segment's frames hold, and what a checkpoint remembers of the segments.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xashard_client::Xid;

use super::Ledger;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Frame {
    /// The first of every segment.
    Header(Header),
    /// A record replaces any earlier one of its number, and all after that one.
    Events { vote: Vote, records: Vec<Record> },
    /// The last of a segment that has a successor, so that losing the successor is noticed.
    Continued,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    pub first_event: u64,
    /// How much of the file was written, as zeros, before it was used.
    pub size: u64,
    /// The executed GTIDs were the events up to this one, and these branches were prepared then.
    pub executed: u64,
    pub prepared: Vec<(Xid, u64)>,
    pub vote: Vote,
    /// Events that a log brings along when it starts afresh.
    pub carried: Vec<Record>,
}

impl Header {
    pub fn new(ledger: &Ledger, first_event: u64, vote: Vote, size: u64) -> Self {
        Self {
            first_event,
            size,
            executed: ledger.applied,
            prepared: ledger.prepared_set(),
            vote,
            carried: vec![],
        }
    }
}

/// What Raft must not forget.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Vote {
    pub term: u64,
    pub voted_for: u64,
    /// The last event known to be on a majority.
    pub commit: u64,
}

/// An encoded event with its place in the log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub number: u64,
    pub term: u64,
    pub event: Bytes,
    /// For an event that changes who votes: the same change in Raft's words. Otherwise empty.
    pub raft_change: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub number: u64,
    /// Every event from this one on is in this segment or a later one.
    pub first_event: u64,
}

/// Which events the binlog retains.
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

    /// The first event of the last two segments.
    pub fn first_recent(&self) -> u64 {
        self.segments[self.segments.len().saturating_sub(2)].first_event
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
