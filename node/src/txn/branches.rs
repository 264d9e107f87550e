//! The branches that a primary knows, each with its locks, its footprint and its next deadline.

use std::sync::Arc;

use xashard_client::limits::{DEFAULT_LOCK_WAIT_MS, DEFAULT_TIMEOUT_MS};
use xashard_client::{Code, Xid};

use super::deadlines::Deadlines;
use super::footprints::{Footprint, Footprints};
use super::locks::{LockTable, Owner};
use super::reads::{ROW_OVERHEAD_BYTES, Writes};
use super::task::Task;
use super::xa_states::Phase;
use super::{ByOwner, ByXid, Grant, Ticket};
use crate::format::{Ledger, Prepared, key};

/// A commit across shards takes less. From then on plain reads hold no writer back for the branch.
const LINGER_MS: u64 = 250;
/// After so long with no sign of life, a coordinator is taken for dead. It spans three keep-alives.
const SILENCE_MS: u64 = 1_200;
const RESOLVE_AGAIN_MS: u64 = 1_000;
/// How long a branch that timed out is remembered, to tell its owner so.
const EXPIRED_MS: u64 = 60_000;

/// A branch that is not prepared.
pub struct Open {
    /// `None` for the work of one request.
    pub xid: Option<Xid>,
    /// The token that started it, if that is limited to some tables.
    pub starter: Option<Arc<Grant>>,
    pub phase: Phase,
    pub ends_owed: u32,
    pub writes: Writes,
    pub started_ms: u64,
    /// As its start gave it.
    pub timeout_ms: Option<u64>,
    pub lock_wait_ms: u64,
    pub request: Option<Box<UnderWay>>,
    ends_at_ms: u64,
}

/// A request that waits for locks, or for its next slice.
pub struct UnderWay {
    pub ticket: Ticket,
    pub task: Task,
    pub since_ms: u64,
}

struct AwaitingHome {
    xid: Xid,
    resolve_at_ms: u64,
    is_wanted: bool,
}

pub enum Due {
    Timeout(Owner),
    LockWait(Owner),
    /// It is in someone's way, and its coordinator is silent.
    Resolve(Xid),
}

#[derive(Default)]
pub struct Branches {
    pub locks: LockTable,
    pub footprints: Footprints,
    deadlines: Deadlines,
    owners: Owner,
    open: ByOwner<Open>,
    open_xids: ByXid<Owner>,
    prepared_xids: ByXid<Owner>,
    awaiting_home: ByOwner<AwaitingHome>,
}

impl Branches {
    /// With the prepared branches of `ledger`, and their locks.
    pub fn restored(ledger: &Ledger, now_ms: u64) -> Self {
        let (mut branches, mut held) = (Self::default(), Vec::new());
        for logged in ledger.branches.values().filter(|logged| logged.forced.is_none()) {
            branches.owners += 1;
            let (owner, prepared) = (branches.owners, &logged.prepared);
            let keys = prepared.writes.len() + prepared.other_locks.len();
            let mut tables = Vec::from_iter(prepared.writes.iter().map(|(it, _)| key::split(it).0));
            tables.dedup();
            let new_tables = tables.into_iter().filter(|it| !ledger.has_table(it)).map(Into::into);
            let bytes = prepared.bytes() + keys * ROW_OVERHEAD_BYTES;
            branches
                .footprints
                .add(owner, Footprint { bytes, keys, new_tables: new_tables.collect() });
            held.push((owner, prepared.home.is_some(), prepared.locks().collect()));
            branches.list_prepared(owner, prepared, now_ms);
        }
        branches.locks = LockTable::restored(held.into_iter());
        branches
    }

    pub fn start(
        &mut self,
        xid: Option<Xid>,
        timeout_ms: Option<u64>,
        lock_wait_ms: Option<u64>,
        now_ms: u64,
    ) -> Owner {
        self.owners += 1;
        let lock_wait_ms = lock_wait_ms.unwrap_or(DEFAULT_LOCK_WAIT_MS);
        // A wait that was asked for is not cut short by a timeout that was not.
        let default_ms = DEFAULT_TIMEOUT_MS + lock_wait_ms.saturating_sub(DEFAULT_LOCK_WAIT_MS);
        self.open_xids.extend(xid.clone().map(|xid| (xid, self.owners)));
        let open = Open {
            xid,
            starter: None,
            phase: Phase::Active,
            ends_owed: 1,
            writes: Writes::default(),
            started_ms: now_ms,
            timeout_ms,
            lock_wait_ms,
            request: None,
            ends_at_ms: now_ms + timeout_ms.unwrap_or(default_ms),
        };
        self.open.insert(self.owners, open);
        self.owners
    }

    pub fn open_owner(&self, xid: &Xid) -> Option<Owner> {
        self.open_xids.get(xid).copied()
    }

    pub fn prepared_owner(&self, xid: &Xid) -> Option<Owner> {
        self.prepared_xids.get(xid).copied()
    }

    /// In no order.
    pub fn prepared(&self) -> impl Iterator<Item = (Owner, &Xid)> {
        self.prepared_xids.iter().map(|(xid, owner)| (*owner, xid))
    }

    pub fn open_count(&self) -> usize {
        self.open_xids.len()
    }

    pub fn get(&self, owner: Owner) -> Option<&Open> {
        self.open.get(&owner)
    }

    pub fn open(&mut self, owner: Owner) -> &mut Open {
        self.open.get_mut(&owner).expect("an owner is used only while its branch is open")
    }

    pub fn tickets(&self) -> impl Iterator<Item = Ticket> {
        self.open.values().filter_map(|open| Some(open.request.as_ref()?.ticket))
    }

    /// Sets the deadline of a branch that outlasts this turn. Most end within one, and need none.
    pub fn watch(&mut self, owner: Owner) {
        let open = &self.open[&owner];
        let waiting = open.request.as_ref().filter(|_| self.locks.awaited(owner).is_some());
        let wait_ends_ms = waiting.map_or(u64::MAX, |it| it.since_ms + open.lock_wait_ms);
        let ends_at_ms = if open.xid.is_some() { open.ends_at_ms } else { u64::MAX };
        self.deadlines.set(owner, ends_at_ms.min(wait_ends_ms));
    }

    /// Takes the branch off the list of open ones. Its locks stay.
    pub fn close(&mut self, owner: Owner) -> Open {
        let open = self.open.remove(&owner).expect("a branch is closed once");
        if let Some(xid) = &open.xid {
            self.open_xids.remove(xid);
        }
        self.deadlines.cancel(owner);
        open
    }

    /// Undoes its work, and leaves it to say so until its manager ends it.
    pub fn doom(&mut self, owner: Owner, code: Code) {
        let open = self.open(owner);
        (open.phase, open.writes) = (Phase::RollbackOnly(code), Writes::default());
        self.release(owner);
        self.watch(owner);
    }

    /// For a branch that is doomed already.
    pub fn expire(&mut self, owner: Owner, now_ms: u64) {
        let open = self.open(owner);
        (open.phase, open.ends_at_ms) = (Phase::Expired, now_ms + EXPIRED_MS);
        self.watch(owner);
    }

    pub fn keep_prepared(&mut self, owner: Owner, prepared: &Prepared, now_ms: u64) {
        self.list_prepared(owner, prepared, now_ms);
        if prepared.home.is_some() {
            self.locks.await_home(owner);
            self.deadlines.set(owner, now_ms + LINGER_MS);
        }
    }

    fn list_prepared(&mut self, owner: Owner, prepared: &Prepared, now_ms: u64) {
        if prepared.home.is_some() {
            let (xid, resolve_at_ms) = (prepared.xid.clone(), now_ms + SILENCE_MS);
            self.awaiting_home.insert(owner, AwaitingHome { xid, resolve_at_ms, is_wanted: false });
        }
        self.prepared_xids.insert(prepared.xid.clone(), owner);
    }

    /// The coordinator of this prepared branch is alive.
    pub fn keep_alive(&mut self, xid: &Xid, now_ms: u64) {
        let owner = self.prepared_owner(xid);
        if let Some(awaiting) = owner.and_then(|owner| self.awaiting_home.get_mut(&owner)) {
            awaiting.resolve_at_ms = now_ms + SILENCE_MS;
        }
    }

    pub fn forget_prepared(&mut self, xid: &Xid) {
        self.prepared_xids.remove(xid);
    }

    pub fn release(&mut self, owner: Owner) {
        self.footprints.remove(owner);
        self.awaiting_home.remove(&owner);
        self.deadlines.cancel(owner);
        self.locks.release(owner);
    }

    pub fn is_due(&self, now_ms: u64) -> bool {
        self.deadlines.first_due(now_ms).is_some()
    }

    pub fn next_due(&mut self, now_ms: u64) -> Option<Due> {
        while let Some(owner) = self.locks.next_contended() {
            if let Some(awaiting) = self.awaiting_home.get_mut(&owner) {
                awaiting.is_wanted = true;
                self.deadlines.set(owner, awaiting.resolve_at_ms);
            }
        }
        while let Some(owner) = self.deadlines.first_due(now_ms) {
            self.deadlines.cancel(owner);
            let due = match self.open.get(&owner) {
                Some(open) if open.xid.is_some() && now_ms >= open.ends_at_ms => {
                    Due::Timeout(owner)
                }
                Some(_) => Due::LockWait(owner),
                None => match self.look_at_prepared(owner, now_ms) {
                    Some(xid) => Due::Resolve(xid),
                    None => continue,
                },
            };
            return Some(due);
        }
        None
    }

    /// Its XID, if it is time to resolve it. A wait counts even if it has ended, since short
    /// waits that are tried again and again would otherwise never free the key.
    fn look_at_prepared(&mut self, owner: Owner, now_ms: u64) -> Option<Xid> {
        let awaiting = self.awaiting_home.get_mut(&owner)?;
        let has_waiters = self.locks.linger(owner);
        awaiting.is_wanted |= has_waiters;
        let resolves = awaiting.is_wanted && now_ms >= awaiting.resolve_at_ms;
        if resolves {
            (awaiting.resolve_at_ms, awaiting.is_wanted) = (now_ms + RESOLVE_AGAIN_MS, has_waiters);
        }
        if awaiting.is_wanted {
            self.deadlines.set(owner, awaiting.resolve_at_ms);
        }
        resolves.then(|| awaiting.xid.clone())
    }
}
