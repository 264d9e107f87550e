//! The XA state table: what each verb does to a branch in each state.

use anyhow::Result;
use xashard_client::wire::{Answer, End, Finish, Request, Then, Verb, Work};
use xashard_client::{Code, Error, Xid};

use super::Transactions;
use super::branch::{Call, Ending, Phase, Task};
use super::outbox::Owed;
use crate::format::{Event, Ledger, Logged, Outcome};
use crate::store::State;
use crate::txn::locks::Owner;
use crate::txn::{Authority, Refusal};

enum Step {
    Done,
    Run(Owner, Task),
    Log(Option<Owner>, Event),
    Refuse(Refusal),
}

type Stepped = Result<Step, Error>;

impl Transactions {
    pub(super) fn call(&mut self, call: Call, state: &State) -> Result<()> {
        let owner = self.open_xids.get(&call.xid).copied();
        // A wait for locks may be long, so it does not hold up a rollback or the refusal of a second start.
        let interrupts = owner.is_some()
            && (matches!(call.verb, Verb::Rollback(_)) || is_fresh_start(&call.verb));
        if let Some(queue) = self.busy.get_mut(&call.xid).filter(|_| !interrupts) {
            queue.push(call);
            self.queued += 1;
            return Ok(());
        }
        let (ticket, ledger) = (call.ticket, &state.ledger);
        let step = match (ledger.branches.get(&call.xid), owner) {
            (Some(logged), _) => self.on_logged(call, logged, ledger),
            (None, Some(owner)) => self.on_open(call, owner, ledger),
            (None, None) => self.on_none(call, ledger),
        };
        match step {
            Ok(Step::Done) => self.outbox.confirm(ticket, Ok(Answer::default().into())),
            Ok(Step::Run(owner, task)) => self.begin(owner, ticket, task, state)?,
            Ok(Step::Log(owner, event)) => self.log(ticket, owner, event, Owed::Answer(None)),
            Ok(Step::Refuse(refusal)) => self.outbox.refuse(ticket, refusal),
            Err(error) => self.outbox.confirm(ticket, Err(error)),
        }
        Ok(())
    }

    fn on_none(&mut self, Call { xid, verb, .. }: Call, ledger: &Ledger) -> Stepped {
        match verb {
            Verb::Start(work) if !work.join && !work.resume => {
                self.check_branch_size(Owner::default(), &work.ops)?;
                let owner = self.open_branch(Some(xid), work.timeout_ms, work.lock_wait_ms);
                Ok(run(owner, work, false))
            }
            _ => Err(self.no_branch(&xid, ledger)),
        }
    }

    fn on_open(&mut self, call: Call, owner: Owner, ledger: &Ledger) -> Stepped {
        let phase = self.branch(owner).phase;
        if is_fresh_start(&call.verb) {
            if phase != Phase::Expired {
                return Err(in_use(&call.xid));
            }
            self.discard(owner, Outcome::RolledBack);
            return self.on_none(call, ledger);
        }
        let Call { xid, verb, .. } = call;
        let wrong = |advice: &str| Err(wrong_state(&xid, phase.name(), advice));
        match (verb, phase) {
            (
                Verb::Commit(Finish { gtid: Some(_), .. })
                | Verb::Rollback(Finish { gtid: Some(_), .. }),
                _,
            ) => Err(no_branch(&xid, ledger.recent.get(&xid))),
            (
                Verb::Commit(Finish { heuristic: true, .. })
                | Verb::Rollback(Finish { heuristic: true, .. }),
                _,
            ) => wrong("only a prepared branch's outcome can be forced"),
            (Verb::Rollback(_), _) => {
                if let Some(waiting) = self.stop_waiting(owner) {
                    self.outbox.confirm(waiting.ticket, Err(rolled_back(&xid, Code::RolledBack)));
                }
                self.discard(owner, Outcome::RolledBack);
                Ok(Step::Done)
            }
            (Verb::Forget, _) => wrong("only a heuristic outcome can be forgotten"),
            (verb, Phase::RollbackOnly(_) | Phase::Expired) => {
                if matches!(
                    verb,
                    Verb::Prepare(_)
                        | Verb::Commit(_)
                        | Verb::Start(Work { then: Some(_), .. })
                        | Verb::Ops(Work { then: Some(_), .. })
                ) {
                    self.discard(owner, Outcome::RolledBack);
                }
                Err(rolled_back(
                    &xid,
                    if let Phase::RollbackOnly(code) = phase { code } else { Code::Timeout },
                ))
            }
            (Verb::Start(work), Phase::Active | Phase::Idle) if work.join => {
                self.continue_work(&xid, owner, work, 1, false)
            }
            (Verb::Start(work), Phase::Suspended) if work.resume => {
                self.continue_work(&xid, owner, work, 0, false)
            }
            (Verb::Start(_), Phase::Suspended) => wrong("resume it, do not join it"),
            (Verb::Start(_), _) => wrong("only a suspended branch can be resumed"),
            (Verb::Ops(work), Phase::Active) => self.continue_work(&xid, owner, work, 0, true),
            (Verb::Ops(_), Phase::Suspended) => wrong("resume it before you run ops"),
            (Verb::Ops(_), _) => wrong("join it before you run ops"),
            (Verb::End(_), Phase::Idle) => {
                wrong("it has ended already, so prepare, commit or roll it back")
            }
            (Verb::End(End { suspend: true, .. }), Phase::Suspended) => {
                wrong("resume it or end it")
            }
            (Verb::End(end), _) => Ok(self.end(owner, &end)),
            (Verb::Prepare(body), Phase::Idle) => {
                if !self.branch(owner).writes.is_empty() {
                    self.check_room_to_prepare(ledger)?;
                }
                Ok(finish(owner, Ending::Prepare { home: body.home, hold_reads: false }))
            }
            (Verb::Prepare(_), _) => wrong("end it before you prepare it"),
            (Verb::Commit(Finish { one_phase: true, .. }), Phase::Idle) => {
                Ok(finish(owner, Ending::Commit(None)))
            }
            (Verb::Commit(_), Phase::Idle) => {
                wrong("prepare it first, or commit it with `one_phase`")
            }
            (Verb::Commit(_), _) => wrong("end it before you commit it"),
        }
    }

    fn continue_work(
        &mut self,
        xid: &Xid,
        owner: Owner,
        work: Work,
        joins: u32,
        report: bool,
    ) -> Stepped {
        self.check_branch_size(owner, &work.ops)?;
        let open = self.branch(owner);
        if work.then.is_some() && open.ends_owed + joins > 1 {
            return Err(wrong_state(xid, "joined", "end it for each join before you use `then`"));
        }
        open.ends_owed += joins;
        open.phase = Phase::Active;
        open.lock_wait_ms = work.lock_wait_ms.unwrap_or(open.lock_wait_ms);
        Ok(run(owner, work, report))
    }

    fn end(&mut self, owner: Owner, end: &End) -> Step {
        let open = self.branch(owner);
        if end.fail {
            self.doom(owner, Code::RolledBack);
        } else if end.suspend {
            open.phase = Phase::Suspended;
        } else {
            open.ends_owed -= 1;
            open.phase = if open.ends_owed == 0 { Phase::Idle } else { Phase::Active };
        }
        Step::Done
    }

    fn on_logged(
        &mut self,
        Call { authority, xid, verb, .. }: Call,
        logged: &Logged,
        ledger: &Ledger,
    ) -> Stepped {
        let (body, outcome) = match (&verb, logged.forced) {
            (verb, _) if is_fresh_start(verb) => return Err(in_use(&xid)),
            (Verb::Commit(body), _) => (body, Outcome::Committed),
            (Verb::Rollback(body), _) => (body, Outcome::RolledBack),
            (Verb::Forget, Some(_)) => return Ok(Step::Log(None, Event::Forget(xid))),
            (_, Some(_)) => return Err(wrong_state(&xid, "ended by force", "forget it")),
            (_, None) => return Err(wrong_state(&xid, "prepared", "commit it or roll it back")),
        };
        let gtid = ledger.lineage.gtid(logged.event);
        if body.gtid.as_ref().is_some_and(|wanted| *wanted != gtid) {
            let message = format!(
                "branch {xid} was prepared at {gtid}, not at the GTID given: the one you mean has ended"
            );
            return Err(Error::new(Code::NoBranch, message));
        }
        if let Some(forced) = logged.forced {
            return Err(forced_outcome(&xid, forced));
        }
        if body.one_phase {
            return Err(wrong_state(&xid, "prepared", "commit it without `one_phase`"));
        }
        let heuristic = body.heuristic;
        let may_act_alone = match authority {
            Authority::Checked => true,
            Authority::Admin => !heuristic,
            Authority::Application => {
                body.secret.is_some_and(|secret| xid.gtrid().was_begun_with(&secret))
            }
        };
        if let Some(home) = logged.prepared.home.as_ref().filter(|_| !may_act_alone) {
            return Ok(Step::Refuse(Refusal::AskHome(Box::new(super::HomeQuestion {
                request: Request::Xa(xid, verb),
                home: home.clone().into(),
                gtid,
            }))));
        }
        let owner = self.prepared_xids.get(&xid).copied();
        Ok(Step::Log(owner, Event::Finish { xid, outcome, heuristic }))
    }

    pub(super) fn no_branch(&self, xid: &Xid, ledger: &Ledger) -> Error {
        no_branch(xid, self.unlogged_outcomes.get(xid).or_else(|| ledger.recent.get(xid)))
    }
}

impl Phase {
    fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Suspended => "suspended",
            Self::Idle => "idle",
            Self::RollbackOnly(_) | Self::Expired => "rollback-only",
        }
    }
}

fn is_fresh_start(verb: &Verb) -> bool {
    matches!(verb, Verb::Start(Work { join: false, resume: false, .. }))
}

fn run(owner: Owner, work: Work, report: bool) -> Step {
    let ending = work.then.map(|then| match then {
        Then::Prepare => Ending::Prepare { home: work.home, hold_reads: work.hold_reads },
        Then::Commit => Ending::Commit(work.decision),
    });
    Step::Run(owner, Task::Ops { report: report || !work.ops.is_empty(), ops: work.ops, ending })
}

fn finish(owner: Owner, ending: Ending) -> Step {
    Step::Run(owner, Task::Ops { ops: vec![], report: false, ending: Some(ending) })
}

fn no_branch(xid: &Xid, last_outcome: Option<Outcome>) -> Error {
    let why = match last_outcome {
        Some(Outcome::Committed) => "it has committed",
        Some(Outcome::RolledBack) => "it was rolled back",
        None => "it was never started, ended long ago, or was lost unprepared with its primary",
    };
    Error::new(Code::NoBranch, format!("there is no branch {xid}: {why}"))
        .with(|body| body.last_outcome = last_outcome.map(Into::into))
}

fn in_use(xid: &Xid) -> Error {
    Error::new(
        Code::Duplicate,
        format!("branch {xid} exists already: use another XID, or end that branch first"),
    )
}

fn wrong_state(xid: &Xid, state: &str, advice: &str) -> Error {
    Error::new(Code::Protocol, format!("branch {xid} is {state}: {advice}"))
}

fn rolled_back(xid: &Xid, code: Code) -> Error {
    let why = match code {
        Code::Integrity => "after an op failed",
        Code::Deadlock => "to break a deadlock",
        Code::Timeout => "at a time limit",
        _ => "on request",
    };
    Error::new(code, format!("branch {xid} was rolled back {why}: run the transaction again"))
}

fn forced_outcome(xid: &Xid, forced: Outcome) -> Error {
    let (code, done) = match forced {
        Outcome::Committed => (Code::HeuristicCommit, "committed"),
        Outcome::RolledBack => (Code::HeuristicRollback, "rolled back"),
    };
    Error::new(
        code,
        format!("branch {xid} was {done} by force: check the other branches, then forget it"),
    )
}
