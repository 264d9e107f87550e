//! The home's part: one decision for each transaction, until no participant needs it.
//!
//! Whoever reads or writes a gtrid's decision holds its lock until the event is applied.

use anyhow::Result;
use xashard_client::wire::{
    Decided, Decision, DecisionPage, ExpireDecisions, ExpiredDecision, Resolve, Verdict,
};
use xashard_client::{Code, Error, Gtrid, Xid};

use super::Transactions;
use super::outbox::Owed;
use crate::format::{Event, Ledger, Participant};
use crate::store::State;
use crate::txn::Ticket;

const PAGE_DECISIONS: usize = 2_000;

fn verdict(outcome: Decided, participants: Vec<Participant>) -> Verdict {
    let participants = participants.into_iter().map(Into::into).collect();
    Verdict { code: Code::Ok, outcome, participants }
}

fn began_before(gtrid: &Gtrid, before_ms: u64) -> bool {
    gtrid.begun_ms().is_some_and(|begun_ms| begun_ms < before_ms)
}

impl Transactions {
    pub(super) fn forbids_commit(
        &self,
        gtrid: &Gtrid,
        decision: &Decision,
        state: &State,
    ) -> Result<Option<Error>> {
        let (code, why) = match state.decision(gtrid)? {
            Some(Some(_)) => (Code::Duplicate, "has committed already: do not send it again"),
            Some(None) => {
                (Code::RolledBack, "was aborted by a resolver before it was decided: run it again")
            }
            None if state.ledger.lineage.uid().is_none_or(|uid| **uid != decision.uid) => {
                (Code::RolledBack, "was prepared for a home of another uid: run it again")
            }
            None if began_before(gtrid, self.expired_before_ms) => (
                Code::Timeout,
                "began too long ago to commit: run it again, and check the coordinator's clock",
            ),
            None => return Ok(None),
        };
        Ok(Some(Error::new(code, format!("transaction {gtrid} {why}"))))
    }

    /// `None` if nothing is decided, and an abort must be logged before anyone is told.
    pub(super) fn verdict(
        &self,
        gtrid: &Gtrid,
        asked: &Resolve,
        state: &State,
    ) -> Result<Option<Result<Verdict, Error>>> {
        let (shard, lineage) = (&self.shard, &state.ledger.lineage);
        let cannot_say = |why: &str| {
            let message = format!(
                "shard {shard} {why}, so it cannot speak for {gtrid}: find out the outcome and force it"
            );
            Ok(Some(Err(Error::new(Code::NotFound, message))))
        };
        let uid = asked.uid.as_deref();
        if uid.is_some_and(|uid| !lineage.includes(uid)) {
            return cannot_say("has another uid than the branch's home had");
        }
        let asks_present_shard = uid == lineage.uid().map(|own| &**own);
        let outcome = match state.decision(gtrid)? {
            Some(Some(participants)) => {
                return Ok(Some(Ok(verdict(Decided::Committed, participants))));
            }
            Some(None) => Decided::Aborted,
            // The decision may be among the lost events.
            None if lineage.may_have_lost_events() && !asks_present_shard => match uid {
                Some(_) => return cannot_say("was restored from older data"),
                None => Decided::Expired,
            },
            None if began_before(gtrid, state.ledger.expired_before_ms) => Decided::Expired,
            // No coordinator began it, so it can never be decided otherwise.
            None if gtrid.begun_ms().is_none() => Decided::Aborted,
            None if asked.dry_run => Decided::Undecided,
            None => return Ok(None),
        };
        Ok(Some(Ok(verdict(outcome, vec![]))))
    }

    /// The abort is logged. The home's own branch can never commit now, so its locks are freed.
    pub(super) fn aborted(&mut self, gtrid: &Gtrid) -> Verdict {
        if let Some(&owner) =
            Xid::on_shard(gtrid, &self.shard).ok().and_then(|xid| self.open_xids.get(&xid))
        {
            self.abort(
                owner,
                Error::new(
                    Code::RolledBack,
                    format!("transaction {gtrid} was aborted by a resolver: run it again"),
                ),
            );
        }
        verdict(Decided::Aborted, vec![])
    }

    pub(super) fn expire_decisions(
        &mut self,
        ticket: Ticket,
        body: ExpireDecisions,
        state: &State,
    ) -> Result<()> {
        let page = expired_page(&body, state)?;
        // With nothing to drop, an idle shard logs nothing.
        if page.decisions.is_empty() || body.before_ms <= state.ledger.expired_before_ms {
            self.outbox.confirm(ticket, Ok(page.into()));
        } else {
            self.expired_before_ms = self.expired_before_ms.max(body.before_ms);
            self.log(
                ticket,
                None,
                Event::ExpireDecisions { before_ms: body.before_ms },
                Owed::Decisions(body),
            );
        }
        Ok(())
    }

    pub(super) fn drop_decisions(&mut self, ticket: Ticket, gtrids: Vec<Gtrid>, ledger: &Ledger) {
        let Some(live) = gtrids.iter().find(|gtrid| !began_before(gtrid, ledger.expired_before_ms))
        else {
            return self.log_plain(ticket, Event::DropDecisions(gtrids));
        };
        self.outbox.confirm(
            ticket,
            Err(Error::new(
                Code::Protocol,
                format!("transaction {live} has not expired: expire it first"),
            )),
        );
    }
}

pub fn expired_page(body: &ExpireDecisions, state: &State) -> Result<DecisionPage> {
    let mut decisions = Vec::new();
    for row in state.decisions(body.after.as_ref())? {
        let (gtrid, participants) = row?;
        if !began_before(&gtrid, body.before_ms) {
            break;
        }
        if decisions.len() == PAGE_DECISIONS {
            return Ok(DecisionPage { decisions, more: true });
        }
        decisions.push(ExpiredDecision {
            gtrid,
            participants: participants.into_iter().flatten().map(Into::into).collect(),
        });
    }
    Ok(DecisionPage { decisions, more: false })
}
