//! The answers that a primary owes, and what each is waiting for.
//!
//! An answer leaves in one of three ways: once its event is applied, once a majority has confirmed
//! that this replica was still the primary after the answer was worked out, or at once if it says
//! nothing about the state.

use std::collections::VecDeque;
use std::mem;

use bytes::Bytes;
use xashard_client::wire::{ExpireDecisions, OpResult, Reply};
use xashard_client::{Error, Xid};

use super::Output;
use crate::format::{Event, encode};
use crate::txn::locks::Owner;
use crate::txn::{Refusal, Ticket};

/// What is left to do when an event of this primary is applied.
pub struct AfterCommit {
    pub ticket: Ticket,
    /// Whose locks cover the event.
    pub owner: Option<Owner>,
    pub xid: Option<Xid>,
    pub reply: Owed,
}

pub enum Owed {
    Answer(Option<Vec<OpResult>>),
    Aborted(xashard_client::Gtrid),
    Decisions(ExpireDecisions),
}

type Unconfirmed = Vec<(Ticket, Result<Reply, Error>)>;

#[derive(Default)]
pub struct Outbox {
    /// In log order. The last `unproposed.len()` are not yet in the log.
    logging: VecDeque<(Event, AfterCommit)>,
    unproposed: Vec<Bytes>,
    unconfirmed: Unconfirmed,
    confirming: Unconfirmed,
    confirmations: u64,
    pub work: Vec<Output>,
}

impl Outbox {
    pub fn log(&mut self, event: Event, sequel: AfterCommit) {
        self.unproposed.push(encode(&event).into());
        self.logging.push_back((event, sequel));
    }

    pub fn confirm(&mut self, ticket: Ticket, answer: Result<Reply, Error>) {
        self.unconfirmed.push((ticket, answer));
    }

    pub fn refuse(&mut self, ticket: Ticket, refusal: impl Into<Refusal>) {
        self.work.push(Output::Answer(ticket, Err(refusal.into())));
    }

    pub fn len(&self) -> usize {
        self.logging.len() + self.unconfirmed.len() + self.confirming.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn take_proposals(&mut self, max_bytes: usize) -> Vec<Bytes> {
        let mut bytes = 0;
        let fitting = self
            .unproposed
            .iter()
            .take_while(|event| {
                bytes += event.len();
                bytes <= max_bytes
            })
            .count();
        self.unproposed.drain(..fitting.max(1).min(self.unproposed.len())).collect()
    }

    pub fn next_committed(&mut self) -> Option<(Event, AfterCommit)> {
        self.logging.pop_front()
    }

    /// A context for Raft's read-index, if one is due. One runs at a time, and covers all that waited.
    pub fn begin_confirmation(&mut self) -> Option<Vec<u8>> {
        (self.confirming.is_empty() && !self.unconfirmed.is_empty()).then(|| {
            self.confirming = mem::take(&mut self.unconfirmed);
            self.confirmations += 1;
            self.confirmations.to_le_bytes().to_vec()
        })
    }

    pub fn confirmed(&mut self, context: &[u8]) {
        if context == self.confirmations.to_le_bytes() {
            let answers = self.confirming.drain(..);
            self.work
                .extend(answers.map(|(ticket, answer)| {
                    Output::Answer(ticket, answer.map_err(Refusal::Error))
                }));
        }
    }

    /// Fails everything that is owed, here and to `unlogged`.
    pub fn abandon(mut self, unlogged: impl Iterator<Item = Ticket>) -> Vec<Output> {
        let proposed = self.logging.len() - self.unproposed.len();
        let mut tickets = self.logging.iter().map(|(_, sequel)| sequel.ticket);
        let unknown = "the primary lost its role before a majority confirmed the event, which may still commit: ask again";
        let fail = |ticket: Ticket, error: Error| Output::Answer(ticket, Err(error.into()));
        self.work.extend(
            tickets
                .by_ref()
                .take(proposed)
                .map(|ticket| fail(ticket, Error::outcome_unknown(unknown))),
        );

        let unconfirmed =
            self.unconfirmed.iter().chain(&self.confirming).map(|(ticket, _)| *ticket);
        let no_effect = "the primary lost its role, and its unprepared branches with it: try again";
        self.work.extend(
            tickets
                .chain(unconfirmed)
                .chain(unlogged)
                .map(|ticket| fail(ticket, Error::unavailable(no_effect))),
        );
        self.work
    }
}
