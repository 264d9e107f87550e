//! The answers that a primary owes, and what each is waiting for.
//!
//! An answer leaves in one of three ways: once its event is applied, once a majority has confirmed
//! that this replica was still the primary after the answer was worked out, or at once if it says
//! nothing about the state. One that shows a pending write first waits for that to be applied.

use std::collections::{BTreeMap, VecDeque};
use std::mem;

use bytes::Bytes;
use xashard_client::wire::{Answer, ExpireDecisions, Reply, Verdict};
use xashard_client::{Error, Gtrid, Xid};

use super::answer_size::{SMALL_ANSWER_BYTES, large_reply_bytes};
use super::locks::Owner;
use super::pending::Serial;
use super::stamper::Stamper;
use super::xid_queue::XaCall;
use super::{Answered, Output, Refusal, Ticket};
use crate::format::{Event, Outcome};

/// What is left to do when an event of this primary is applied.
pub struct AfterCommit {
    pub(super) ticket: Ticket,
    /// Whose locks cover the event.
    pub(super) owner: Option<Owner>,
    pub(super) xid: Option<Xid>,
    /// How the event ends the XID's branch, if it does.
    pub(super) outcome: Option<Outcome>,
    pub(super) reply: PendingReply,
}

#[expect(clippy::large_enum_variant, reason = "nearly all are of the large one")]
pub enum PendingReply {
    /// An [`Answer`] gets the event's GTID.
    Ready(Reply),
    Aborted(Gtrid, Verdict),
    Decisions(ExpireDecisions),
    /// The event only cleared the way for this.
    GoOn(Box<XaCall>),
}

type Unconfirmed = Vec<(Ticket, Result<Reply, Error>)>;

pub struct Outbox {
    /// In log order. The last `unproposed.len()` are not yet in the log.
    logging: VecDeque<(Event, AfterCommit)>,
    unproposed: VecDeque<Bytes>,
    unconfirmed: Unconfirmed,
    /// By the context of each confirmation that is under way, oldest first.
    confirming: VecDeque<(Vec<u8>, Unconfirmed)>,
    confirmations: u64,
    /// How many of the events that were logged here are applied.
    applied: Serial,
    /// The requests under way that have read pending writes, each with the last of those.
    has_read: BTreeMap<Ticket, Serial>,
    /// The last that a branch with an XID has read. Any answer may tell what became of that branch.
    read_by_branch: Serial,
    /// The answers that wait for such writes, by the last.
    held_back: BTreeMap<(Serial, Ticket), Result<Reply, Error>>,
    /// What the large answers that wait here take.
    held_bytes: usize,
    /// What large answers may take, here and on their way to clients.
    pub room_bytes: usize,
    pub outputs: Vec<Output>,
    pub stamper: Stamper,
}

impl PendingReply {
    pub fn done() -> Self {
        Self::Ready(Answer::default().into())
    }

    fn bytes(&self) -> usize {
        if let Self::Ready(reply) = self { large_reply_bytes(reply) } else { 0 }
    }
}

impl Outbox {
    pub fn new() -> Self {
        let (logging, unproposed, unconfirmed, confirming, outputs, stamper) = Default::default();
        let (applied, has_read, read_by_branch, held_back) = Default::default();
        let (confirmations, held_bytes, room_bytes) = (0, 0, usize::MAX);
        Self {
            logging,
            unproposed,
            unconfirmed,
            confirming,
            confirmations,
            applied,
            has_read,
            read_by_branch,
            held_back,
            held_bytes,
            room_bytes,
            outputs,
            stamper,
        }
    }

    pub fn len(&self) -> usize {
        let confirming: usize = self.confirming.iter().map(|(_, answers)| answers.len()).sum();
        self.logging.len() + self.held_back.len() + self.unconfirmed.len() + confirming
    }

    pub fn applied(&self) -> Serial {
        self.applied
    }

    /// That of the next event to be logged.
    pub fn next_serial(&self) -> Serial {
        self.applied + self.logging.len() as Serial + 1
    }

    /// The request has read the writes of that event.
    pub fn note_read(&mut self, ticket: Ticket, serial: Serial) {
        if serial > self.applied {
            let last = self.has_read.entry(ticket).or_default();
            *last = serial.max(*last);
        }
    }

    pub fn note_read_by_branch(&mut self, serial: Serial) {
        self.read_by_branch = serial.max(self.read_by_branch);
    }

    /// Whether an answer of this size may be made, beside others of `unfinished_bytes`. Any one
    /// fits while some room is left, so that the largest is not refused for ever.
    pub fn check_room(&self, bytes: usize, unfinished_bytes: usize) -> Result<(), Error> {
        if bytes <= SMALL_ANSWER_BYTES || self.held_bytes + unfinished_bytes < self.room_bytes {
            return Ok(());
        }
        Err(Error::overloaded(
            "the replica holds too many large answers that are not read yet: try again shortly",
        ))
    }

    pub fn log(&mut self, ticket: Ticket, owner: Option<Owner>, event: Event, reply: PendingReply) {
        self.has_read.remove(&ticket);
        self.held_bytes += reply.bytes();
        self.unproposed.push_back(self.stamper.encode(&event));
        let (xid, outcome) = (event.xid().cloned(), event.outcome());
        self.logging.push_back((event, AfterCommit { ticket, owner, xid, outcome, reply }));
    }

    pub fn confirm(&mut self, ticket: Ticket, answer: Result<Reply, Error>) {
        self.held_bytes += answer.as_ref().map_or(0, large_reply_bytes);
        let serial = self.has_read.remove(&ticket).unwrap_or(0).max(self.read_by_branch);
        if serial > self.applied {
            self.held_back.insert((serial, ticket), answer);
        } else {
            self.unconfirmed.push((ticket, answer));
        }
    }

    pub fn send(&mut self, ticket: Ticket, answer: Answered) {
        self.has_read.remove(&ticket);
        let bytes = answer.as_ref().map_or(0, large_reply_bytes);
        self.room_bytes = self.room_bytes.saturating_sub(bytes);
        self.outputs.push(Output::Answer(ticket, answer));
    }

    pub fn take_proposals(&mut self, max_bytes: usize) -> Vec<Bytes> {
        let (mut events, mut bytes) = (Vec::new(), 0);
        while let Some(event) =
            self.unproposed.pop_front_if(|next| bytes == 0 || bytes + next.len() <= max_bytes)
        {
            bytes += event.len();
            events.push(event);
        }
        events
    }

    /// It must be applied before anything else is done.
    pub fn next_committed(&mut self) -> Option<(Event, AfterCommit)> {
        self.applied += 1;
        while let Some(due) = self.held_back.first_entry().filter(|it| it.key().0 <= self.applied) {
            self.unconfirmed.push((due.key().1, due.remove()));
        }
        self.logging.pop_front().inspect(|(_, after)| self.held_bytes -= after.reply.bytes())
    }

    pub fn begin_confirmation(&mut self) -> Option<Vec<u8>> {
        (!self.unconfirmed.is_empty()).then(|| {
            self.confirmations += 1;
            let context = self.confirmations.to_le_bytes().to_vec();
            self.confirming.push_back((context.clone(), mem::take(&mut self.unconfirmed)));
            context
        })
    }

    /// Raft confirms in the order in which it was asked.
    pub fn confirmed(&mut self, context: &[u8]) {
        let confirmed = self.confirming.pop_front_if(|(oldest, _)| oldest == context);
        for (ticket, answer) in confirmed.into_iter().flat_map(|(_, answers)| answers) {
            self.held_bytes -= answer.as_ref().map_or(0, large_reply_bytes);
            self.send(ticket, answer.map_err(Refusal::Error));
        }
    }

    /// Fails everything that is owed, here and to `unlogged`.
    pub fn abandon(mut self, unlogged: Vec<Ticket>) -> Vec<Output> {
        let proposed = self.logging.len() - self.unproposed.len();
        let confirming = self.confirming.iter().flat_map(|(_, answers)| answers);
        let unconfirmed = self.unconfirmed.iter().chain(confirming).map(|(ticket, _)| *ticket);
        let held_back = self.held_back.keys().map(|(_, ticket)| *ticket);
        let tickets = self.logging.iter().map(|(_, after)| after.ticket).chain(held_back);
        for (position, ticket) in tickets.chain(unconfirmed).chain(unlogged).enumerate() {
            let error = if position < proposed {
                Error::outcome_unknown(
                    "the primary lost its role before a majority confirmed the event, which may still commit: ask again",
                )
            } else {
                Error::unavailable(
                    "the primary lost its role, and its unprepared branches with it: try again",
                )
            };
            self.outputs.push(Output::Answer(ticket, Err(error.into())));
        }
        self.outputs
    }
}
