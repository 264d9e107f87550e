//! Barring old transactions from committing, so that their decisions can be dropped.
//!
//! The bar is a time, and a gtrid carries the time at which it was begun. A bar in the future would
//! refuse every transaction until then. So it never follows a clock: it moves only just past the
//! decisions that are to be dropped, and waits before it leaps to one that is dated much later.

use anyhow::Result;
use xashard_client::wire::{DecisionPage, ExpireDecisions, ExpiredDecision};
use xashard_client::{Code, Error, Gtrid};

use crate::format::{Event, Ledger};
use crate::store::State;

/// A page ends with the decision that brings it to so many decisions and participants.
const PAGE_ITEMS: usize = 4_000;
const LEAP_MS: u64 = 3_600_000;
/// A clock that is wrong for less than this does no harm. It is below [`LEAP_MS`], so that a shard
/// with long pauses between its transactions does not fall behind.
const BEFORE_LEAP_MS: u64 = 1_800_000;

pub struct Expiry {
    /// The ledger's, as it will be when all that is logged is applied.
    before_ms: u64,
    /// The date that was last found a leap away, and the steady time since which it is asked for.
    leap: Option<(u64, u64)>,
}

impl Expiry {
    pub fn new(ledger: &Ledger) -> Self {
        Self { before_ms: ledger.expired_before_ms, leap: None }
    }

    pub fn bars(&self, gtrid: &Gtrid) -> bool {
        began_before(gtrid, self.before_ms)
    }

    /// The event that bars the decisions of the next page, if some are not barred yet.
    pub fn advance(
        &mut self,
        body: &ExpireDecisions,
        state: &State,
        steady_ms: u64,
    ) -> Result<Option<Event>> {
        let page = page_before(body.before_ms, body, state)?;
        for begun_ms in page.decisions.iter().filter_map(|decision| decision.gtrid.begun_ms()) {
            if self.before_ms > 0 && begun_ms > self.before_ms + LEAP_MS {
                self.leap.take_if(|(to_ms, _)| *to_ms != begun_ms);
                let (_, since_ms) = *self.leap.get_or_insert((begun_ms, steady_ms));
                if steady_ms < since_ms + BEFORE_LEAP_MS {
                    break;
                }
            }
            self.before_ms = self.before_ms.max(begun_ms + 1);
        }
        let before_ms = self.before_ms;
        Ok((before_ms > state.ledger.expired_before_ms)
            .then_some(Event::ExpireDecisions { before_ms }))
    }
}

/// The next decisions that were asked for and are barred.
pub fn page(body: &ExpireDecisions, state: &State) -> Result<DecisionPage> {
    let barred_ms = state.ledger.expired_before_ms;
    let page = page_before(body.before_ms.min(barred_ms), body, state)?;
    // A caller may take `more` to mean that later pages were decided before this one was given.
    Ok(DecisionPage { more: page.more && body.before_ms <= barred_ms, ..page })
}

pub fn is_expired(gtrid: &Gtrid, ledger: &Ledger) -> bool {
    began_before(gtrid, ledger.expired_before_ms)
}

pub fn check_expired(gtrids: &[Gtrid], ledger: &Ledger) -> Result<(), Error> {
    gtrids.iter().find(|gtrid| !is_expired(gtrid, ledger)).map_or(Ok(()), |live| {
        let message = format!("transaction {live} has not expired: expire it first");
        Err(Error::new(Code::Protocol, message))
    })
}

fn page_before(before_ms: u64, body: &ExpireDecisions, state: &State) -> Result<DecisionPage> {
    let (mut decisions, mut items) = (Vec::new(), 0);
    for row in state.decisions(body.after.as_ref())? {
        let (gtrid, participants) = row?;
        if !began_before(&gtrid, before_ms) {
            break;
        }
        if items >= PAGE_ITEMS {
            return Ok(DecisionPage { decisions, more: true });
        }
        let participants = Vec::from_iter(participants.into_iter().flatten().map(Into::into));
        items += 1 + participants.len();
        decisions.push(ExpiredDecision { gtrid, participants });
    }
    Ok(DecisionPage { decisions, more: false })
}

fn began_before(gtrid: &Gtrid, before_ms: u64) -> bool {
    gtrid.begun_ms().is_some_and(|begun_ms| begun_ms < before_ms)
}
