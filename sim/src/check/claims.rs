//! Every statement that anyone was given about an outcome, to be compared with the logs.

use std::cell::RefCell;
use std::collections::BTreeMap;

use xashard_client::resolver::{Resolution, Resolved};
use xashard_client::wire::{Decided, Outcome, Reply, Request, Then, Verb, Verdict, Work};
use xashard_client::{Code, Error, Gtid, Gtrid, Xid};

use super::truth::{Ending, Truth};
use crate::clock;

/// A shard, an XID and a kind of event.
type BranchEvent = (&'static str, Xid, &'static str);

#[derive(Debug)]
enum Statement {
    /// A shard that is asked by its uid speaks as a home, and so only for its own decisions.
    Verdict {
        gtrid: Gtrid,
        as_home: Option<&'static str>,
        verdict: Verdict,
    },
    /// The request was logged at this GTID.
    Logged(Gtid, BranchEvent),
    /// The branch prepared at this GTID has ended so.
    Ended(Gtid, Outcome),
    /// A dry run says that it would.
    WouldEnd(Gtid, Outcome),
    /// The request with this idempotency key has committed, at this GTID if one was given.
    KeyCommitted(String, Option<Gtid>),
    /// It got a final refusal, so it had not committed when it was sent.
    KeyRefused(String),
    Forced {
        shard: &'static str,
        xid: Xid,
        prepare: Option<Gtid>,
        outcome: Outcome,
    },
}

#[derive(Debug)]
struct Claim {
    statement: Statement,
    asked_us: u64,
    answered_us: u64,
}

#[derive(Default)]
pub struct Claims {
    made: Vec<Claim>,
    /// How many requests could have logged each event: all that were not said to have had no effect.
    causes: BTreeMap<BranchEvent, usize>,
}

thread_local! {
    static CLAIMS: RefCell<Claims> = RefCell::default();
}

/// Notes that a replica got `request`. Hand the result to the answer, if one comes.
pub fn asked(shard: &'static str, request: &Request) -> impl FnOnce(&Result<Reply, Error>) + use<> {
    let (asked_us, request) = (clock::now_us(), request.clone());
    let event = event_of(shard, &request);
    if let Some(event) = event.clone() {
        CLAIMS.with_borrow_mut(|claims| *claims.causes.entry(event).or_default() += 1);
    }
    move |result| {
        let logged_nothing = match result {
            Ok(reply) => matches!(reply, Reply::Answer(answer) if answer.gtid.is_none()),
            Err(error) => !error.is_outcome_unknown(),
        };
        if let Some(event) = event.filter(|_| logged_nothing) {
            CLAIMS.with_borrow_mut(|claims| *claims.causes.entry(event).or_default() -= 1);
        }
        statement_in(shard, request, result).into_iter().for_each(|it| note(it, asked_us));
    }
}

/// Notes what a resolver, started at `asked_us`, has reported.
pub fn resolved(resolution: &Resolution, dry_run: bool, asked_us: u64) {
    let outcome = match resolution.outcome {
        Resolved::Committed => Outcome::Committed,
        Resolved::RolledBack => Outcome::RolledBack,
        Resolved::InDoubt => return,
    };
    let gtid = resolution.gtid.clone().expect("a resolved branch was prepared");
    let statement = if dry_run { Statement::WouldEnd } else { Statement::Ended };
    note(statement(gtid, outcome), asked_us);
}

/// Notes what a search of all shards, started at `asked_us`, has reported.
pub fn found(gtrid: Gtrid, verdict: Verdict, asked_us: u64) {
    note(Statement::Verdict { gtrid, as_home: None, verdict }, asked_us);
}

/// Notes what a request with an idempotency key, sent at `asked_us`, was told.
pub fn answered_for_key(key: &str, result: &Result<Reply, Error>, asked_us: u64) {
    match result {
        Ok(Reply::Answer(answer)) => {
            note(Statement::KeyCommitted(key.into(), answer.gtid.clone()), asked_us)
        }
        Err(error) if error.code == Code::Unavailable => {}
        _ => note(Statement::KeyRefused(key.into()), asked_us),
    }
}

/// All that was noted since the last call.
pub fn take() -> Claims {
    CLAIMS.take()
}

fn note(statement: Statement, asked_us: u64) {
    let claim = Claim { statement, asked_us, answered_us: clock::now_us() };
    CLAIMS.with_borrow_mut(|claims| claims.made.push(claim));
}

/// The event that `request` logs if it succeeds.
fn event_of(shard: &'static str, request: &Request) -> Option<BranchEvent> {
    let Request::Xa(xid, verb) = request else { return None };
    let kind = match verb {
        Verb::Start(Work { then, .. }) | Verb::Ops(Work { then, .. }) => match (*then)? {
            Then::Prepare => "prepare",
            Then::Commit => "commit_one_phase",
        },
        Verb::Prepare(_) => "prepare",
        Verb::Commit(finish) if finish.one_phase => "commit_one_phase",
        Verb::Commit(_) => "commit",
        Verb::Rollback(_) => "rollback",
        Verb::Forget => "forget",
        Verb::End(_) => return None,
    };
    Some((shard, xid.clone(), kind))
}

fn statement_in(
    shard: &'static str,
    request: Request,
    result: &Result<Reply, Error>,
) -> Option<Statement> {
    match (request, result) {
        (Request::Resolve(gtrid, asked), Ok(Reply::Verdict(verdict))) => {
            let as_home = asked.uid.map(|_| shard);
            Some(Statement::Verdict { gtrid, as_home, verdict: verdict.clone() })
        }
        (request, Ok(Reply::Answer(answer))) => {
            Some(Statement::Logged(answer.gtid.clone()?, event_of(shard, &request)?))
        }
        (Request::Xa(xid, Verb::Commit(finish) | Verb::Rollback(finish)), Err(error)) => {
            let outcome = match error.code {
                Code::HeuristicCommit => Outcome::Committed,
                Code::HeuristicRollback => Outcome::RolledBack,
                // Without a GTID, only the XID's manager knows which use is meant.
                _ => return Some(Statement::Ended(finish.gtid?, error.last_outcome?)),
            };
            Some(Statement::Forced { shard, xid, prepare: finish.gtid, outcome })
        }
        _ => None,
    }
}

impl Claims {
    pub fn check(mut self, truth: &Truth) {
        self.made.iter().for_each(|claim| claim.check(truth));
        for (gtid, event) in &truth.branch_events {
            let causes = self.causes.entry(event.clone()).or_default();
            assert!(
                *causes > 0,
                "{gtid} is {event:?}, but that request was said to have no effect"
            );
            *causes -= 1;
        }
    }
}

impl Claim {
    fn check(&self, truth: &Truth) {
        let expect = |holds: bool, fact: &dyn std::fmt::Debug| {
            assert!(holds, "this is not true: {self:?}; the logs have {fact:?}");
        };
        match &self.statement {
            Statement::Verdict { gtrid, as_home, verdict } => {
                let commit = truth.commits.get(gtrid);
                let commit = commit.filter(|it| as_home.is_none_or(|shard| shard == it.home));
                let holds = match (verdict.outcome, commit) {
                    (outcome, None) => outcome != Decided::Committed,
                    (Decided::Committed, Some(it)) => {
                        it.at_us <= self.answered_us && it.participants == verdict.participants
                    }
                    (Decided::Aborted, Some(_)) => false,
                    (Decided::Undecided, Some(it)) => it.at_us >= self.asked_us,
                    (Decided::Expired, Some(it)) => self.may_have_missed(it.dropped_us),
                };
                expect(holds, &commit);
            }
            Statement::Logged(gtid, event) => {
                let logged = truth.branch_events.get(gtid);
                expect(logged == Some(event), &logged);
            }
            Statement::Ended(gtid, outcome) => {
                let ending = truth.endings.get(gtid);
                expect(ending.is_some_and(|it| it.outcome == *outcome), &ending);
            }
            Statement::WouldEnd(gtid, outcome) => {
                let commit = truth.commit_of(gtid);
                // A dry run does not keep the home from committing afterwards.
                let holds = match outcome {
                    Outcome::Committed => commit.is_some(),
                    Outcome::RolledBack => commit.is_none_or(|it| {
                        it.at_us >= self.asked_us || self.may_have_missed(it.dropped_us)
                    }),
                };
                expect(holds, &commit);
            }
            Statement::KeyCommitted(key, gtid) => {
                let receipt = truth.receipts.get(key);
                let is_named =
                    |(logged, _): &(Gtid, u64)| gtid.as_ref().is_none_or(|it| it == logged);
                expect(receipt.is_some_and(is_named), &receipt);
            }
            Statement::KeyRefused(key) => {
                let receipt = truth.receipts.get(key);
                expect(receipt.is_none_or(|(_, at_us)| *at_us >= self.asked_us), &receipt);
            }
            Statement::Forced { shard, xid, prepare, outcome } => {
                let is_meant = |(gtid, it): &(&Gtid, &Ending)| {
                    (it.shard, &it.xid) == (shard, xid)
                        && prepare.as_ref().is_none_or(|prepare| prepare == *gtid)
                };
                let endings: Vec<_> = truth.endings.iter().filter(is_meant).collect();
                expect(endings.iter().any(|(_, it)| it.forced && it.outcome == *outcome), &endings);
            }
        }
    }

    fn may_have_missed(&self, dropped_us: Option<u64>) -> bool {
        dropped_us.is_some_and(|dropped_us| dropped_us <= self.answered_us)
    }
}

#[cfg(test)]
mod tests {
    use super::super::truth::Commit;
    use super::*;

    /// West commits at 10 and drops the decision at 20. The verdict is given at `at_us`.
    fn check(outcome: Decided, as_home: Option<&'static str>, at_us: u64) {
        let (gtrid, mut truth) = ("t".parse::<Gtrid>().unwrap(), Truth::default());
        let commit = Commit { home: "west", participants: vec![], at_us: 10, dropped_us: Some(20) };
        truth.commits.insert(gtrid.clone(), commit);
        let verdict = Verdict { code: Code::Ok, outcome, participants: vec![] };
        let statement = Statement::Verdict { gtrid, as_home, verdict };
        Claim { statement, asked_us: at_us, answered_us: at_us }.check(&truth);
    }

    #[test]
    fn a_verdict_follows_the_life_of_its_decision() {
        check(Decided::Undecided, None, 5);
        check(Decided::Committed, None, 15);
        check(Decided::Expired, None, 25);
        check(Decided::Aborted, Some("east"), 15);
    }

    #[test]
    #[should_panic(expected = "not true")]
    fn aborted_is_never_true_of_a_commit() {
        check(Decided::Aborted, None, 25);
    }

    #[test]
    #[should_panic(expected = "not true")]
    fn expired_is_not_true_of_what_commits_later() {
        check(Decided::Expired, None, 5);
    }

    #[test]
    #[should_panic(expected = "not true")]
    fn undecided_is_not_true_after_the_commit() {
        check(Decided::Undecided, Some("west"), 15);
    }
}
