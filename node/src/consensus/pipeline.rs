//! Group commit. One append is on its way to the disk, and all that comes meanwhile forms the next.
//!
//! Messages that promise something about the log can leave only through [`Pipeline::synced`].

use std::mem;

use raft::eraftpb::Message;

use super::elections::HUNG_TICKS;
use crate::format::Ledger;
use crate::store::binlog::segment::Segment;
use crate::store::binlog::{Append, Place, Record, Tail, Vote};

/// Past this, the oldest are dropped: behind a disk that hangs they would gather for ever.
const HELD_MESSAGES: usize = 1_024;

/// What an fsync makes true.
#[derive(Default)]
pub struct Durable {
    /// The number of Raft's last `Ready` that it covers.
    pub ready: u64,
    pub messages: Vec<Message>,
    pub new_segment: Option<Segment>,
}

pub struct Pipeline {
    tail: Tail,
    next: Option<(Vec<Record>, Durable)>,
    syncing: Option<Durable>,
    syncing_ticks: usize,
}

impl Pipeline {
    pub fn new(tail: Tail) -> Self {
        Self { tail, next: None, syncing: None, syncing_ticks: 0 }
    }

    pub fn tick(&mut self, vote: Vote) {
        self.syncing_ticks += usize::from(self.syncing.is_some());
        // Record what is committed, so that a restart applies it without waiting for a primary.
        if self.is_idle() && self.tail.vote != vote {
            self.write(std::iter::empty());
        }
    }

    pub fn hangs(&self) -> bool {
        self.syncing_ticks >= HUNG_TICKS
    }

    pub fn end(&self) -> Place {
        self.tail.end
    }

    /// Asks for an append, even of no records: it will carry the vote.
    pub fn write(&mut self, records: impl Iterator<Item = Record>) {
        self.next.get_or_insert_default().0.extend(records);
    }

    /// Holds `messages` until all that was asked for so far is synced. Gives them back if it is already.
    pub fn after_sync(&mut self, ready: u64, mut messages: Vec<Message>) -> Option<Durable> {
        let Some(last) = self.next.as_mut().map(|(_, durable)| durable).or(self.syncing.as_mut())
        else {
            return Some(Durable { ready, messages, new_segment: None });
        };
        last.ready = ready;
        last.messages.append(&mut messages);
        if last.messages.len() > HELD_MESSAGES {
            last.messages.drain(..last.messages.len() - HELD_MESSAGES / 2);
        }
        None
    }

    pub fn start(
        &mut self,
        vote: Vote,
        last_event: u64,
        ledger: &Ledger,
        segment_bytes: u64,
    ) -> Option<Append> {
        if self.syncing.is_some() {
            return None;
        }
        let (records, durable) = self.next.take()?;
        let next_event = records.first().map_or(last_event + 1, |first| first.number);
        let append = self.tail.append(vote, records, next_event, ledger, segment_bytes);
        self.syncing = Some(Durable { new_segment: append.new_segment(), ..durable });
        Some(append)
    }

    pub fn synced(&mut self) -> Durable {
        self.syncing_ticks = 0;
        mem::take(&mut self.syncing).expect("only an append that was started is synced")
    }

    pub fn is_idle(&self) -> bool {
        self.next.is_none() && self.syncing.is_none()
    }
}
