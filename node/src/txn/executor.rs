//! A task's way from asking for locks to its event or its answer.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use anyhow::Result;
use foldhash::fast::RandomState;
use xashard_client::wire::{Answer, Decided, Reply, Resolve};
use xashard_client::{Code, Error, Gtrid, Xid};

use super::answer_size::large_reply_bytes;
use super::branches::{Branches, UnderWay};
use super::decisions::{self, Decisions};
use super::inspect::Inspector;
use super::locks::{Acquired, Owner};
use super::ops::{self, Effort, LOOKUP_EFFORT};
use super::outbox::{Outbox, PendingReply};
use super::outcomes::{Outcomes, is_logged_as_rolled_back};
use super::ownership::is_of_slots;
use super::pending::Pending;
use super::reads::PlainRead;
use super::snapshots::{Snapshots, View, writes_of};
use super::task::{Ending, OpsTask, Task};
use super::xid_queue::XidQueue;
use super::{Grant, KeyedPart, Now, Ownership, Ticket, admission, entity_tag};
use crate::format::{EngineKind, Event, Ledger, Lock, Outcome, Prepared, Receipt, key};
use crate::store::State;

/// What one turn may do: 500 lookups, or 4 MiB of rows.
const TURN_EFFORT: Effort = 4 << 20;
const LOCK_EFFORT: Effort = 256;

pub struct Executor {
    pub shard: String,
    pub now: Now,
    pub branches: Branches,
    pub xids: XidQueue,
    pub outbox: Outbox,
    pub outcomes: Outcomes,
    pub decisions: Decisions,
    pub snapshots: Snapshots,
    pub pending: Pending,
    /// Those of `pending` that were prepared, which their homes may have acknowledged already. They
    /// rest on nothing that is unapplied, so a plain read can show them and come before all the rest.
    pub acknowledged: Pending,
    /// Prepares that are logged but not applied.
    pub preparing: usize,
    /// Those that have their locks, and wait for a turn with effort left.
    runnable: VecDeque<Owner>,
    /// Of the results that they have so far.
    runnable_bytes: usize,
    effort_left: Effort,
}

impl Executor {
    pub fn new(shard: String, now: Now, ledger: &Ledger, snapshot_bytes: usize) -> Self {
        Self {
            snapshots: Snapshots::new(snapshot_bytes),
            branches: Branches::restored(ledger, now.steady_ms),
            decisions: Decisions::new(shard.clone(), ledger),
            shard,
            now,
            xids: XidQueue::default(),
            outbox: Outbox::new(),
            outcomes: Outcomes::default(),
            pending: Pending::default(),
            acknowledged: Pending::default(),
            preparing: 0,
            runnable: VecDeque::new(),
            runnable_bytes: 0,
            effort_left: TURN_EFFORT,
        }
    }

    pub fn begin_turn(&mut self) {
        self.effort_left = TURN_EFFORT;
    }

    pub fn has_effort_left(&self) -> bool {
        self.effort_left > 0
    }

    pub fn spend(&mut self, effort: Effort) {
        self.effort_left -= effort;
    }

    pub fn spend_on_snapshots(&mut self) {
        self.effort_left -= self.snapshots.take_effort();
    }

    pub fn spend_on_locks(&mut self, locks: usize) {
        self.effort_left -= LOCK_EFFORT * (1 + locks as Effort);
    }

    fn spend_on_searches(&mut self) {
        self.effort_left -= LOCK_EFFORT * self.branches.locks.take_search_steps() as Effort;
    }

    pub fn waiting_requests(&self) -> usize {
        self.outbox.len()
            + self.branches.locks.waiter_count()
            + self.xids.len()
            + self.runnable.len()
    }

    pub fn has_runnable(&self) -> bool {
        !self.runnable.is_empty() || self.branches.locks.has_woken()
    }

    pub fn begin(&mut self, owner: Owner, ticket: Ticket, task: Task, state: &State) -> Result<()> {
        let footprint = task.footprint(&state.ledger);
        let ownership = Ownership { layout: state.ledger.layout(), shard: &self.shard };
        let locked_ops = if matches!(task, Task::Ops(OpsTask { snapshot: None, .. })) {
            task.ops()
        } else {
            &[]
        };
        let admitted = admission::check_growth(owner, &footprint, &self.branches, &state.ledger);
        if let Err(error) = admitted.and_then(|()| ownership.check_early(locked_ops)) {
            self.refuse(owner, ticket, task, error);
            return Ok(());
        }
        self.branches.footprints.add(owner, footprint);
        let request = UnderWay { ticket, task, since_ms: self.now.steady_ms };
        self.lock_and_run(owner, request, state)
    }

    /// Gives one task that has its locks a slice. False if there is none.
    pub fn run_next(&mut self, state: &State) -> Result<bool> {
        let granted = self.branches.locks.next_granted();
        self.spend_on_searches();
        let Some(owner) = granted.or_else(|| self.runnable.pop_front()) else { return Ok(false) };
        match self.take_request(owner) {
            // A plain read holds nothing, so a branch may have been prepared in its way meanwhile.
            Some(request @ UnderWay { task: Task::Read(_), .. }) => {
                self.lock_and_run(owner, request, state)?
            }
            Some(request) => self.run(owner, request, state)?,
            None => {}
        }
        Ok(true)
    }

    /// Rolls an open branch back, and answers its request, if one is under way, with `error`.
    pub fn abort(&mut self, owner: Owner, error: Error) {
        match self.take_request(owner) {
            Some(UnderWay { ticket, task, .. }) => {
                self.fail(owner, ticket, task.ends_branch(), error)
            }
            None => self.branches.doom(owner, error.code),
        }
    }

    pub fn give_up_waiting(&mut self, owner: Owner, code: Code, why: &str) {
        let request = self.branches.get(owner).and_then(|open| open.request.as_deref());
        let Some((UnderWay { task, .. }, lock)) = request.zip(self.branches.locks.awaited(owner))
        else {
            return;
        };
        let (table, key) = key::split(&lock.start);
        let key = String::from_utf8_lossy(key);
        let what = if lock.end.is_some() { "the keys from" } else { "key" };
        let wait = match is_of_slots(lock) {
            true => {
                format!("the wait for {key} of the sharded tables on shard {} {why}", self.shard)
            }
            false => format!("the wait for {what} {key:?} of table {table:?} {why}"),
        };
        let error = match task {
            Task::Resolve(gtrid, _) => {
                Error::unavailable(format!("transaction {gtrid} is being decided: ask again"))
            }
            Task::LookUp(_) => Error::outcome_unknown(
                "a request with this Idempotency-Key is still under way: send this one again",
            ),
            _ => Error::new(code, wait + ", so the work is rolled back: try again"),
        };
        let op = match task {
            Task::Ops(task) => task.run.locks().position(|own| own.start == lock.start),
            _ => None,
        };
        self.abort(owner, error.with(|error| error.op = op));
    }

    /// Ends a branch for which no event is logged.
    pub fn discard(&mut self, owner: Owner, outcome: Option<Outcome>) {
        if let Some(xid) = self.branches.close(owner).xid {
            self.outcomes.record(&xid, outcome);
        }
        self.spend_on_locks(self.branches.locks.held(owner).len());
        self.branches.release(owner);
    }

    pub fn log(&mut self, ticket: Ticket, owner: Option<Owner>, event: Event, reply: PendingReply) {
        if let Some(xid) = event.xid() {
            self.xids.occupy(xid);
        }
        self.outbox.log(ticket, owner, event, reply);
    }

    /// Call it just before `event`, for which `owner` holds the locks, is logged.
    pub fn hand_locks_on(&mut self, owner: Owner, event: &Event, ledger: &Ledger) {
        let (writes, locks) = (writes_of(event, ledger), self.branches.locks.held(owner).len());
        // A rollback keeps them: it may be lost and come again as a commit, which a reader would have missed.
        if event.outcome() == Some(Outcome::Committed) && self.pending.takes(writes, locks, ledger)
        {
            self.pending.add(self.outbox.next_serial(), writes);
            if matches!(event, Event::Finish { .. }) {
                self.acknowledged.add(self.outbox.next_serial(), writes);
            }
            self.branches.locks.release_rows(owner);
        }
    }

    /// For an answer that took work to make, and may be large.
    pub fn answer_read(&mut self, ticket: Ticket, answer: Result<Reply, Error>) {
        let bytes = answer.as_ref().map_or(0, large_reply_bytes);
        self.effort_left -= LOOKUP_EFFORT + bytes as Effort;
        match self.outbox.check_room(bytes, self.runnable_bytes) {
            Ok(()) => self.outbox.confirm(ticket, answer),
            Err(error) => self.outbox.send(ticket, Err(error.into())),
        }
    }

    pub fn inspector<'a>(&'a self, ledger: &'a Ledger, grant: Option<&'a Grant>) -> Inspector<'a> {
        Inspector { branches: &self.branches, ledger, now: self.now, grant }
    }

    /// The open branch that this shard has of a transaction.
    pub fn own_branch(&self, gtrid: &Gtrid) -> Option<Owner> {
        self.branches.open_owner(&Xid::on_shard(gtrid, &self.shard).ok()?)
    }

    pub fn take_request(&mut self, owner: Owner) -> Option<UnderWay> {
        self.branches.get(owner)?;
        let open = self.branches.open(owner);
        let request = *open.request.take()?;
        if let Some(xid) = &open.xid {
            self.xids.free(xid);
        }
        self.runnable_bytes -= result_bytes(&request.task);
        self.spend_on_locks(request.task.ops().len() / 64);
        Some(request)
    }

    fn put_off(&mut self, owner: Owner, request: UnderWay) {
        self.runnable_bytes += result_bytes(&request.task);
        let open = self.branches.open(owner);
        open.request = Some(Box::new(request));
        if let Some(xid) = &open.xid {
            self.xids.occupy(xid);
        }
        self.branches.watch(owner);
        if self.branches.locks.awaited(owner).is_none() {
            self.runnable.push_back(owner);
        }
    }

    fn lock_and_run(&mut self, owner: Owner, mut request: UnderWay, state: &State) -> Result<()> {
        let ownership = Ownership { layout: state.ledger.layout(), shard: &self.shard };
        let locks = request.task.locks(self.branches.open(owner).xid.as_ref(), ownership);
        // The resolver must not wait behind a home's request, which may itself wait for long.
        let urgent = matches!(request.task, Task::Resolve(..));
        let count = locks.len();
        match self.branches.locks.acquire(owner, locks, urgent) {
            Acquired::Granted if self.has_effort_left() => self.run(owner, request, state)?,
            Acquired::Granted | Acquired::Waiting => self.put_off(owner, request),
            Acquired::Deadlock => {
                self.put_off(owner, request);
                self.give_up_waiting(owner, Code::Deadlock, "would have deadlocked");
            }
        }
        self.spend_on_locks(count);
        self.spend_on_searches();
        Ok(())
    }

    /// A page that there is no room for is refused from its first rows: a crowd asks for many.
    fn read(
        &mut self,
        ticket: Ticket,
        read: &PlainRead,
        state: &State,
    ) -> Result<Result<Reply, Error>> {
        if let Err(no_room) = self.outbox.check_room(usize::MAX, self.runnable_bytes)
            && let Some(bytes) = read.large_start(state, &self.shard)?
        {
            self.effort_left -= bytes as Effort;
            return Ok(Err(no_room));
        }
        let answer =
            read.run_in(View::present(state).with_pending(Some(&self.acknowledged)), &self.shard);
        self.outbox.note_read(ticket, self.acknowledged.take_last_read());
        self.effort_left -= self.acknowledged.take_effort();
        answer
    }

    /// The owner holds all the task's locks.
    fn run(&mut self, owner: Owner, request: UnderWay, state: &State) -> Result<()> {
        let (ticket, tables) = (request.ticket, &state.ledger.tables);
        let answer = match request.task {
            // While it waited, one of its tables may have become sharded.
            Task::Ops(OpsTask { snapshot: None, layout: None, locked_for, .. })
                if locked_for != state.ledger.layout().version =>
            {
                return self.lock_and_run(owner, request, state);
            }
            Task::Ops(_) => return self.run_ops(owner, request, state),
            Task::CreateTable(name, _) | Task::DropTable(name)
                if state.ledger.layout().is_sharded(&name) =>
            {
                let message = format!(
                    "table {name:?} is sharded: name no shard to drop it, and give `sharded` to create it"
                );
                Err(Error::new(Code::Protocol, message))
            }
            Task::LookUp(task) => {
                let keyed = task.keyed.as_ref().expect("only a key is looked up");
                match keyed.look_up(state, &mut self.effort_left)? {
                    Some(answer) => answer,
                    None => return self.begin(owner, ticket, Task::Ops(*task), state),
                }
            }
            Task::Read(read) => self.read(ticket, &read, state)?,
            Task::Resolve(gtrid, asked) => return self.resolve(owner, ticket, gtrid, asked, state),
            Task::CreateTable(name, engine) => match tables.get(&name) {
                Some(table) => existing_table(&name, table.engine, engine),
                None => {
                    self.commit(
                        owner,
                        ticket,
                        Event::CreateTable(name, engine),
                        PendingReply::done(),
                    );
                    return Ok(());
                }
            },
            Task::DropTable(name) if tables.contains_key(&name) => {
                self.commit(owner, ticket, Event::DropTable(name), PendingReply::done());
                return Ok(());
            }
            Task::DropTable(name) => {
                Err(Error::new(Code::NotFound, format!("there is no table {name:?}")))
            }
        };
        self.discard(owner, None);
        self.answer_read(ticket, answer);
        Ok(())
    }

    fn commit(&mut self, owner: Owner, ticket: Ticket, event: Event, reply: PendingReply) {
        self.branches.close(owner);
        self.log(ticket, Some(owner), event, reply);
    }

    fn resolve(
        &mut self,
        owner: Owner,
        ticket: Ticket,
        gtrid: Gtrid,
        asked: Resolve,
        state: &State,
    ) -> Result<()> {
        let mut answer = self.decisions.verdict(&gtrid, &asked, state, self.now)?;
        if let Some(verdict) = answer.as_mut().ok().filter(|it| it.outcome == Decided::Undecided) {
            // One that may have committed must not be called undecided, even in a dry run.
            if !asked.dry_run || self.decisions.expiry.is_from_wrong_clock(&gtrid, self.now) {
                let outcome = self.decisions.abort_outcome(&gtrid, &asked, &state.ledger, self.now);
                let verdict = decisions::verdict(outcome, vec![]);
                let reply = PendingReply::Aborted(gtrid.clone(), verdict);
                self.commit(owner, ticket, Event::Abort(gtrid), reply);
                return Ok(());
            }
            // A coordinator that gives no timeout sends no keep-alives either. Its waiting request
            // is then the only sign of its life.
            let own = self.own_branch(&gtrid).and_then(|own| self.branches.get(own));
            let request =
                own.filter(|open| open.timeout_ms.is_none()).and_then(|it| it.request.as_ref());
            if let Some(decision) = request.and_then(|request| request.task.decision()) {
                verdict.participants = decision.participants.clone();
            }
        }
        self.discard(owner, None);
        self.outbox.confirm(ticket, answer.map(Reply::from));
        Ok(())
    }

    fn run_ops(&mut self, owner: Owner, mut request: UnderWay, state: &State) -> Result<()> {
        let (ticket, ends_branch) = (request.ticket, request.task.ends_branch());
        let mut ran = Ok(());
        if let Some((decision, xid)) =
            request.task.decision().zip(self.branches.open(owner).xid.as_ref())
        {
            ran = self.decisions.check_commit(&xid.gtrid(), decision, state, self.now)?;
        }
        let Task::Ops(task) = &mut request.task else { unreachable!("only ops are run so") };
        let layout = match task.layout.take() {
            Some(checked) => checked,
            None => {
                let checked = self.snapshots.layout(task.snapshot, state)?.and_then(|layout| {
                    let ownership = Ownership { layout: &layout, shard: &self.shard };
                    ownership.check(task.run.ops(), &state.ledger).map(|()| layout)
                });
                match checked {
                    Ok(layout) => layout,
                    Err(error) => {
                        self.refuse(owner, ticket, request.task, error);
                        return Ok(());
                    }
                }
            }
        };
        let present = View::present(state).with_pending(Some(&self.pending));
        if let Some((wanted, op)) = task.precondition.take().zip(task.run.ops().first()) {
            let tag = present.get(&ops::key_of(op))?.map(|value| entity_tag(&value));
            ran = wanted.check(tag.as_deref());
        }
        while let Some(op) = task.run.next_op().filter(|_| ran.is_ok() && self.has_effort_left()) {
            let view = match task.snapshot {
                Some(id) => self.snapshots.view(id, &op.table, state),
                None => Ok(present),
            };
            let writes = &mut self.branches.open(owner).writes;
            let ownership = Ownership { layout: &layout, shard: &self.shard };
            ran = match view {
                Ok(view) => {
                    task.run.step(view, ownership, writes)?.map(|effort| self.effort_left -= effort)
                }
                Err(gone) => Err(gone),
            };
            self.effort_left -= self.snapshots.take_effort() + self.pending.take_effort();
        }
        let last_read = self.pending.take_last_read();
        self.outbox.note_read(ticket, last_read);
        if self.branches.open(owner).xid.is_some() {
            self.outbox.note_read_by_branch(last_read);
        }
        task.layout = Some(layout);
        let has_room = self.outbox.check_room(task.run.memory_bytes, self.runnable_bytes);
        match (ran, has_room) {
            (Err(error), _) => self.fail(owner, ticket, ends_branch, error),
            (_, Err(error)) => self.refuse(owner, ticket, request.task, error),
            _ if task.run.next_op().is_some() => self.put_off(owner, request),
            _ => self.conclude(owner, ticket, request.task, &state.ledger),
        }
        Ok(())
    }

    fn conclude(&mut self, owner: Owner, ticket: Ticket, task: Task, ledger: &Ledger) {
        let Task::Ops(task) = task else { unreachable!("only ops are run so") };
        let has_locks = !self.branches.locks.held(owner).is_empty();
        let is_logged = !self.branches.open(owner).writes.is_empty()
            || match &task.ending {
                Some(Ending::Prepare { home, hold_reads }) => {
                    *hold_reads || (home.is_some() && has_locks)
                }
                Some(Ending::Commit(decision)) => {
                    let xid = self.branches.open(owner).xid.as_ref();
                    decision.is_some()
                        || task.keyed.is_some()
                        || xid.is_some_and(|xid| is_logged_as_rolled_back(xid, ledger))
                }
                None => false,
            };
        if is_logged
            && matches!(task.ending, Some(Ending::Prepare { .. }))
            && let Err(error) =
                admission::check_room_to_prepare(ledger.branches.len() + self.preparing)
        {
            return self.refuse(owner, ticket, Task::Ops(task), error);
        }
        let OpsTask { run, reports, ending, keyed, .. } = task;
        let mut answer =
            Answer { results: reports.then(|| run.into_results()), ..Answer::default() };
        match ending {
            Some(ending) if is_logged => {
                let xid = &self.branches.open(owner).xid;
                let receipt = keyed.map(|keyed| {
                    keyed.into_receipt(answer.results.as_deref(), xid.as_ref().map(Xid::gtrid))
                });
                let event = match receipt.transpose() {
                    Ok(receipt) => self.close_into_event(owner, ending, receipt),
                    Err(error) => return self.fail(owner, ticket, true, error),
                };
                self.hand_locks_on(owner, &event, ledger);
                return self.log(ticket, Some(owner), event, PendingReply::Ready(answer.into()));
            }
            Some(Ending::Commit(_)) => self.discard(owner, Some(Outcome::Committed)),
            Some(Ending::Prepare { .. }) => {
                self.discard(owner, None);
                answer.code = Code::ReadOnly;
            }
            None => self.branches.watch(owner),
        }
        if keyed.is_some_and(|keyed| matches!(keyed.part, KeyedPart::Holding)) {
            // No caller sees it unless this very branch commits. It cannot on a deposed primary, nor
            // without the pending writes that it has read.
            return self.outbox.send(ticket, Ok(answer.into()));
        }
        self.outbox.confirm(ticket, Ok(answer.into()));
    }

    fn close_into_event(
        &mut self,
        owner: Owner,
        ending: Ending,
        receipt: Option<Box<(String, Receipt)>>,
    ) -> Event {
        let open = self.branches.close(owner);
        let locks = self.branches.locks.held(owner);
        self.effort_left -= LOCK_EFFORT * locks.len() as Effort;
        match ending {
            Ending::Commit(decision) => {
                let (xid, writes) = (open.xid, open.writes.into_rows());
                let decision =
                    decision.map(|it| it.participants.into_iter().map(Into::into).collect());
                match receipt {
                    Some(receipt) => Event::CommitWithReceipt { xid, writes, decision, receipt },
                    None => Event::CommitOnePhase { xid, writes, decision },
                }
            }
            Ending::Prepare { home, .. } => {
                self.preparing += 1;
                let writes = open.writes.into_rows();
                let written: HashSet<&[u8], RandomState> =
                    writes.iter().map(|(key, _)| &**key).collect();
                let is_other = |lock: &&Lock| lock.end.is_some() || !written.contains(&*lock.start);
                let other_locks = locks.iter().filter(is_other).cloned().collect();
                drop(written);
                Event::Prepare(Arc::new(Prepared {
                    other_locks,
                    xid: open.xid.expect("only a branch with an XID is prepared"),
                    home: home.map(Into::into),
                    prepared_ms: self.now.wall_ms(),
                    writes,
                }))
            }
        }
    }

    fn fail(&mut self, owner: Owner, ticket: Ticket, ends_branch: bool, error: Error) {
        if ends_branch {
            self.discard(owner, Some(Outcome::RolledBack));
        } else {
            self.branches.doom(owner, error.code);
        }
        self.outbox.confirm(ticket, Err(error));
    }

    /// Leaves the branch as the request found it, but for the locks that it took.
    fn refuse(&mut self, owner: Owner, ticket: Ticket, task: Task, error: Error) {
        if let Task::Ops(OpsTask { run, before: Some(before), .. }) = task {
            let open = self.branches.open(owner);
            run.undo(&mut open.writes);
            (open.phase, open.ends_owed) = before;
            self.branches.watch(owner);
        } else {
            self.branches.close(owner);
            self.branches.release(owner);
        }
        self.outbox.confirm(ticket, Err(error));
    }
}

fn result_bytes(task: &Task) -> usize {
    if let Task::Ops(task) = task { task.run.memory_bytes } else { 0 }
}

pub fn existing_table(name: &str, has: EngineKind, wanted: EngineKind) -> Result<Reply, Error> {
    if has == wanted {
        return Ok(Answer::default().into());
    }
    let what = format!("table {name:?} exists on the {has} engine");
    Err(Error::new(Code::Protocol, format!("{what}: drop it before you create it on {wanted}")))
}
