//! The home's part: one decision for each transaction, until no participant needs it.
//!
//! Whoever reads or writes a gtrid's decision holds its lock until the event is applied.
//!
//! A shard cannot tell from a gtrid that it is the transaction's home. It takes the caller's word,
//! which is the `uid` in the request. Without that it knows only of the commits that it made.

use anyhow::Result;
use xashard_client::resolver::ANY_UID;
use xashard_client::wire::{Decided, Decision, Participant, Resolve, Verdict};
use xashard_client::{Code, Error, Gtrid};

use super::expiry::{Expiry, is_expired};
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
    ) -> Result<Result<(), Error>> {
        let (code, why) = match state.decision(gtrid)? {
            Some(Some(_)) => (Code::Duplicate, "has committed already: do not send it again"),
            Some(None) => {
                (Code::RolledBack, "was aborted by a resolver before it was decided: run it again")
            }
            None if state.ledger.lineage.uid().is_none_or(|uid| **uid != decision.uid) => {
                (Code::RolledBack, "was prepared for a home of another uid: run it again")
            }
            None if self.expiry.bars(gtrid) => (
                Code::Timeout,
                "began too long ago to commit: run it again, and check the coordinator's clock",
            ),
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
    ) -> Result<Result<Verdict, Error>> {
        let (shard, ledger) = (&self.shard, &state.ledger);
        let cannot_say = |why: &str, advice: &str| {
            let message = format!("shard {shard} {why}, so it cannot speak for {gtrid}: {advice}");
            Ok(Err(Error::new(Code::NotFound, message)))
        };
        let force = "find out the outcome and force it";
        let uid = asked.uid.as_deref();
        if uid.is_some_and(|uid| uid != ANY_UID && !ledger.lineage.includes(uid)) {
            return cannot_say("has another uid than the branch's home had", force);
        }
        let is_present_uid = uid == ledger.lineage.uid().map(|own| &**own);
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
            (Some(None), _) => abort_outcome(asked, ledger),
            (None, _) if is_expired(gtrid, ledger) => Decided::Expired,
            // No coordinator began it, so it can never be decided otherwise.
            (None, _) if gtrid.begun_ms().is_none() => Decided::Aborted,
            (None, _) => Decided::Undecided,
        };
        Ok(Ok(verdict(outcome, vec![])))
    }
}

pub fn verdict(outcome: Decided, participants: Vec<Participant>) -> Verdict {
    Verdict { code: Code::Ok, outcome, participants }
}

/// What a logged abort shows. On a shard that has lost events, it shows a caller who does not know
/// the home's uid only that the transaction can commit no more.
pub fn abort_outcome(asked: &Resolve, ledger: &Ledger) -> Decided {
    let is_unsure = asked.uid.as_deref() == Some(ANY_UID) && ledger.lineage.may_have_lost_events();
    if is_unsure { Decided::Expired } else { Decided::Aborted }
}
