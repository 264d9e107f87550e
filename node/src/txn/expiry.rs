//! Barring old transactions from committing, so that their decisions can be dropped.
//!
//! The bar is a time, and a gtrid carries the time at which it was begun. A bar in the future would
//! refuse every transaction until then. So it never follows a clock: it moves only just past the
//! decisions that are to be dropped, and waits before it leaps to one that is dated much later.
//! A clock that stays wrong for longer can still put it there. Only a person can tell that from a
//! clock that is behind, so only a person takes the bar back.

use anyhow::Result;
use xashard_client::wire::{DecisionPage, ExpireDecisions, ExpiredDecision};
use xashard_client::{Code, Error, Gtrid};

use super::{Now, require_level};
use crate::format::{Event, Ledger, Level};
use crate::store::State;

/// A page ends with the decision that brings it to so many decisions and participants.
const PAGE_ITEMS: usize = 4_000;
const LEAP_MS: u64 = 3_600_000;
/// A clock that is wrong for less than this does no harm. It is below [`LEAP_MS`], so that a shard
/// with long pauses between its transactions does not fall behind.
const BEFORE_LEAP_MS: u64 = 1_800_000;
/// How far apart clocks that are right may be.
const SKEW_MS: u64 = 2_000;
/// The dates this close below a withdrawn bar stay in doubt when the true time reaches them.
const DOUBT_MS: u64 = 86_400_000;

pub struct Expiry {
    /// The ledger's, as it will be when all that is logged is applied.
    before_ms: u64,
    withdrawn_ms: Vec<u64>,
    /// The date that was last found a leap away, and the steady time since which it is asked for.
    leap: Option<(u64, u64)>,
}

impl Expiry {
    pub fn new(ledger: &Ledger) -> Self {
        let withdrawn_ms = ledger.extension.withdrawn_bars_ms.clone();
        Self { before_ms: ledger.expired_before_ms, withdrawn_ms, leap: None }
    }

    pub fn bars(&self, gtrid: &Gtrid) -> bool {
        began_before(gtrid, self.before_ms)
    }

    /// Barred by an event that is applied, so that no later primary can let it commit.
    pub fn is_expired(&self, gtrid: &Gtrid, ledger: &Ledger) -> bool {
        self.bars(gtrid) && began_before(gtrid, ledger.expired_before_ms)
    }

    /// Whether a decision on it may have been dropped, so that having none proves nothing.
    pub fn may_have_dropped(&self, gtrid: &Gtrid, now: Now) -> bool {
        let was_barred = |&bar_ms: &u64| {
            began_before(gtrid, bar_ms)
                && (is_dated_ahead(gtrid, now)
                    || !began_before(gtrid, bar_ms.saturating_sub(DOUBT_MS)))
        };
        self.bars(gtrid) || self.withdrawn_ms.iter().any(was_barred)
    }

    /// Only a bar that was or may be withdrawn covers it. It takes a logged abort to stop it for good.
    pub fn is_from_wrong_clock(&self, gtrid: &Gtrid, now: Now) -> bool {
        is_dated_ahead(gtrid, now) && self.may_have_dropped(gtrid, now)
    }

    pub fn check_expired(&self, gtrids: &[Gtrid], ledger: &Ledger) -> Result<(), Error> {
        gtrids.iter().find(|gtrid| !self.is_expired(gtrid, ledger)).map_or(Ok(()), |live| {
            let message = format!("transaction {live} has not expired: expire it first");
            Err(Error::new(Code::Protocol, message))
        })
    }

    /// Why a transaction that is barred cannot commit, and what to do.
    pub fn advice(&self, now: Now) -> &'static str {
        if self.is_ahead(now) {
            "is barred, as are all until a time in the future: check the clocks, then run `xashard admin reset-expiry` on its home"
        } else {
            "began too long ago to commit: run it again, and check the coordinator's clock"
        }
    }

    /// The event that brings a bar in the future back to the present.
    pub fn reset(&mut self, ledger: &Ledger, now: Now) -> Result<Event, Error> {
        if !self.is_ahead(now) {
            let message = "by the primary's clock, no transaction of the future is barred: there is nothing to reset";
            return Err(Error::new(Code::Protocol, message));
        }
        require_level(ledger.level(), Level::TWO, "resetting the expiry")?;
        self.withdrawn_ms.push(self.before_ms);
        // Those that were refused a moment ago stay barred.
        self.before_ms = now.wall_ms() + SKEW_MS;
        Ok(Event::ResetExpiry { before_ms: self.before_ms })
    }

    /// The event that bars the decisions of the next page, if some are not barred yet.
    pub fn advance(
        &mut self,
        body: &ExpireDecisions,
        state: &State,
        steady_ms: u64,
    ) -> Result<Option<Event>> {
        let page = page_before(body.before_ms, body, state)?;
        let dates = page.decisions.iter().filter_map(|decision| decision.gtrid.begun_ms());
        // The clock has come back.
        self.leap.take_if(|(to_ms, _)| *to_ms >= body.before_ms);
        for begun_ms in dates {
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

    fn is_ahead(&self, now: Now) -> bool {
        self.before_ms > now.wall_ms() + SKEW_MS
    }
}

/// The next decisions that were asked for and are barred.
pub fn page(body: &ExpireDecisions, state: &State) -> Result<DecisionPage> {
    let barred_ms = state.ledger.expired_before_ms;
    let page = page_before(body.before_ms.min(barred_ms), body, state)?;
    // A caller may take `more` to mean that later pages were decided before this one was given.
    Ok(DecisionPage { more: page.more && body.before_ms <= barred_ms, ..page })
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

fn is_dated_ahead(gtrid: &Gtrid, now: Now) -> bool {
    gtrid.begun_ms().is_some_and(|begun_ms| begun_ms >= now.wall_ms() + SKEW_MS)
}

fn began_before(gtrid: &Gtrid, before_ms: u64) -> bool {
    gtrid.begun_ms().is_some_and(|begun_ms| begun_ms < before_ms)
}
