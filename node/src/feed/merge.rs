//! Puts the events of all shards into one order, of which every beginning is a [`Cursor`].
//!
//! Events come in rounds, each asked for after the last has come. If a shard was read to its end in
//! round 5, its later events were committed after all that rounds 1 to 4 brought, on any shard.

use std::collections::{BTreeMap, VecDeque};

use anyhow::{Context, Result, ensure};

use super::cursor::{self, Cursor, Position};
use crate::format::{Ended, Event, Outcome, Record, Stamp};

/// An event that has its place in the order.
pub struct Passed {
    pub shard: String,
    pub number: u64,
    pub term: u64,
    pub stamp: Stamp,
    pub event: Event,
    /// It ends a branch whose decision to commit has passed.
    pub was_decided: bool,
}

pub struct Merge {
    logs: BTreeMap<String, Log>,
    round: u64,
}

struct Log {
    position: Position,
    queue: VecDeque<Queued>,
    queued_bytes: usize,
    /// The last round in which it was read to its end.
    read_through: u64,
    is_closed: bool,
    /// The last event after which the shard is known to have held nothing.
    vacant_at: Option<u64>,
}

struct Queued {
    term: u64,
    bytes: usize,
    stamp: Stamp,
    event: Event,
    /// The round that brought it.
    arrived: u64,
    /// The last round that reached its log's end without it.
    absent_in: u64,
}

impl Log {
    /// Whether its next event, read or not, was committed after `other` was.
    fn is_past(&self, other: &Queued) -> bool {
        self.queue.front().map_or(self.read_through, |next| next.absent_in) > other.arrived
    }

    /// Whether the event is a transaction's place in the order.
    fn takes_effect(&self, Queued { event, stamp, .. }: &Queued) -> bool {
        let is_decided = |ended: &Ended| self.position.decided.contains(&ended.prepare);
        let commits =
            event.outcome() == Some(Outcome::Committed) || matches!(event, Event::DropTable(_));
        commits && !stamp.ended.as_ref().is_some_and(is_decided)
    }
}

impl Merge {
    pub fn new(Cursor(positions): Cursor) -> Self {
        let mut merge = Self { logs: BTreeMap::new(), round: 1 };
        positions.into_iter().for_each(|(shard, position)| merge.add_shard(shard, position));
        merge
    }

    pub fn add_shard(&mut self, shard: String, position: Position) {
        let (queue, queued_bytes, read_through, is_closed, vacant_at) = Default::default();
        self.logs.insert(
            shard,
            Log { position, queue, queued_bytes, read_through, is_closed, vacant_at },
        );
    }

    pub fn remove_shard(&mut self, shard: &str) {
        self.logs.remove(shard);
    }

    pub fn note_vacant(&mut self, shard: &str, event: u64) {
        if let Some(log) = self.logs.get_mut(shard) {
            log.vacant_at = Some(event);
            log.position.is_vacant = log.position.event == event;
        }
    }

    pub fn positions(&self) -> impl Iterator<Item = (&String, &Position)> {
        self.logs.iter().map(|(shard, log)| (shard, &log.position))
    }

    pub fn position(&self, shard: &str) -> Option<&Position> {
        self.logs.get(shard).map(|log| &log.position)
    }

    pub fn cursor_text(&self) -> String {
        cursor::text(self.positions())
    }

    /// The event that the shard's next records must start with, and the bytes that wait before it.
    pub fn next_to_add(&self, shard: &str) -> Option<(u64, usize)> {
        let log = self.logs.get(shard)?;
        Some((log.position.event + log.queue.len() as u64 + 1, log.queued_bytes))
    }

    /// What is added from now on was asked for after all that was added so far had come.
    pub fn begin_round(&mut self) {
        self.round += 1;
    }

    /// `reaches_end` says that the shard had committed nothing more when this round began.
    pub fn add(&mut self, shard: &str, records: Vec<Record>, reaches_end: bool) -> Result<()> {
        let log = self.logs.get_mut(shard).context("the shard is not among those merged")?;
        for Record { number, term, event, .. } in records {
            let due = log.position.event + log.queue.len() as u64 + 1;
            ensure!(number == due, "event {number} of shard {shard} came in place of event {due}");
            let (bytes, (stamp, event)) =
                (size_of::<Queued>() + event.len(), Event::decode_stamped(&event)?);
            let (stamp, arrived, absent_in) =
                (stamp.unwrap_or_default(), self.round, log.read_through);
            log.queue.push_back(Queued { term, bytes, stamp, event, arrived, absent_in });
            log.queued_bytes += bytes;
        }
        log.is_closed = false;
        if reaches_end {
            log.read_through = self.round;
        }
        Ok(())
    }

    /// Nothing more will be added for the shard, though its log may go on. What rests on its later
    /// events never passes.
    pub fn close(&mut self, shard: &str) {
        if let Some(log) = self.logs.get_mut(shard) {
            log.is_closed = true;
        }
    }

    /// A decision named a branch that was no longer prepared, so no event will end it.
    pub fn forget_decided(&mut self, shard: &str, prepare: u64) {
        if let Some(log) = self.logs.get_mut(shard) {
            log.position.decided.remove(&prepare);
        }
    }

    /// A shard that some event rests on, and that is not among those merged.
    pub fn missing_shard(&self) -> Option<&str> {
        let mut awaited = self.logs.values().filter_map(|log| self.awaited_by(log));
        awaited.find(|shard| !self.logs.contains_key(*shard))
    }

    /// A closed shard that some event waits for in vain.
    pub fn awaited_closed_shard(&self) -> Option<&str> {
        let mut awaited = self.logs.values().filter_map(|log| self.awaited_by(log));
        awaited.find(|shard| {
            self.logs.get(*shard).is_some_and(|log| log.is_closed && log.queue.is_empty())
        })
    }

    /// `None` until more is added.
    pub fn pop(&mut self) -> Option<Passed> {
        let shard = self.next_shard().or_else(|| self.shard_in_cycle())?.clone();
        let log = self.logs.get_mut(&shard)?;
        let Queued { term, bytes, stamp, event, .. } = log.queue.pop_front()?;
        log.queued_bytes -= bytes;
        log.position.event += 1;
        let number = log.position.event;
        log.position.is_vacant = log.vacant_at == Some(number);
        let was_decided =
            stamp.ended.as_ref().is_some_and(|it| log.position.decided.remove(&it.prepare));
        for branch in event.participants() {
            let log = self.logs.get_mut(&branch.shard);
            if let Some(log) = log.filter(|log| branch.gtid.event <= log.position.event) {
                log.position.decided.insert(branch.gtid.event);
            }
        }
        Some(Passed { shard, number, term, stamp, event, was_decided })
    }

    fn next_shard(&self) -> Option<&String> {
        let mut ready = Vec::new();
        for (shard, log) in self.logs.iter().filter(|(_, log)| self.awaited_by(log).is_none()) {
            match log.queue.front() {
                Some(next) if log.takes_effect(next) => ready.push((shard, log, next)),
                Some(_) => return Some(shard),
                None => {}
            }
        }
        // Clocks choose only among those that the rounds leave unordered, so a wrong one holds nothing up.
        let (.., oldest) = ready.iter().min_by_key(|(.., next)| next.arrived)?;
        let unordered = ready.iter().filter(|(_, log, _)| !log.is_past(oldest));
        let (shard, _, first) = unordered.min_by_key(|(.., next)| next.stamp.wall_us)?;
        let may_bring_earlier =
            |log: &Log| log.queue.is_empty() && !log.is_closed && !log.is_past(first);
        (!self.logs.values().any(may_bring_earlier)).then_some(shard)
    }

    /// The shard with an event that must pass before this log's next one.
    fn awaited_by<'a>(&'a self, log: &'a Log) -> Option<&'a str> {
        let next = log.queue.front()?;
        // An event that has not come by then never will: an outcome was forced, or a coordinator lied.
        let may_bring = |shard: &str| self.logs.get(shard).is_none_or(|log| !log.is_past(next));
        if let (Event::Finish { heuristic, .. }, Some(ended)) = (&next.event, &next.stamp.ended) {
            let is_gone = |home: &str| *heuristic && !self.logs.contains_key(home);
            let is_awaited =
                |home: &&str| log.takes_effect(next) && may_bring(home) && !is_gone(home);
            return ended.home.as_deref().filter(is_awaited);
        }
        let mut participants = next.event.participants().iter();
        let unprepared = participants.find(|branch| {
            let has_passed =
                self.position(&branch.shard).is_some_and(|at| at.event >= branch.gtid.event);
            !has_passed && may_bring(&branch.shard)
        });
        unprepared.map(|branch| &*branch.shard)
    }

    /// True ties make no cycle, so one of these events waits in vain. A commit is let go first,
    /// since a decision's ties are the surer ones.
    fn shard_in_cycle(&self) -> Option<&String> {
        let is_in_cycle = |(shard, log): &(&String, &Log)| {
            let further = |shard: &&str| self.awaited_by(self.logs.get(*shard)?);
            let chain = std::iter::successors(self.awaited_by(log), further);
            chain.take(self.logs.len()).any(|awaited| awaited == *shard)
        };
        let decides = |log: &Log| log.queue.front().is_some_and(|next| next.stamp.ended.is_none());
        self.logs
            .iter()
            .filter(is_in_cycle)
            .min_by_key(|(_, log)| decides(log))
            .map(|(shard, _)| shard)
    }
}
