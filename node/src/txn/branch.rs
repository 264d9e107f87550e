//! A branch before it is logged, and its books: who owns which locks and how much memory.

use xashard_client::limits::{DEFAULT_LOCK_WAIT_MS, DEFAULT_TIMEOUT_MS};
use xashard_client::wire::{Decision, Home, Op, Resolve, Verb};
use xashard_client::{Code, Error, Gtrid, Xid};

use super::Transactions;
use crate::format::{EngineKind, Outcome};
use crate::txn::locks::Owner;
use crate::txn::ops::{PlainRead, Writes};
use crate::txn::{Authority, Ticket};

/// An XA verb on its way to a branch.
pub struct Call {
    pub ticket: Ticket,
    pub authority: Authority,
    pub xid: Xid,
    pub verb: Verb,
}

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

pub struct Open {
    /// `None` for the work of one request.
    pub xid: Option<Xid>,
    pub phase: Phase,
    pub ends_owed: u32,
    pub writes: Writes,
    pub started_ms: u64,
    pub deadline_ms: u64,
    pub lock_wait_ms: u64,
    pub waiting: Option<Waiting>,
}

pub struct Waiting {
    pub ticket: Ticket,
    pub task: Task,
    pub since_ms: u64,
}

/// What a request does once it has its locks.
pub enum Task {
    /// With `report`, the answer has `results`.
    Ops {
        ops: Vec<Op>,
        report: bool,
        ending: Option<Ending>,
    },
    Read(PlainRead),
    Resolve(Gtrid, Resolve),
    CreateTable(String, EngineKind),
    DropTable(String),
}

pub enum Ending {
    Prepare { home: Option<Home>, hold_reads: bool },
    Commit(Option<Decision>),
}

/// How long a coordinator is left alone, and how long a waiter waits before it asks.
pub const PATIENCE_MS: u64 = 1_000;

impl Transactions {
    pub(super) fn new_owner(&mut self) -> Owner {
        self.owners += 1;
        self.owners
    }

    pub(super) fn open_branch(
        &mut self,
        xid: Option<Xid>,
        timeout_ms: Option<u64>,
        lock_wait_ms: Option<u64>,
    ) -> Owner {
        let (owner, started_ms) = (self.new_owner(), self.now.steady_ms);
        let mut deadline_ms = u64::MAX;
        if let Some(xid) = &xid {
            self.open_xids.insert(xid.clone(), owner);
            deadline_ms = started_ms + timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS);
        }
        let lock_wait_ms = lock_wait_ms.unwrap_or(DEFAULT_LOCK_WAIT_MS);
        let (phase, writes) = (Phase::Active, Writes::new());
        self.open.insert(
            owner,
            Open {
                xid,
                phase,
                ends_owed: 1,
                writes,
                started_ms,
                deadline_ms,
                lock_wait_ms,
                waiting: None,
            },
        );
        owner
    }

    pub(super) fn branch(&mut self, owner: Owner) -> &mut Open {
        self.open.get_mut(&owner).expect("an owner is used only while its branch is open")
    }

    /// Takes the branch off the list of open ones. Its locks stay.
    pub(super) fn close(&mut self, owner: Owner) -> Open {
        let open = self.open.remove(&owner).expect("a branch is closed once");
        if let Some(xid) = &open.xid {
            self.open_xids.remove(xid);
        }
        open
    }

    /// Ends a branch for which no event is logged.
    pub(super) fn discard(&mut self, owner: Owner, outcome: Outcome) {
        if let Some(xid) = self.close(owner).xid {
            self.unlogged_outcomes.record(&xid, outcome);
        }
        self.release(owner);
    }

    /// Rolls an open branch back, and answers its waiting request, if any, with `error`.
    pub(super) fn abort(&mut self, owner: Owner, error: Error) {
        match self.stop_waiting(owner) {
            Some(waiting) => self.fail(owner, waiting.ticket, error, waiting.task.ends_branch()),
            None => self.doom(owner, error.code),
        }
    }

    pub(super) fn fail(&mut self, owner: Owner, ticket: Ticket, error: Error, ends_branch: bool) {
        if ends_branch {
            self.discard(owner, Outcome::RolledBack);
        } else {
            self.doom(owner, error.code);
        }
        self.outbox.confirm(ticket, Err(error));
    }

    pub(super) fn doom(&mut self, owner: Owner, code: Code) {
        let open = self.branch(owner);
        open.phase = Phase::RollbackOnly(code);
        open.writes.clear();
        self.release(owner);
    }

    pub(super) fn stop_waiting(&mut self, owner: Owner) -> Option<Waiting> {
        let open = self.open.get_mut(&owner)?;
        let waiting = open.waiting.take()?;
        if let Some(xid) = open.xid.clone() {
            self.wake(&xid);
        }
        Some(waiting)
    }

    /// The XID's request has ended: those behind it may go on.
    pub(super) fn wake(&mut self, xid: &Xid) {
        self.retries.extend(self.busy.remove(xid).into_iter().flatten());
    }

    pub(super) fn keep_prepared(&mut self, owner: Owner, xid: &Xid, has_home: bool) {
        if has_home {
            self.locks.await_home(owner);
            self.awaiting_home.insert(owner, (xid.clone(), self.now.steady_ms + PATIENCE_MS));
        }
        self.prepared_xids.insert(xid.clone(), owner);
    }

    pub(super) fn charge(&mut self, owner: Owner, bytes: usize) {
        *self.charges.entry(owner).or_default() += bytes;
        self.charged += bytes;
    }

    pub(super) fn release(&mut self, owner: Owner) {
        self.charged -= self.charges.remove(&owner).unwrap_or_default();
        self.awaiting_home.remove(&owner);
        self.locks.release(owner);
    }
}

impl Task {
    pub fn ends_branch(&self) -> bool {
        !matches!(self, Self::Ops { ending: None, .. })
    }
}
