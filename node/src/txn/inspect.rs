//! Branches as people and transaction managers are shown them.

use xashard_client::wire::{Branch, BranchDetail, BranchList, BranchState, HeldLock, Waiter};
use xashard_client::{Code, Error, Xid};

use super::branches::Branches;
use super::locks::Owner;
use super::xa_states::Phase;
use super::{Grant, Now};
use crate::format::{Ledger, Lock, Logged, Mode, Outcome, key};

/// Thousands of requests may each wait for thousands of branches, so a list counts no more in all.
const COUNTED_WAITS: usize = 100_000;

pub struct Inspector<'a> {
    pub branches: &'a Branches,
    pub ledger: &'a Ledger,
    pub now: Now,
    /// Of the caller, if that is limited to some tables.
    pub grant: Option<&'a Grant>,
}

impl Inspector<'_> {
    pub fn list(&self, shard: &str) -> BranchList {
        let is_shown =
            |it: &&Logged| self.grant.is_none_or(|grant| grant.covers_prepared(&it.prepared));
        let mut logged: Vec<&Logged> = self.ledger.branches.values().filter(is_shown).collect();
        logged.sort_unstable_by_key(|logged| logged.event);
        let mut waits_left = COUNTED_WAITS;
        let describe = |logged: &Logged| {
            let waiting = self.waiters_of(logged, waits_left.max(1)).len();
            waits_left = waits_left.saturating_sub(waiting);
            self.describe(logged, waiting)
        };
        BranchList {
            code: Code::Ok,
            shard: shard.to_owned(),
            uid: self.ledger.lineage.uid().map(ToString::to_string).unwrap_or_default(),
            branches: logged.into_iter().map(describe).collect(),
        }
    }

    /// Refuses a caller to whom the XID's branch, if there is one, does not belong.
    pub fn check_access(&self, xid: &Xid) -> Result<(), Error> {
        let Some(grant) = self.grant else { return Ok(()) };
        let open = self.branches.open_owner(xid).and_then(|owner| self.branches.get(owner));
        let is_own = match (self.ledger.branches.get(xid), open) {
            (Some(logged), _) => grant.covers_prepared(&logged.prepared),
            (_, Some(open)) => open.starter.as_ref().is_some_and(|it| it.name == grant.name),
            (None, None) => true,
        };
        if is_own { Ok(()) } else { Err(grant.foreign_branch(xid)) }
    }

    pub fn detail(&self, xid: &Xid) -> Option<BranchDetail> {
        if let Some(logged) = self.ledger.branches.get(xid) {
            let waiters = self.waiters_of(logged, COUNTED_WAITS);
            let keys = logged.prepared.locks().map(|lock| shown(&lock)).collect();
            let branch = self.describe(logged, waiters.len());
            return Some(BranchDetail { code: Code::Ok, branch, keys, waiters });
        }
        let owner = self.branches.open_owner(xid)?;
        let open = self.branches.get(owner)?;
        let keys = Vec::from_iter(self.branches.locks.held(owner).iter().map(shown));
        let waiters = self.waiters(owner, false, COUNTED_WAITS);
        let branch = Branch {
            xid: xid.clone(),
            state: match open.phase {
                Phase::Active => BranchState::Active,
                Phase::Suspended => BranchState::Suspended,
                Phase::Idle => BranchState::Idle,
                Phase::RollbackOnly(_) | Phase::Expired => BranchState::RollbackOnly,
            },
            gtid: None,
            age_ms: self.now.steady_ms - open.started_ms,
            home: None,
            locks: keys.len(),
            waiting: waiters.len(),
        };
        Some(BranchDetail { code: Code::Ok, branch, keys, waiters })
    }

    pub fn describe(&self, logged: &Logged, waiting: usize) -> Branch {
        let prepared = &logged.prepared;
        Branch {
            xid: prepared.xid.clone(),
            state: match logged.forced {
                None => BranchState::Prepared,
                Some(Outcome::Committed) => BranchState::HeuristicCommit,
                Some(Outcome::RolledBack) => BranchState::HeuristicRollback,
            },
            gtid: Some(self.ledger.lineage.gtid(logged.event)),
            age_ms: self.now.wall_ms().saturating_sub(prepared.prepared_ms),
            home: prepared.home.clone().map(Into::into),
            locks: prepared.writes.len() + prepared.other_locks.len(),
            waiting,
        }
    }

    fn waiters_of(&self, Logged { prepared, .. }: &Logged, most: usize) -> Vec<Waiter> {
        let owner = self.branches.prepared_owner(&prepared.xid);
        owner.map(|owner| self.waiters(owner, prepared.home.is_some(), most)).unwrap_or_default()
    }

    fn waiters(&self, holder: Owner, awaits_home: bool, most: usize) -> Vec<Waiter> {
        let describe = |(waiter, wanted): (Owner, Lock)| {
            let open = self.branches.get(waiter)?;
            let waited_ms = self.now.steady_ms - open.request.as_ref()?.since_ms;
            let HeldLock { table, key, .. } = shown(&wanted);
            Some(Waiter {
                xid: open.xid.clone().filter(|_| self.grant.is_none()),
                table,
                key,
                waited_ms,
            })
        };
        let waiters = self.branches.locks.waiters_for(holder, awaits_home, most);
        waiters.into_iter().filter_map(describe).collect()
    }
}

fn shown(lock: &Lock) -> HeldLock {
    let (table, key) = key::split(&lock.start);
    HeldLock {
        table: table.to_owned(),
        key: String::from_utf8_lossy(key).into_owned(),
        range: lock.end.is_some(),
        exclusive: lock.mode == Mode::Exclusive,
    }
}
