//! Who waits for which of the core's answers.

use std::collections::HashMap;

use foldhash::fast::FixedState;
use prometheus::Histogram;
use tokio::time::Instant;
use xashard_client::wire::{Answer, Reply};

use super::input::{Asker, Charged};
use crate::budget::Budget;
use crate::txn::{Answered, Ticket, large_reply_bytes};

pub struct Askers {
    last_ticket: Ticket,
    waiting: HashMap<Ticket, (Asker, Instant), FixedState>,
    answers: Budget,
    commit_seconds: Histogram,
}

impl Askers {
    pub fn new(answers: Budget, commit_seconds: Histogram) -> Self {
        Self { last_ticket: 0, waiting: HashMap::default(), answers, commit_seconds }
    }

    /// The bytes left for large answers.
    pub fn room(&self) -> usize {
        self.answers.left()
    }

    pub fn add(&mut self, asker: Asker, asked: Instant) -> Ticket {
        self.last_ticket += 1;
        self.waiting.insert(self.last_ticket, (asker, asked));
        self.last_ticket
    }

    pub fn answer(&mut self, ticket: Ticket, answered: Answered, now: Instant) {
        let Some((asker, asked)) = self.waiting.remove(&ticket) else { return };
        if matches!(answered, Ok(Reply::Answer(Answer { gtid: Some(_), .. }))) {
            self.commit_seconds.observe((now - asked).as_secs_f64());
        }
        let share = self.answers.charge(answered.as_ref().map_or(0, large_reply_bytes));
        asker.send(Charged { answered, share: Some(share) }).ok();
    }
}
