//! Reads that any replica answers from its own state, once that has reached a given event.

use anyhow::Result;
use xashard_client::{Error, Gtid};

use super::Effect;
use super::answer_room::AnswerRoom;
use super::waitlist::Waitlist;
use crate::store::State;
use crate::txn::{PlainRead, Ticket, large_reply_bytes};

/// One event can wake them all. A turn serves about this much, and leaves the rest for the next.
const TURN_BYTES: usize = 1 << 20;
/// What a read counts as at least, for its way through the engines.
const READ_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct StaleReads(Waitlist<PlainRead>);

impl StaleReads {
    /// The event that `min_gtid` names.
    pub fn event_of(min_gtid: Option<Gtid>, shard: &str, state: &State) -> Result<u64, Error> {
        match min_gtid {
            Some(gtid) if state.ledger.lineage.gtid(gtid.event) != gtid => Err(Error::invalid(
                format!("{gtid} is no GTID of shard {shard}: give one from its answers"),
            )),
            gtid => Ok(gtid.map_or(0, |gtid| gtid.event)),
        }
    }

    pub fn wait(
        &mut self,
        ticket: Ticket,
        event: u64,
        read: PlainRead,
        now_ms: u64,
    ) -> Result<(), Error> {
        self.0.add(ticket, event, read, now_ms)
    }

    pub fn has_due(&self, state: &State) -> bool {
        self.0.has_due(state.ledger.applied)
    }

    pub fn serve_due(
        &mut self,
        state: &State,
        shard: &str,
        room: &mut AnswerRoom,
        effects: &mut Vec<Effect>,
    ) -> Result<()> {
        let mut bytes = 0;
        while bytes < TURN_BYTES
            && let Some(due) = self.0.next_due(state.ledger.applied)
        {
            let answer = due.request.run(state, shard)?;
            bytes += answer.as_ref().map_or(0, large_reply_bytes).max(READ_BYTES);
            effects.push(Effect::Answer(due.ticket, room.admit(answer)));
        }
        Ok(())
    }

    pub fn expire(&mut self, state: &State, now_ms: u64, effects: &mut Vec<Effect>) {
        self.0.expire(state.ledger.applied, now_ms, effects);
    }
}
