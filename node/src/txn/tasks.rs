//! A request's way from asking for locks to its event or its answer.

use std::sync::Arc;

use anyhow::Result;
use xashard_client::wire::{Answer, Op, OpResult, Reply};
use xashard_client::{Code, Error, Xid};

use super::Transactions;
use super::branch::{Ending, Task, Waiting};
use super::outbox::Owed;
use crate::format::{EngineKind, Event, Lock, Mode, Outcome, Prepared, key};
use crate::store::State;
use crate::txn::locks::{Acquired, Owner};
use crate::txn::{Ticket, ops};

impl Task {
    fn locks(&self, xid: Option<&Xid>) -> Vec<Lock> {
        match self {
            Self::Ops { ops, ending, .. } => {
                let decides = xid.filter(|_| matches!(ending, Some(Ending::Commit(Some(_)))));
                ops.iter()
                    .map(ops::lock)
                    .chain(decides.map(|xid| Lock::decision(&xid.gtrid())))
                    .collect()
            }
            Self::Read(read) => vec![read.lock()],
            Self::Resolve(gtrid, _) => vec![Lock::decision(gtrid)],
            Self::CreateTable(table, _) | Self::DropTable(table) => {
                vec![Lock::range(key::whole_table(table), Mode::Exclusive)]
            }
        }
    }

    fn ops(&self) -> &[Op] {
        if let Self::Ops { ops, .. } = self { ops } else { &[] }
    }
}

impl Transactions {
    pub(super) fn begin(
        &mut self,
        owner: Owner,
        ticket: Ticket,
        task: Task,
        state: &State,
    ) -> Result<()> {
        self.charge(owner, task.ops().iter().map(ops::bytes).sum());
        let xid = self.branch(owner).xid.clone();
        // The resolver must not wait behind a home's request, which may itself wait for long.
        let urgent = matches!(task, Task::Resolve(..));
        let acquired = self.locks.acquire(owner, task.locks(xid.as_ref()), urgent);
        if acquired == Acquired::Granted {
            return self.perform(owner, ticket, task, state);
        }
        self.branch(owner).waiting = Some(Waiting { ticket, task, since_ms: self.now.steady_ms });
        if let Some(xid) = xid {
            self.busy.entry(xid).or_default();
        }
        if acquired == Acquired::Deadlock {
            self.give_up_waiting(owner, Code::Deadlock, "would have deadlocked");
        }
        Ok(())
    }

    pub(super) fn give_up_waiting(&mut self, owner: Owner, code: Code, why: &str) {
        let mut error = Error::new(
            code,
            format!("the wait for a lock {why}, so the work is rolled back: try again"),
        );
        if let (Some((lock, ..)), Some(waiting)) =
            (self.locks.obstacles(owner).next(), &self.open[&owner].waiting)
        {
            let (table, key) = key::split(&lock.start);
            let what = if lock.end.is_some() { "the keys from" } else { "key" };
            let key = String::from_utf8_lossy(key);
            error.message = format!(
                "the wait for {what} {key:?} of table {table:?} {why}, so the work is rolled back: try again"
            );
            error.op = waiting.task.ops().iter().position(|op| ops::lock(op) == *lock);
        }
        self.abort(owner, error);
    }

    /// The owner holds all the task's locks.
    pub(super) fn perform(
        &mut self,
        owner: Owner,
        ticket: Ticket,
        task: Task,
        state: &State,
    ) -> Result<()> {
        let tables = &state.ledger.tables;
        let (event, owed) = match task {
            Task::Ops { ops, report, ending } => {
                return self.perform_ops(owner, ticket, ops, report, ending, state);
            }
            Task::Read(read) => return self.answer(owner, ticket, read.run(state)?),
            Task::Resolve(gtrid, body) => match self.verdict(&gtrid, &body, state)? {
                Some(verdict) => return self.answer(owner, ticket, verdict.map(Reply::from)),
                None => (Event::Abort(gtrid.clone()), Owed::Aborted(gtrid)),
            },
            Task::CreateTable(name, engine) => match tables.get(&name) {
                Some(table) => {
                    return self.answer(owner, ticket, existing_table(&name, table.engine, engine));
                }
                None => (Event::CreateTable(name, engine), Owed::Answer(None)),
            },
            Task::DropTable(name) if tables.contains_key(&name) => {
                (Event::DropTable(name), Owed::Answer(None))
            }
            Task::DropTable(name) => {
                return self.answer(
                    owner,
                    ticket,
                    Err(Error::new(Code::NotFound, format!("there is no table {name:?}"))),
                );
            }
        };
        self.close(owner);
        self.log(ticket, Some(owner), event, owed);
        Ok(())
    }

    /// Ends work that changed nothing.
    fn answer(&mut self, owner: Owner, ticket: Ticket, answer: Result<Reply, Error>) -> Result<()> {
        self.discard(owner, Outcome::Committed);
        self.outbox.confirm(ticket, answer);
        Ok(())
    }

    fn perform_ops(
        &mut self,
        owner: Owner,
        ticket: Ticket,
        ops: Vec<Op>,
        report: bool,
        ending: Option<Ending>,
        state: &State,
    ) -> Result<()> {
        let open = self.open.get(&owner).and_then(|open| open.xid.as_ref());
        let forbidden = match (&ending, open) {
            (Some(Ending::Commit(Some(decision))), Some(xid)) => {
                self.forbids_commit(&xid.gtrid(), decision, state)?
            }
            _ => None,
        };
        let ran = match forbidden {
            Some(error) => Err(error),
            None => ops::run(ops, state, &mut self.branch(owner).writes)?,
        };
        match (ran.map(|results| report.then_some(results)), ending) {
            (Ok(results), Some(ending)) => {
                return self.conclude(owner, ticket, results, ending, state);
            }
            (Ok(results), None) => {
                self.outbox.confirm(ticket, Ok(Answer { results, ..Answer::default() }.into()))
            }
            (Err(error), ending) => self.fail(owner, ticket, error, ending.is_some()),
        }
        Ok(())
    }

    fn conclude(
        &mut self,
        owner: Owner,
        ticket: Ticket,
        results: Option<Vec<OpResult>>,
        ending: Ending,
        state: &State,
    ) -> Result<()> {
        let unlogged =
            |code: Code, results| Ok(Answer { code, results, ..Answer::default() }.into());
        let wrote = !self.branch(owner).writes.is_empty();
        let event = match ending {
            Ending::Commit(None) if !wrote => {
                return self.answer(owner, ticket, unlogged(Code::Ok, results));
            }
            Ending::Prepare { hold_reads: false, .. } if !wrote => {
                return self.answer(owner, ticket, unlogged(Code::ReadOnly, results));
            }
            Ending::Commit(decision) => {
                let open = self.close(owner);
                let decision = decision
                    .map(|decision| decision.participants.into_iter().map(Into::into).collect());
                Event::CommitOnePhase {
                    xid: open.xid,
                    writes: open.writes.into_iter().collect(),
                    decision,
                }
            }
            Ending::Prepare { home, .. } => {
                if let Err(error) = self.check_room_to_prepare(&state.ledger) {
                    self.fail(owner, ticket, error, true);
                    return Ok(());
                }
                self.preparing += 1;
                let open = self.close(owner);
                let is_other =
                    |lock: &&Lock| lock.end.is_some() || !open.writes.contains_key(&lock.start);
                Event::Prepare(Arc::new(Prepared {
                    other_locks: self.locks.held(owner).iter().filter(is_other).cloned().collect(),
                    xid: open.xid.expect("only a branch with an XID is prepared"),
                    home: home.map(Into::into),
                    prepared_ms: self.now.wall_ms,
                    writes: open.writes.into_iter().collect(),
                }))
            }
        };
        self.log(ticket, Some(owner), event, Owed::Answer(results));
        Ok(())
    }
}

pub fn existing_table(name: &str, has: EngineKind, wanted: EngineKind) -> Result<Reply, Error> {
    if has == wanted {
        return Ok(Answer::default().into());
    }
    Err(Error::new(
        Code::Protocol,
        format!(
            "table {name:?} exists on the {has} engine: drop it before you create it on {wanted}"
        ),
    ))
}
