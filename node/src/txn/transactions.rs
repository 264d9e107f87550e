//! The face of this folder: it sorts requests, and keeps work moving as events apply and time passes.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;
use xashard_client::wire::{Action, Admin, Answer, Op, Reply, Request, Table, TableList, Verb};
use xashard_client::{Code, Error, Json};

use super::admission::Load;
use super::branches::Due;
use super::executor::{Executor, existing_table};
use super::inspect::Inspector;
use super::locks::Owner;
use super::outbox::{AfterCommit, PendingReply};
use super::outcomes::needs_reuse_event;
use super::outflow::{Outflow, Pull};
use super::snapshots::writes_of;
use super::task::{Ending, OpsTask, Task};
use super::xa_states::{self, LoggedStep, OpenStep, Phase, is_fresh_start};
use super::xid_queue::XaCall;
use super::{
    Blocker, Conditions, Grant, Now, Output, PlainRead, Refusal, Remedy, SnapshotId, Step, Ticket,
    expiry, waits,
};
use crate::format::slots::{SYSTEM_TABLE, Sharding};
use crate::format::{Event, Ledger, Outcome};
use crate::store::State;

const WAITING_STEPS: usize = 10_000;

enum Lockless {
    Request(Box<Request>, Option<Arc<Grant>>),
    Snapshot(SnapshotId, Step),
    Pull(Pull),
}

pub struct Transactions {
    term: u64,
    executor: Executor,
    /// Requests that take no locks, but may take work: they too wait for a turn with effort left.
    lockless: VecDeque<(Ticket, Lockless)>,
    spare_bytes: i64,
    /// The steady time up to which the receipts' age is logged.
    receipts_aged_ms: u64,
    outflow: Option<Outflow>,
    /// The last version of the layout for which the rows of other shards' slots were dropped.
    tidied_version: u64,
}

impl Transactions {
    /// `ledger` must have every event of earlier terms.
    pub fn new(shard: String, term: u64, now: Now, ledger: &Ledger, snapshot_bytes: usize) -> Self {
        let mut executor = Executor::new(shard, now, ledger, snapshot_bytes);
        executor.outbox.stamper.level = ledger.level();
        executor.outbox.stamper.set_time(now.wall_us);
        Self {
            term,
            executor,
            lockless: VecDeque::new(),
            spare_bytes: 0,
            receipts_aged_ms: now.steady_ms,
            outflow: None,
            tidied_version: 0,
        }
    }

    pub fn term(&self) -> u64 {
        self.term
    }

    pub fn set_time(&mut self, now: Now) {
        self.executor.now = now;
        self.executor.outbox.stamper.set_time(now.wall_us);
    }

    /// The commit of a branch that was prepared before this event repeats its writes, for the feed.
    pub fn set_first_recent(&mut self, event: u64) {
        self.executor.outbox.stamper.first_recent = event;
    }

    /// The next event tells all replicas to keep the log from there.
    pub fn note_reader(&mut self, from: u64) {
        self.executor.outbox.stamper.note_reader(from);
    }

    /// The disk space that new writes may take. Negative when the disk is nearly full.
    pub fn set_spare_bytes(&mut self, bytes: i64) {
        self.spare_bytes = bytes;
    }

    /// What large answers may take before more of them are refused.
    pub fn set_answer_room(&mut self, bytes: usize) {
        self.executor.outbox.room_bytes = bytes;
    }

    pub fn request(
        &mut self,
        ticket: Ticket,
        request: Request,
        conditions: Conditions,
        state: &State,
    ) -> Result<()> {
        let executor = &mut self.executor;
        let ahead_on_xid =
            if let Request::Xa(xid, _) = &request { executor.xids.ahead(xid) } else { 0 };
        let load = Load {
            branches: &executor.branches,
            ledger: &state.ledger,
            waiting_requests: executor.waiting_requests() + self.lockless.len(),
            ahead_on_xid,
            spare_bytes: self.spare_bytes,
        };
        let admits_key = conditions.keyed.iter().try_for_each(|_| load.admit_receipt());
        if let Err(error) = admits_key.and_then(|()| load.admit(&request)) {
            executor.outbox.send(ticket, Err(error.into()));
            return Ok(());
        }
        let commit = |ops: Vec<Op>, reports: bool, conditions: Conditions| {
            let task = OpsTask::new(ops, Some(Ending::Commit(None)), None);
            OpsTask { reports, ..task }.under(conditions)
        };
        let (task, lock_wait_ms) = match request {
            Request::Xa(xid, verb) => {
                // A wait for locks may be long, so it holds up neither a rollback nor the refusal
                // of a second start.
                let interrupts = executor.branches.open_owner(&xid).is_some()
                    && (matches!(verb, Verb::Rollback(_)) || is_fresh_start(&verb));
                let call = XaCall { ticket, conditions, xid, verb };
                match ahead_on_xid == 0 || interrupts {
                    true => self.call(call, state)?,
                    false => executor.xids.push(call),
                }
                return self.settle(state);
            }
            Request::Transact(body) => (commit(body.ops, true, conditions), body.lock_wait_ms),
            Request::Put { table, key, value } => {
                (commit(vec![Op::new(table, Action::Put { key, value })], false, conditions), None)
            }
            Request::Delete { table, key } => {
                (commit(vec![Op::delete(table, key)], true, conditions), None)
            }
            Request::Get { table, key, .. } => (Task::Read(PlainRead::key(&table, &key)), None),
            Request::Scan { table, scan, .. } => {
                (Task::Read(PlainRead::scan(&table, &scan, &conditions.scans)), None)
            }
            Request::Resolve(gtrid, body) => (Task::Resolve(gtrid, body), None),
            Request::CreateTable(name, body) if !state.ledger.tables.contains_key(&name) => {
                (Task::CreateTable(name, body.engine.into()), None)
            }
            Request::DropTable(name) => (Task::DropTable(name), None),
            Request::CreateTable(name, body) => {
                let has = state.ledger.tables[&name].engine;
                executor.outbox.confirm(ticket, existing_table(&name, has, body.engine.into()));
                return Ok(());
            }
            lockless => {
                let grant = conditions.table_grant().cloned();
                self.lockless.push_back((ticket, Lockless::Request(Box::new(lockless), grant)));
                return self.settle(state);
            }
        };
        let owner = executor.branches.start(None, None, lock_wait_ms, executor.now.steady_ms);
        executor.begin(owner, ticket, task, state)?;
        self.settle(state)
    }

    pub fn tick(&mut self, state: &State) -> Result<()> {
        self.resume(state)
    }

    /// Begins a turn, with the work that earlier ones put off.
    pub fn resume(&mut self, state: &State) -> Result<()> {
        self.executor.begin_turn();
        self.executor.snapshots.tidy(self.executor.now);
        self.settle(state)
    }

    pub fn has_backlog(&self) -> bool {
        let executor = &self.executor;
        executor.has_runnable()
            || executor.xids.has_freed()
            || executor.branches.is_due(executor.now.steady_ms)
            || !self.lockless.is_empty()
    }

    /// Encoded events for the log, oldest first: at least one, and then up to `max_bytes`.
    pub fn take_proposals(&mut self, max_bytes: usize) -> Vec<Bytes> {
        self.executor.outbox.take_proposals(max_bytes)
    }

    /// The oldest event proposed. Apply it, then call [`Self::applied`].
    pub fn next_committed(&mut self) -> Option<(Event, AfterCommit)> {
        self.executor.outbox.next_committed()
    }

    /// Tell it of every event, its own or not, just before that is applied. Gives the effort that this took.
    pub fn before_apply(&mut self, event: &Event, state: &State) -> Result<usize> {
        self.outflow
            .take_if(|outflow| !outflow.note(writes_of(event, &state.ledger), &state.ledger));
        let effort = self.executor.snapshots.before_apply(event, state, self.executor.now)?;
        Ok(effort.unsigned_abs())
    }

    pub fn applied(&mut self, after: AfterCommit, state: &State) -> Result<()> {
        let AfterCommit { ticket, owner, xid, outcome, reply } = after;
        let (executor, ledger) = (&mut self.executor, &state.ledger);
        executor.outbox.stamper.level = ledger.level();
        executor.pending.note_applied(executor.outbox.applied());
        executor.acknowledged.note_applied(executor.outbox.applied());
        let prepared =
            xid.as_ref().filter(|_| outcome.is_none()).and_then(|it| ledger.branches.get(it));
        match (owner, prepared) {
            (Some(owner), Some(logged)) => {
                executor.preparing -= 1;
                executor.branches.keep_prepared(owner, &logged.prepared, executor.now.steady_ms);
            }
            (Some(owner), None) => executor.branches.release(owner),
            (None, _) => {}
        }
        if let Some(xid) = &xid {
            if let Some(outcome) = outcome {
                executor.branches.forget_prepared(xid);
                executor.outcomes.record_logged(xid, outcome, ledger);
            }
            executor.xids.free(xid);
        }
        let reply = match reply {
            PendingReply::Ready(Reply::Answer(answer)) => {
                Answer { gtid: Some(ledger.lineage.gtid(ledger.applied)), ..answer }.into()
            }
            PendingReply::Ready(reply) => reply,
            PendingReply::Aborted(gtrid, verdict) => {
                // The shard's own branch can never commit now, so its locks are freed.
                if let Some(own) = executor.own_branch(&gtrid) {
                    let message =
                        format!("transaction {gtrid} was aborted by a resolver: run it again");
                    executor.abort(own, Error::new(Code::RolledBack, message));
                }
                verdict.into()
            }
            PendingReply::Decisions(body) => expiry::page(&body, state)?.into(),
            PendingReply::GoOn(call) => {
                self.call(*call, state)?;
                return self.settle(state);
            }
        };
        executor.outbox.send(ticket, Ok(reply));
        self.settle(state)
    }

    /// A context with which to ask a majority whether this is still the primary, if any answer
    /// waits for that. The question covers all that do.
    pub fn begin_confirmation(&mut self) -> Option<Vec<u8>> {
        self.executor.outbox.begin_confirmation()
    }

    pub fn confirmed(&mut self, context: &[u8]) {
        self.executor.outbox.confirmed(context);
    }

    pub fn answer_once_confirmed(&mut self, ticket: Ticket, answer: Result<Reply, Error>) {
        self.executor.outbox.confirm(ticket, answer);
    }

    /// As `answer_once_confirmed`, for an answer that may be large.
    pub fn answer_read(&mut self, ticket: Ticket, answer: Result<Reply, Error>) {
        self.executor.answer_read(ticket, answer);
    }

    /// Logs an event that takes no locks, and answers once it is applied.
    pub fn log(&mut self, ticket: Ticket, event: Event) {
        self.executor.outbox.log(ticket, None, event, PendingReply::done());
    }

    /// Takes back a bar on old transactions that lies in the future.
    pub fn reset_expiry(&mut self, ticket: Ticket, ledger: &Ledger) {
        match self.executor.decisions.expiry.reset(ledger, self.executor.now) {
            Ok(event) => self.log(ticket, event),
            Err(error) => self.answer_once_confirmed(ticket, Err(error)),
        }
    }

    /// Logs the time that has passed for the receipts, if there are any. Time without a primary
    /// does not count, and no wall clock is read, so none is dropped early.
    pub fn age_receipts(&mut self, ticket: Ticket, retention_ms: u64, ledger: &Ledger) {
        let now_ms = self.executor.now.steady_ms;
        let by_ms = now_ms - std::mem::replace(&mut self.receipts_aged_ms, now_ms);
        match ledger.extension.receipts.tables().next() {
            Some(_) => self.log(ticket, Event::AgeReceipts { by_ms, retention_ms }),
            None => self.executor.outbox.send(ticket, Ok(Answer::default().into())),
        }
    }

    /// The answer is the JSON of [`Waits`](super::Waits).
    pub fn report_waits(&mut self, ticket: Ticket) {
        let Executor { branches, outbox, now, .. } = &mut self.executor;
        let waits = waits::long_waits(branches, self.term, now.steady_ms);
        let answer = Json::of(&waits).map(Reply::from);
        // An empty report makes no victim, so it need not be confirmed.
        match waits.waits.is_empty() {
            true => outbox.send(ticket, answer.map_err(Refusal::from)),
            false => {
                let steps = waits.waits.iter().map(|wait| 1 + wait.holders.len()).sum();
                self.executor.spend_on_locks(steps);
                self.executor.answer_read(ticket, answer)
            }
        }
    }

    /// Removes the rows of slots that have left, once no snapshot shows them.
    pub fn drop_moved_slots(&mut self, ticket: Ticket, ledger: &Ledger) {
        let (Sharding { layout, changed_at, parts }, shard) =
            (&ledger.extension.sharding, &*self.executor.shard);
        let mut slots = BTreeSet::new();
        if self.tidied_version != layout.version
            && layout.moved.contains(shard)
            && !self.executor.snapshots.reach_before(*changed_at)
        {
            self.tidied_version = layout.version;
            slots.extend(parts.values().flat_map(|parts| parts.keys()));
            slots.retain(|&slot| {
                layout.owner(slot) != Some(shard) && !layout.is_moving_to(shard, slot)
            });
        }
        match slots.is_empty() {
            true => self.executor.outbox.send(ticket, Ok(Answer::default().into())),
            false => self.log(ticket, Event::DropSlots { version: layout.version, slots }),
        }
    }

    pub fn snapshot_step(&mut self, ticket: Ticket, id: SnapshotId, step: Step) {
        self.queue(ticket, Lockless::Snapshot(id, step));
    }

    pub fn pull(&mut self, ticket: Ticket, pull: Pull) {
        self.queue(ticket, Lockless::Pull(pull));
    }

    /// It waits for a turn with effort left.
    fn queue(&mut self, ticket: Ticket, lockless: Lockless) {
        match self.lockless.len() < WAITING_STEPS {
            true => self.lockless.push_back((ticket, lockless)),
            false => {
                let error =
                    Error::overloaded("too many requests wait for the primary: try again shortly");
                self.executor.outbox.send(ticket, Err(error.into()))
            }
        }
    }

    /// It does nothing if that wait has ended.
    pub fn apply_remedy(&mut self, ticket: Ticket, remedy: Remedy) {
        let (executor, Remedy { term, branch, turn, rolls_back }) = (&mut self.executor, remedy);
        match term == self.term && executor.branches.locks.turn(branch) == Some(turn) {
            true if rolls_back => {
                executor.give_up_waiting(branch, Code::Deadlock, "is in a deadlock across shards")
            }
            true => executor.branches.locks.let_jump(branch),
            false => {}
        }
        executor.outbox.send(ticket, Ok(Answer::default().into()));
    }

    pub fn take_outputs(&mut self) -> impl Iterator<Item = Output> {
        self.executor.outbox.outputs.drain(..)
    }

    /// Whether all that is left to answer waits for locks.
    pub fn is_drained(&self) -> bool {
        self.executor.outbox.len() == 0 && !self.has_backlog()
    }

    pub fn step_down(self) -> impl Iterator<Item = Output> {
        let Executor { branches, xids, outbox, .. } = self.executor;
        let lockless = self.lockless.iter().map(|(ticket, ..)| *ticket);
        let mut tickets = Vec::from_iter(branches.tickets().chain(xids.tickets()).chain(lockless));
        tickets.sort_unstable();
        outbox.abandon(tickets).into_iter()
    }

    pub fn open_branches(&self) -> usize {
        self.executor.branches.open_count()
    }

    pub fn lock_waiters(&self) -> usize {
        self.executor.branches.locks.waiter_count()
    }

    pub fn unfinished_bytes(&self) -> usize {
        self.executor.branches.footprints.bytes()
    }

    /// Does what has become possible, one of each kind in turn, for as long as effort is left.
    fn settle(&mut self, state: &State) -> Result<()> {
        let mut did_some = true;
        while did_some && self.executor.has_effort_left() {
            let call = self.executor.xids.next_call();
            did_some = call.map(|call| self.call(call, state)).transpose()?.is_some();
            if let Some(due) = self.executor.branches.next_due(self.executor.now.steady_ms) {
                self.meet_deadline(due, &state.ledger);
                did_some = true;
            }
            did_some |= self.executor.run_next(state)?;
            if let Some((ticket, lockless)) = self.lockless.pop_front() {
                match lockless {
                    Lockless::Request(request, grant) => {
                        self.answer_without_locks(ticket, *request, grant.as_deref(), state)?
                    }
                    Lockless::Snapshot(id, step) => {
                        let executor = &mut self.executor;
                        let answer = executor.snapshots.step(id, step, state, executor.now)?;
                        executor.spend_on_snapshots();
                        executor.answer_read(ticket, answer.map(Reply::from));
                    }
                    Lockless::Pull(pull) => {
                        let executor = &mut self.executor;
                        let pulled = Outflow::pull(
                            &mut self.outflow,
                            pull,
                            &executor.shard,
                            self.term,
                            state,
                        )?;
                        executor.spend(pulled.as_ref().map_or(0, |(_, effort)| *effort));
                        executor.answer_read(
                            ticket,
                            pulled.and_then(|(it, _)| Json::of(&it)).map(Reply::from),
                        );
                    }
                }
                did_some = true;
            }
        }
        Ok(())
    }

    fn call(&mut self, call: XaCall, state: &State) -> Result<()> {
        let (executor, ledger, ticket) = (&mut self.executor, &state.ledger, call.ticket);
        let now_ms = executor.now.steady_ms;
        executor.spend_on_locks(0);
        if let Some(grant) = call.conditions.table_grant()
            && let Err(error) = executor.inspector(ledger, Some(grant)).check_access(&call.xid)
        {
            executor.outbox.confirm(ticket, Err(error));
            return Ok(());
        }
        if let Some(logged) = ledger.branches.get(&call.xid) {
            let xid = call.xid.clone();
            match xa_states::on_logged(call, logged, ledger) {
                Ok(LoggedStep::Log(event)) => {
                    let owner = executor.branches.prepared_owner(&xid);
                    executor.outbox.stamper.note_branch(&event, logged);
                    owner.inspect(|owner| executor.hand_locks_on(*owner, &event, ledger));
                    executor.log(ticket, owner, event, PendingReply::done());
                }
                Ok(LoggedStep::KeepAlive) => {
                    executor.branches.keep_alive(&xid, now_ms);
                    let gtid = Some(ledger.lineage.gtid(logged.event));
                    executor
                        .outbox
                        .confirm(ticket, Ok(Answer { gtid, ..Answer::default() }.into()));
                }
                Ok(LoggedStep::AskHome(question)) => {
                    executor.outbox.send(ticket, Err(Refusal::AskHome(question)))
                }
                Err(error) => executor.outbox.confirm(ticket, Err(error)),
            }
            return Ok(());
        }
        let mut owner = executor.branches.open_owner(&call.xid);
        let is_expired = |owner: &mut Owner| executor.branches.open(*owner).phase == Phase::Expired;
        if is_fresh_start(&call.verb)
            && let Some(expired) = owner.take_if(is_expired)
        {
            executor.discard(expired, Some(Outcome::RolledBack));
        }
        if owner.is_none() && is_fresh_start(&call.verb) && needs_reuse_event(&call.xid, ledger) {
            executor.log(
                ticket,
                None,
                Event::Reuse(call.xid.clone()),
                PendingReply::GoOn(Box::new(call)),
            );
            return Ok(());
        }
        match (owner, call.verb) {
            (Some(owner), verb) => return self.call_open(owner, XaCall { verb, ..call }, state),
            (None, Verb::Start(work)) if !work.join && !work.resume => {
                let owner = executor.branches.start(
                    Some(call.xid),
                    work.timeout_ms,
                    work.lock_wait_ms,
                    now_ms,
                );
                if let Some(grant) = call.conditions.table_grant() {
                    executor.branches.open(owner).starter = Some(grant.clone());
                }
                let task = OpsTask::of(work, None).under(call.conditions);
                return executor.begin(owner, ticket, task, state);
            }
            (None, verb) => {
                let error = executor.outcomes.no_branch(&call.xid, Some(&verb), ledger);
                executor.outbox.confirm(ticket, Err(error));
            }
        }
        Ok(())
    }

    fn call_open(&mut self, owner: Owner, call: XaCall, state: &State) -> Result<()> {
        let (executor, XaCall { ticket, conditions, xid, verb }) = (&mut self.executor, call);
        let open = executor.branches.open(owner);
        let answer = match xa_states::on_open(&xid, verb, open, &state.ledger) {
            Ok(OpenStep::Run(phase, ends_owed, lock_wait_ms, task)) => {
                (open.phase, open.ends_owed) = (phase, ends_owed);
                open.lock_wait_ms = lock_wait_ms.unwrap_or(open.lock_wait_ms);
                return executor.begin(owner, ticket, task.under(conditions), state);
            }
            Ok(OpenStep::Become(phase, ends_owed)) => {
                (open.phase, open.ends_owed) = (phase, ends_owed);
                Ok(())
            }
            Ok(OpenStep::Fail) => {
                executor.branches.doom(owner, Code::RolledBack);
                Ok(())
            }
            Ok(OpenStep::RollBack(answer)) => {
                if let Some(interrupted) = executor.take_request(owner) {
                    let error = xa_states::rolled_back(&xid, Code::RolledBack);
                    executor.outbox.confirm(interrupted.ticket, Err(error));
                }
                executor.discard(owner, Some(Outcome::RolledBack));
                answer
            }
            Err(error) => Err(error),
        };
        executor.outbox.confirm(ticket, answer.map(|()| Answer::default().into()));
        Ok(())
    }

    fn meet_deadline(&mut self, due: Due, ledger: &Ledger) {
        let executor = &mut self.executor;
        executor.spend_on_locks(0);
        match due {
            Due::LockWait(owner) => {
                let why = format!(
                    "passed its limit of {} ms",
                    executor.branches.open(owner).lock_wait_ms
                );
                executor.give_up_waiting(owner, Code::Timeout, &why);
            }
            Due::Timeout(owner) if executor.branches.open(owner).phase == Phase::Expired => {
                executor.discard(owner, Some(Outcome::RolledBack))
            }
            Due::Timeout(owner) => {
                let message = "the branch passed its timeout and is rolled back: run it again";
                executor.abort(owner, Error::new(Code::Timeout, message));
                if executor.branches.get(owner).is_some() {
                    executor.branches.expire(owner, executor.now.steady_ms);
                }
            }
            Due::Resolve(xid) => {
                let blocker = Blocker {
                    shard: executor.shard.clone(),
                    shard_uid: ledger.lineage.uid().map(ToString::to_string).unwrap_or_default(),
                    branch: executor.inspector(ledger, None).describe(&ledger.branches[&xid], 1),
                };
                executor.outbox.outputs.push(Output::Resolve(blocker));
            }
        }
    }

    fn answer_without_locks(
        &mut self,
        ticket: Ticket,
        request: Request,
        grant: Option<&Grant>,
        state: &State,
    ) -> Result<()> {
        let (executor, ledger) = (&mut self.executor, &state.ledger);
        let inspector =
            Inspector { branches: &executor.branches, ledger, now: executor.now, grant };
        let mut log = |event: Event, reply: PendingReply| {
            executor.outbox.log(ticket, None, event, reply);
            Ok(())
        };
        let answer = match request {
            Request::Recover => {
                let list = inspector.list(&executor.shard);
                // To count the waiters or to check the tables, it has looked at every lock.
                if executor.branches.locks.waiter_count() > 0 || grant.is_some() {
                    executor.spend_on_locks(executor.branches.footprints.keys());
                }
                Ok(list.into())
            }
            Request::Inspect(xid) => inspector.check_access(&xid).and_then(|()| {
                inspector.detail(&xid).map(Reply::from).ok_or_else(|| {
                    match executor.xids.ahead(&xid) {
                        0 => executor.outcomes.no_branch(&xid, None, ledger),
                        _ => Error::unavailable(format!("branch {xid} is being logged: ask again")),
                    }
                })
            }),
            Request::Tables => {
                let plain = ledger.tables.iter().map(|(name, id)| (name, id.engine));
                let sharded = ledger.layout().tables.iter().map(|(name, it)| (name, it.engine));
                let shown = plain.chain(sharded).filter(|(name, _)| *name != SYSTEM_TABLE);
                let mut tables = Vec::from_iter(
                    shown.map(|(name, engine)| Table { name: name.clone(), engine: engine.into() }),
                );
                tables.sort_by(|a, b| a.name.cmp(&b.name));
                Ok(TableList { tables }.into())
            }
            Request::Admin(Admin::Directory(directory))
                if directory.shards == ledger.directory.shards =>
            {
                Ok(Answer::default().into())
            }
            Request::Admin(Admin::Directory(directory)) => {
                return log(Event::Directory(Arc::new(directory.into())), PendingReply::done());
            }
            Request::Admin(Admin::Mark) => return log(Event::Mark, PendingReply::done()),
            Request::Admin(Admin::ExpireDecisions(body)) => {
                match executor.decisions.expiry.advance(&body, state, executor.now.steady_ms)? {
                    Some(event) => return log(event, PendingReply::Decisions(body)),
                    None => Ok(expiry::page(&body, state)?.into()),
                }
            }
            Request::Admin(Admin::DropDecisions(body)) => {
                match executor.decisions.expiry.check_expired(&body.gtrids, ledger) {
                    Ok(()) => return log(Event::DropDecisions(body.gtrids), PendingReply::done()),
                    Err(error) => Err(error),
                }
            }
            _ => Err(Error::invalid("this request is for one replica, not for the primary")),
        };
        executor.answer_read(ticket, answer);
        Ok(())
    }
}
