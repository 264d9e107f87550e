//! Branches as people and transaction managers are shown them.

use std::collections::BTreeMap;

use xashard_client::wire::{Branch, BranchDetail, BranchList, BranchState, HeldLock, Waiter};
use xashard_client::{Code, Error, Xid};

use super::Transactions;
use super::branch::Phase;
use crate::format::{Ledger, Lock, Logged, Mode, Outcome, key};
use crate::txn::locks::Owner;

impl Transactions {
    pub(super) fn list(&self, ledger: &Ledger) -> BranchList {
        let waiters = self.waiters_by_holder();
        let mut logged: Vec<&Logged> = ledger.branches.values().collect();
        logged.sort_unstable_by_key(|logged| logged.event);
        let describe = |logged: &Logged| {
            let waiting =
                self.prepared_xids.get(&logged.prepared.xid).and_then(|owner| waiters.get(owner));
            self.describe_logged(logged, ledger, waiting.map_or(0, Vec::len))
        };
        BranchList {
            code: Code::Ok,
            shard: self.shard.clone(),
            uid: ledger.lineage.uid().map(ToString::to_string).unwrap_or_default(),
            branches: logged.into_iter().map(describe).collect(),
        }
    }

    pub(super) fn inspect(&self, xid: &Xid, ledger: &Ledger) -> Result<BranchDetail, Error> {
        let owner = self.open_xids.get(xid).or_else(|| self.prepared_xids.get(xid));
        let waiters =
            owner.and_then(|owner| self.waiters_by_holder().remove(owner)).unwrap_or_default();
        let (branch, keys) = match (ledger.branches.get(xid), owner) {
            (Some(logged), _) => (
                self.describe_logged(logged, ledger, waiters.len()),
                logged.prepared.locks().map(|lock| held(&lock)).collect(),
            ),
            (None, Some(&owner)) => (
                self.describe_open(xid, owner, waiters.len()),
                self.locks.held(owner).iter().map(held).collect(),
            ),
            (None, None) if self.busy.contains_key(xid) => {
                return Err(Error::unavailable(format!("branch {xid} is being logged: ask again")));
            }
            (None, None) => return Err(self.no_branch(xid, ledger)),
        };
        Ok(BranchDetail { code: Code::Ok, branch, keys, waiters })
    }

    pub(super) fn describe_logged(
        &self,
        logged: &Logged,
        ledger: &Ledger,
        waiting: usize,
    ) -> Branch {
        let prepared = &logged.prepared;
        Branch {
            xid: prepared.xid.clone(),
            state: match logged.forced {
                None => BranchState::Prepared,
                Some(Outcome::Committed) => BranchState::HeuristicCommit,
                Some(Outcome::RolledBack) => BranchState::HeuristicRollback,
            },
            gtid: Some(ledger.lineage.gtid(logged.event)),
            age_ms: self.now.wall_ms.saturating_sub(prepared.prepared_ms),
            home: prepared.home.clone().map(Into::into),
            locks: prepared.writes.len() + prepared.other_locks.len(),
            waiting,
        }
    }

    fn describe_open(&self, xid: &Xid, owner: Owner, waiting: usize) -> Branch {
        let open = &self.open[&owner];
        let state = match open.phase {
            Phase::Active => BranchState::Active,
            Phase::Suspended => BranchState::Suspended,
            Phase::Idle => BranchState::Idle,
            Phase::RollbackOnly(_) | Phase::Expired => BranchState::RollbackOnly,
        };
        let (age_ms, locks) = (self.now.steady_ms - open.started_ms, self.locks.held(owner).len());
        Branch { xid: xid.clone(), state, gtid: None, age_ms, home: None, locks, waiting }
    }

    fn waiters_by_holder(&self) -> BTreeMap<Owner, Vec<Waiter>> {
        let mut waiters: BTreeMap<Owner, Vec<Waiter>> = BTreeMap::new();
        for (&owner, open) in &self.open {
            let Some(waiting) = &open.waiting else { continue };
            let holders: BTreeMap<Owner, &Lock> = self.locks.holders_in_the_way(owner).collect();
            for (holder, lock) in holders {
                let HeldLock { table, key, .. } = held(lock);
                let waited_ms = self.now.steady_ms - waiting.since_ms;
                waiters.entry(holder).or_default().push(Waiter {
                    xid: open.xid.clone(),
                    table,
                    key,
                    waited_ms,
                });
            }
        }
        waiters
    }
}

fn held(lock: &Lock) -> HeldLock {
    let (table, key) = key::split(&lock.start);
    let key = String::from_utf8_lossy(key).into_owned();
    HeldLock {
        table: table.to_owned(),
        key,
        range: lock.end.is_some(),
        exclusive: lock.mode == Mode::Exclusive,
    }
}
