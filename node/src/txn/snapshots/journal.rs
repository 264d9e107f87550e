//! The recent events that tie a shard to others, kept while a snapshot's instant is being chosen.

use std::collections::VecDeque;

use super::steps::{HomedBranch, Links};
use crate::format::{Event, Ledger, Logged, Outcome, Participant};

/// What an entry takes, here and in an answer, beyond its rows and participants.
const ENTRY_BYTES: usize = 256;
const PARTICIPANT_BYTES: usize = 128;

enum Entry {
    /// The wall clock, at the first event for which it read so.
    Time(u64),
    Decided(Vec<Participant>),
    Committed(Logged),
    DroppedDecisions,
}

#[derive(Default)]
pub struct Journal {
    /// Each with its event and its bytes.
    entries: VecDeque<(u64, Entry, usize)>,
    last_ms: Option<u64>,
    pub bytes: usize,
}

impl Journal {
    /// `event` is the next to be applied to `ledger`.
    pub fn record(&mut self, event: &Event, ledger: &Ledger, wall_ms: u64) {
        let number = ledger.applied + 1;
        if self.last_ms.replace(wall_ms) != Some(wall_ms) {
            self.push(number, Entry::Time(wall_ms), 0);
        }
        match event {
            Event::CommitOnePhase { decision: Some(covered), .. }
            | Event::CommitWithReceipt { decision: Some(covered), .. } => self.push(
                number,
                Entry::Decided(covered.clone()),
                PARTICIPANT_BYTES * covered.len(),
            ),
            Event::Finish { xid, outcome: Outcome::Committed, .. } => {
                if let Some(logged) = ledger.branches.get(xid) {
                    self.push(number, Entry::Committed(logged.clone()), logged.prepared.bytes());
                }
            }
            Event::DropDecisions(_) => self.push(number, Entry::DroppedDecisions, 0),
            _ => {}
        }
    }

    /// The next event gets its time, though the last may have had the same.
    pub fn begin_reader(&mut self) {
        self.last_ms = None;
    }

    /// Frees the oldest entry, unless it comes after `event`.
    pub fn free_one(&mut self, event: u64) -> bool {
        let oldest = self.entries.pop_front_if(|(number, ..)| *number <= event);
        oldest.map(|(.., bytes)| self.bytes -= bytes).is_some()
    }

    pub fn links(&self, opened: u64, before_ms: u64, ledger: &Ledger) -> Links {
        let mut links = Links { last: ledger.applied, timely: ledger.applied, ..Links::default() };
        for (number, entry) in self.after(opened) {
            match entry {
                Entry::Time(wall_ms) if *wall_ms >= before_ms => {
                    links.timely = links.timely.min(number - 1)
                }
                Entry::Decided(covered) => links.decisions.push((number, covered.clone())),
                Entry::Committed(logged) => {
                    links.commits.extend(homed(logged, ledger).map(|branch| (number, branch)))
                }
                Entry::Time(_) | Entry::DroppedDecisions => {}
            }
        }
        links
    }

    pub fn has_dropped_decisions(&self, opened: u64) -> bool {
        self.after(opened).any(|(_, entry)| matches!(entry, Entry::DroppedDecisions))
    }

    pub fn committed_after(&self, event: u64) -> impl Iterator<Item = &Logged> {
        self.after(event).filter_map(|(_, entry)| match entry {
            Entry::Committed(logged) => Some(logged),
            _ => None,
        })
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    fn after(&self, event: u64) -> impl Iterator<Item = (u64, &Entry)> {
        let first = self.entries.partition_point(|(number, ..)| *number <= event);
        self.entries.range(first..).map(|(number, entry, _)| (*number, entry))
    }

    fn push(&mut self, number: u64, entry: Entry, more_bytes: usize) {
        self.bytes += ENTRY_BYTES + more_bytes;
        self.entries.push_back((number, entry, ENTRY_BYTES + more_bytes));
    }
}

/// `None` for an outside manager's branch, and for one that was ended by force.
pub fn homed(logged: &Logged, ledger: &Ledger) -> Option<HomedBranch> {
    let home = logged.prepared.home.clone().filter(|_| logged.forced.is_none())?;
    let (xid, gtid) = (logged.prepared.xid.clone(), ledger.lineage.gtid(logged.event));
    Some(HomedBranch { xid, gtid, home })
}
