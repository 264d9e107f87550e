//! What only the primary has: unprepared branches, locks, and answers that wait.
//!
//! All of it is dropped with the role. The next primary rebuilds the locks of prepared branches
//! from the ledger. Everything that can refuse a request runs here, before an event is proposed.

mod admission;
mod answer_size;
mod blocker;
mod branch;
mod decisions;
mod exchange;
mod inspect;
mod json_equality;
mod locks;
mod ops;
mod outbox;
mod precondition;
mod tasks;
mod timers;
pub mod validate;
mod verbs;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

pub use admission::disk_cost;
pub use answer_size::large_reply_bytes;
use anyhow::Result;
pub use blocker::Blocker;
use branch::{Call, Ending, Open, Task};
pub use exchange::{Answered, Authority, Conditions, HomeQuestion, Now, Output, Refusal, Ticket};
use foldhash::fast::RandomState;
pub use ops::{OVERHEAD_BYTES as ROW_OVERHEAD_BYTES, PlainRead};
pub use outbox::AfterCommit;
use outbox::Outbox;
use outbox::Owed;
pub use precondition::{Precondition, Tags, entity_tag};
use xashard_client::wire::{Action, Admin, Answer, Op, Request, Table, TableList};
use xashard_client::{Error, Xid};

use self::locks::{Locks, Owner};
use crate::format::{Event, Ledger, Recent};
use crate::store::State;

/// Users choose XIDs, so the hash is keyed. Nothing may depend on its order.
type ByXid<T> = HashMap<Xid, T, RandomState>;

pub struct Transactions {
    pub term: u64,
    pub now: Now,
    /// The disk space that new writes may take. Negative when the disk is nearly full.
    pub spare_bytes: i64,
    pub outbox: Outbox,
    shard: String,
    locks: Locks,
    owners: Owner,
    open: BTreeMap<Owner, Open>,
    open_xids: ByXid<Owner>,
    prepared_xids: ByXid<Owner>,
    /// Prepared branches that have a home, each with the earliest time at which to resolve it.
    awaiting_home: BTreeMap<Owner, (Xid, u64)>,
    /// XIDs with a request under way, and the requests that came meanwhile.
    busy: ByXid<Vec<Call>>,
    retries: VecDeque<Call>,
    queued: usize,
    /// The memory of each owner's writes and locks, and the sum.
    charges: BTreeMap<Owner, usize>,
    charged: usize,
    /// Prepares that are logged but not applied.
    preparing: usize,
    /// The watermark of decisions, as it will be when all that is logged is applied.
    expired_before_ms: u64,
    /// How branches ended that no event tells of.
    unlogged_outcomes: Recent,
}

impl Transactions {
    /// `ledger` must have every event of earlier terms.
    pub fn new(shard: String, term: u64, now: Now, ledger: &Ledger) -> Self {
        let mut primary = Self {
            term,
            now,
            spare_bytes: 0,
            outbox: Outbox::default(),
            shard,
            locks: Locks::default(),
            owners: 0,
            open: BTreeMap::new(),
            open_xids: ByXid::default(),
            prepared_xids: ByXid::default(),
            awaiting_home: BTreeMap::new(),
            busy: ByXid::default(),
            retries: VecDeque::new(),
            queued: 0,
            charges: BTreeMap::new(),
            charged: 0,
            preparing: 0,
            expired_before_ms: ledger.expired_before_ms,
            unlogged_outcomes: Recent::default(),
        };
        for logged in ledger.branches.values().filter(|logged| logged.forced.is_none()) {
            let owner = primary.new_owner();
            primary.locks.hold(owner, logged.prepared.locks().collect());
            primary.charge(owner, logged.prepared.bytes());
            primary.keep_prepared(owner, &logged.prepared.xid, logged.prepared.home.is_some());
        }
        primary
    }

    pub fn request(
        &mut self,
        ticket: Ticket,
        request: Request,
        Conditions { authority, .. }: Conditions,
        state: &State,
    ) -> Result<()> {
        if let Err(refusal) = self.admit(&request, &state.ledger) {
            self.outbox.refuse(ticket, refusal);
            return Ok(());
        }
        let commit = |ops: Vec<Op>, report: bool| Task::Ops {
            ops,
            report,
            ending: Some(Ending::Commit(None)),
        };
        let mut lock_wait_ms = None;
        let task = match request {
            Request::Xa(xid, verb) => {
                self.call(Call { ticket, authority, xid, verb }, state)?;
                return self.settle(state);
            }
            Request::Transact(body) => {
                lock_wait_ms = body.lock_wait_ms;
                commit(body.ops, true)
            }
            Request::Put { table, key, value } => {
                commit(vec![Op::new(table, Action::Put { key, value })], false)
            }
            Request::Delete { table, key } => commit(vec![Op::delete(table, key)], true),
            Request::Get { table, key, .. } => Task::Read(PlainRead::key(&table, &key)),
            Request::Scan { table, scan, .. } => Task::Read(PlainRead::scan(&table, &scan)),
            Request::Resolve(gtrid, body) => Task::Resolve(gtrid, body),
            Request::CreateTable(name, body) if !state.ledger.tables.contains_key(&name) => {
                Task::CreateTable(name, body.engine.into())
            }
            Request::DropTable(name) => Task::DropTable(name),
            lockless => return self.answer_without_locks(ticket, lockless, state),
        };
        let owner = self.open_branch(None, None, lock_wait_ms);
        self.begin(owner, ticket, task, state)?;
        self.settle(state)
    }

    fn answer_without_locks(
        &mut self,
        ticket: Ticket,
        request: Request,
        state: &State,
    ) -> Result<()> {
        let ledger = &state.ledger;
        let answer = match request {
            Request::Recover => Ok(self.list(ledger).into()),
            Request::Inspect(xid) => self.inspect(&xid, ledger).map(Into::into),
            Request::Tables => {
                let tables = ledger
                    .tables
                    .iter()
                    .map(|(name, id)| Table { name: name.clone(), engine: id.engine.into() });
                Ok(TableList { tables: tables.collect() }.into())
            }
            Request::CreateTable(name, body) => {
                tasks::existing_table(&name, ledger.tables[&name].engine, body.engine.into())
            }
            Request::Admin(Admin::Directory(directory))
                if directory.shards == ledger.directory.shards =>
            {
                Ok(Answer::default().into())
            }
            Request::Admin(Admin::Directory(directory)) => {
                self.log_plain(ticket, Event::Directory(Arc::new(directory.into())));
                return Ok(());
            }
            Request::Admin(Admin::Mark) => {
                self.log_plain(ticket, Event::Mark);
                return Ok(());
            }
            Request::Admin(Admin::ExpireDecisions(body)) => {
                return self.expire_decisions(ticket, body, state);
            }
            Request::Admin(Admin::DropDecisions(body)) => {
                self.drop_decisions(ticket, body.gtrids, ledger);
                return Ok(());
            }
            _ => Err(Error::invalid("this request is for one replica, not for the primary")),
        };
        self.outbox.confirm(ticket, answer);
        Ok(())
    }

    fn log_plain(&mut self, ticket: Ticket, event: Event) {
        self.log(ticket, None, event, Owed::Answer(None));
    }

    fn log(&mut self, ticket: Ticket, owner: Option<Owner>, event: Event, reply: Owed) {
        let xid = event.xid().cloned();
        if let Some(xid) = &xid {
            self.busy.entry(xid.clone()).or_default();
        }
        self.outbox.log(event, AfterCommit { ticket, owner, xid, reply });
    }

    /// `state` has just applied the event that `sequel` came with.
    pub fn applied(&mut self, sequel: AfterCommit, state: &State) -> Result<()> {
        let AfterCommit { ticket, owner, xid, reply } = sequel;
        let ledger = &state.ledger;
        let prepared = xid
            .as_ref()
            .and_then(|xid| ledger.branches.get(xid))
            .filter(|logged| logged.forced.is_none());
        match (owner, prepared) {
            (Some(owner), Some(logged)) => {
                self.preparing -= 1;
                self.keep_prepared(owner, &logged.prepared.xid, logged.prepared.home.is_some());
            }
            (Some(owner), None) => self.release(owner),
            (None, _) => {}
        }
        if let Some(xid) = &xid {
            if prepared.is_none() {
                self.prepared_xids.remove(xid);
            }
            self.unlogged_outcomes.forget(xid);
            self.wake(xid);
        }
        let reply = match reply {
            Owed::Answer(results) => Answer {
                gtid: Some(ledger.lineage.gtid(ledger.applied)),
                results,
                ..Answer::default()
            }
            .into(),
            Owed::Aborted(gtrid) => self.aborted(&gtrid).into(),
            Owed::Decisions(body) => decisions::expired_page(&body, state)?.into(),
        };
        self.outbox.work.push(Output::Answer(ticket, Ok(reply)));
        self.settle(state)
    }

    /// Runs whatever the last step unblocked.
    fn settle(&mut self, state: &State) -> Result<()> {
        loop {
            if let Some(owner) = self.locks.next_granted() {
                if let Some(waiting) = self.stop_waiting(owner) {
                    self.perform(owner, waiting.ticket, waiting.task, state)?;
                }
            } else if let Some(call) = self.retries.pop_front() {
                self.queued -= 1;
                self.call(call, state)?;
            } else {
                return Ok(());
            }
        }
    }

    pub fn step_down(self) -> impl Iterator<Item = Output> {
        let waiting = self
            .open
            .values()
            .filter_map(|open| open.waiting.as_ref().map(|waiting| waiting.ticket));
        let mut tickets: Vec<Ticket> =
            waiting.chain(self.busy.values().flatten().map(|call| call.ticket)).collect();
        tickets.sort_unstable();
        self.outbox.abandon(tickets.into_iter()).into_iter()
    }

    pub fn open_branches(&self) -> usize {
        self.open_xids.len()
    }

    pub fn lock_waiters(&self) -> usize {
        self.locks.waiter_count()
    }

    pub fn term(&self) -> u64 {
        self.term
    }
    pub fn set_time(&mut self, now: Now) {
        self.now = now;
    }
    pub fn set_spare_bytes(&mut self, bytes: i64) {
        self.spare_bytes = bytes;
    }
    pub fn set_answer_room(&mut self, _bytes: usize) {}
    pub fn has_backlog(&self) -> bool {
        !self.retries.is_empty()
    }
    pub fn resume(&mut self, state: &State) -> Result<()> {
        self.settle(state)
    }
    pub fn is_drained(&self) -> bool {
        self.outbox.is_empty()
    }
    pub fn take_outputs(&mut self) -> impl Iterator<Item = Output> {
        self.outbox.work.drain(..)
    }
    /// Encoded events for the log, oldest first: at least one, and then up to `max_bytes`.
    pub fn take_proposals(&mut self, max_bytes: usize) -> Vec<bytes::Bytes> {
        self.outbox.take_proposals(max_bytes)
    }
    pub fn next_committed(&mut self) -> Option<(Event, AfterCommit)> {
        self.outbox.next_committed()
    }
    pub fn begin_confirmation(&mut self) -> Option<Vec<u8>> {
        self.outbox.begin_confirmation()
    }
    pub fn confirmed(&mut self, context: &[u8]) {
        self.outbox.confirmed(context)
    }
    pub fn answer_once_confirmed(
        &mut self,
        ticket: Ticket,
        answer: Result<xashard_client::wire::Reply, Error>,
    ) {
        self.outbox.confirm(ticket, answer)
    }

    pub fn unfinished_bytes(&self) -> usize {
        self.charged
    }
}
