//! The home's part: one decision for each transaction, until no participant needs it.
//!
//! Whoever reads or writes a gtrid's decision holds its lock until the event is applied.
//!
//! A shard cannot tell from a gtrid that it is the transaction's home. It takes the caller's word,
//! which is the `uid` in the request. Without that it knows only of the commits that it made.

use anyhow::Result;
use xashard_client::resolver::ANY_UID;
use xashard_client::wire::{Decided, Decision, Participant, Resolve, Verdict};
use xashard_client::{Code, Error, Gtrid, Xid};

use super::Now;
use super::expiry::Expiry;
use super::outcomes::took_part;
use crate::format::Ledger;
use crate::store::State;

pub struct Decisions {
    shard: String,
    pub expiry: Expiry,
}

impl Decisions {
    pub fn new(shard: String, ledger: &Ledger) -> Self {
        Self { shard, expiry: Expiry::new(ledger) }
    }

    pub fn check_commit(
        &self,
        gtrid: &Gtrid,
        decision: &Decision,
        state: &State,
        now: Now,
    ) -> Result<Result<(), Error>> {
        let (code, why) = match state.decision(gtrid)? {
            Some(Some(_)) => (Code::Duplicate, "has committed already: do not send it again"),
            _ if self.expiry.is_from_wrong_clock(gtrid, now) => {
                let why = "is dated ahead: check the coordinator's clock, and resolve it";
                return Ok(Err(Error::outcome_unknown(format!("transaction {gtrid} {why}"))));
            }
            Some(None) => {
                (Code::RolledBack, "was aborted by a resolver before it was decided: run it again")
            }
            None if state.ledger.lineage.uid().is_none_or(|uid| **uid != decision.uid) => {
                (Code::RolledBack, "was prepared for a home of another uid: run it again")
            }
            None if self.expiry.bars(gtrid) => (Code::Timeout, self.expiry.advice(now)),
            None => return Ok(Ok(())),
        };
        Ok(Err(Error::new(code, format!("transaction {gtrid} {why}"))))
    }

    /// [`Decided::Undecided`] means that it could still commit here.
    pub fn verdict(
        &self,
        gtrid: &Gtrid,
        asked: &Resolve,
        state: &State,
        now: Now,
    ) -> Result<Result<Verdict, Error>> {
        let (shard, ledger) = (&self.shard, &state.ledger);
        let cannot_say = |why: &str, advice: &str| {
            let message = format!("shard {shard} {why}, so it cannot speak for {gtrid}: {advice}");
            Ok(Err(Error::new(Code::NotFound, message)))
        };
        let force = "ask the home; if that is lost, find out the outcome and force it";
        let uid = asked.uid.as_deref();
        if uid.is_some_and(|uid| uid != ANY_UID && !ledger.lineage.includes(uid)) {
            return cannot_say("has another uid than the branch's home had", force);
        }
        let is_present_uid = uid == ledger.lineage.uid().map(|own| &**own);
        let is_participant =
            || Xid::on_shard(gtrid, shard).is_ok_and(|own| took_part(&own, shard, ledger));
        let outcome = match (state.decision(gtrid)?, uid) {
            (Some(Some(participants)), _) => {
                let participants = participants.into_iter().map(Into::into).collect();
                return Ok(Ok(verdict(Decided::Committed, participants)));
            }
            (_, None) => return cannot_say("may not be the home", "give the home's uid"),
            // A commit may be among the lost events, and an abort here may have been logged since.
            (_, Some(uid)) if !is_present_uid && uid != ANY_UID => {
                return cannot_say("was restored from older data", force);
            }
            (Some(None), _) => self.abort_outcome(gtrid, asked, ledger, now),
            (None, _) if self.expiry.is_from_wrong_clock(gtrid, now) => Decided::Undecided,
            (None, _) if self.expiry.is_expired(gtrid, ledger) => Decided::Expired,
            // No coordinator began it, so it can never be decided otherwise.
            (None, _) if gtrid.begun_ms().is_none() => Decided::Aborted,
            (None, _) if is_present_uid && is_participant() => {
                return cannot_say(
                    "took part, but is not the home",
                    "ask the home, or give no uid",
                );
            }
            (None, _) => Decided::Undecided,
        };
        Ok(Ok(verdict(outcome, vec![])))
    }

    /// What a logged abort shows: only that the transaction can commit no more, if a commit before
    /// it may have been dropped, or lost in a restore without the caller being able to tell.
    pub fn abort_outcome(
        &self,
        gtrid: &Gtrid,
        asked: &Resolve,
        ledger: &Ledger,
        now: Now,
    ) -> Decided {
        let may_be_lost =
            asked.uid.as_deref() == Some(ANY_UID) && ledger.lineage.may_have_lost_events();
        let is_unsure = may_be_lost || self.expiry.may_have_dropped(gtrid, now);
        if is_unsure { Decided::Expired } else { Decided::Aborted }
    }
}

pub fn verdict(outcome: Decided, participants: Vec<Participant>) -> Verdict {
    Verdict { code: Code::Ok, outcome, participants }
}
