//! The XA state table: what each verb does to a branch in each state. It changes nothing itself.

use xashard_client::wire::{End, Finish, Prepare, Request, Verb, Work};
use xashard_client::{Code, Error, Xid};

use super::branches::Open;
use super::outcomes::no_branch_at;
use super::task::{Ending, OpsTask};
use super::xid_queue::XaCall;
use super::{Authority, Conditions, HomeQuestion};
use crate::format::{Event, Ledger, Logged, Outcome};

/// The state of a branch that is not prepared.
#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Active,
    Suspended,
    Idle,
    /// Its writes and locks are gone. The code says why.
    RollbackOnly(Code),
    /// Past its timeout. It lingers only to say so, and its XID may be started anew.
    Expired,
}

pub enum OpenStep {
    /// With the phase and the ends owed that the branch has from now on.
    Become(Phase, u32),
    /// As `Become`, and it runs a task, with this limit on lock waits if one is given.
    Run(Phase, u32, Option<u64>, Box<OpsTask>),
    Fail,
    /// It ends, with this answer.
    RollBack(Result<(), Error>),
}

pub enum LoggedStep {
    Log(Event),
    /// The coordinator has repeated its prepare, to show that it is still at work.
    KeepAlive,
    AskHome(Box<HomeQuestion>),
}

pub fn is_fresh_start(verb: &Verb) -> bool {
    matches!(verb, Verb::Start(Work { join: false, resume: false, .. }))
}

pub fn on_open(xid: &Xid, verb: Verb, open: &Open, ledger: &Ledger) -> Result<OpenStep, Error> {
    let Open { phase, ends_owed, .. } = *open;
    let before = Some((phase, ends_owed));
    let wrong = |advice: &str| Err(wrong_state(xid, phase.name(), advice));
    let work_on = |work: Work, joins: u32, reports: bool| {
        if work.then.is_some() && ends_owed + joins > 1 {
            return Err(wrong_state(xid, "joined", "end it for each join before you use `then`"));
        }
        let (lock_wait_ms, task) = (work.lock_wait_ms, OpsTask::of(work, before));
        let task = OpsTask { reports: reports || task.reports, ..task };
        Ok(OpenStep::Run(Phase::Active, ends_owed + joins, lock_wait_ms, Box::new(task)))
    };
    let finish = |ending: Ending| {
        let task = OpsTask::new(vec![], Some(ending), before);
        Ok(OpenStep::Run(phase, ends_owed, None, Box::new(task)))
    };
    match (verb, phase) {
        (verb, _) if is_fresh_start(&verb) => Err(in_use(xid)),
        (
            Verb::Commit(Finish { gtid: Some(gtid), .. })
            | Verb::Rollback(Finish { gtid: Some(gtid), .. }),
            _,
        ) => Err(no_branch_at(xid, &gtid, ledger)),
        (
            Verb::Commit(Finish { heuristic: true, .. })
            | Verb::Rollback(Finish { heuristic: true, .. }),
            _,
        ) => wrong("only a prepared branch's outcome can be forced"),
        (Verb::Rollback(_), _) => Ok(OpenStep::RollBack(Ok(()))),
        (Verb::Forget, _) => wrong("only a heuristic outcome can be forgotten"),
        (verb, Phase::RollbackOnly(_) | Phase::Expired) => {
            let code = if let Phase::RollbackOnly(code) = phase { code } else { Code::Timeout };
            match verb {
                Verb::Start(Work { then: None, .. })
                | Verb::Ops(Work { then: None, .. })
                | Verb::End(_) => Err(rolled_back(xid, code)),
                _ => Ok(OpenStep::RollBack(Err(rolled_back(xid, code)))),
            }
        }
        (Verb::Start(work), Phase::Active | Phase::Idle) if work.join => work_on(work, 1, false),
        (Verb::Start(work), Phase::Suspended) if work.resume => work_on(work, 0, false),
        (Verb::Start(_), Phase::Suspended) => wrong("resume it, do not join it"),
        (Verb::Start(_), _) => wrong("only a suspended branch can be resumed"),
        (Verb::Ops(work), Phase::Active) => work_on(work, 0, true),
        (Verb::Ops(_), Phase::Suspended) => wrong("resume it before you run ops"),
        (Verb::Ops(_), _) => wrong("join it before you run ops"),
        (Verb::End(_), Phase::Idle) => {
            wrong("it has ended already, so prepare, commit or roll it back")
        }
        (Verb::End(End { suspend: true, .. }), Phase::Suspended) => wrong("resume it or end it"),
        (Verb::End(End { fail: true, .. }), _) => Ok(OpenStep::Fail),
        (Verb::End(End { suspend: true, .. }), _) => {
            Ok(OpenStep::Become(Phase::Suspended, ends_owed))
        }
        (Verb::End(_), _) if ends_owed == 1 => Ok(OpenStep::Become(Phase::Idle, 0)),
        (Verb::End(_), _) => Ok(OpenStep::Become(Phase::Active, ends_owed - 1)),
        (Verb::Prepare(Prepare { home }), Phase::Idle) => {
            finish(Ending::Prepare { home, hold_reads: false })
        }
        (Verb::Prepare(_), _) => wrong("end it before you prepare it"),
        (Verb::Commit(Finish { one_phase: true, .. }), Phase::Idle) => finish(Ending::Commit(None)),
        (Verb::Commit(_), Phase::Idle) => wrong("prepare it first, or commit it with `one_phase`"),
        (Verb::Commit(_), _) => wrong("end it before you commit it"),
    }
}

pub fn on_logged(call: XaCall, logged: &Logged, ledger: &Ledger) -> Result<LoggedStep, Error> {
    let XaCall { conditions: Conditions { authority, .. }, xid, verb, .. } = call;
    let home = logged.prepared.home.clone().map(Into::into);
    let (body, outcome) = match (&verb, logged.forced) {
        (verb, _) if is_fresh_start(verb) => return Err(in_use(&xid)),
        (Verb::Commit(body), _) => (body, Outcome::Committed),
        (Verb::Rollback(body), _) => (body, Outcome::RolledBack),
        (Verb::Forget, Some(_)) => return Ok(LoggedStep::Log(Event::Forget(xid))),
        (_, Some(_)) => return Err(wrong_state(&xid, "ended by force", "forget it")),
        (Verb::Prepare(again), None) if home.is_some() && again.home == home => {
            return Ok(LoggedStep::KeepAlive);
        }
        (_, None) => return Err(wrong_state(&xid, "prepared", "commit it or roll it back")),
    };
    let gtid = ledger.lineage.gtid(logged.event);
    if let Some(meant) = body.gtid.as_ref().filter(|meant| **meant != gtid) {
        return Err(no_branch_at(&xid, meant, ledger));
    }
    if let Some(forced) = logged.forced {
        return Err(forced_outcome(&xid, forced));
    }
    if body.one_phase {
        return Err(wrong_state(&xid, "prepared", "commit it without `one_phase`"));
    }
    let heuristic = body.heuristic;
    let is_coordinator = || body.secret.is_some_and(|it| xid.gtrid().was_begun_with(&it));
    match home.filter(|_| authority != Authority::Checked && (heuristic || !is_coordinator())) {
        Some(home) => {
            let request = Request::Xa(xid, verb);
            Ok(LoggedStep::AskHome(Box::new(HomeQuestion { request, home, gtid })))
        }
        None => Ok(LoggedStep::Log(Event::Finish { xid, outcome, heuristic })),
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

pub fn rolled_back(xid: &Xid, code: Code) -> Error {
    let why = match code {
        Code::Integrity => "after an op failed",
        Code::Deadlock => "to break a deadlock",
        Code::Timeout => "at a time limit",
        _ => "on request",
    };
    Error::new(code, format!("branch {xid} was rolled back {why}: run the transaction again"))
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
