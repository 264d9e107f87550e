//! The bounds on what a primary takes on. Ending a branch is never refused.

use xashard_client::Error;
use xashard_client::limits::{BRANCH_WRITE_BYTES, PREPARED_BRANCHES};
use xashard_client::wire::{Action, Op, Request, Verb};

use super::Transactions;
use crate::format::Ledger;
use crate::txn::ops;

const OPEN_BRANCHES: usize = 20_000;
const WAITING_REQUESTS: usize = 10_000;
const RANGE_LOCKS: usize = 10_000;
const HELD_BYTES: usize = 256 << 20;
/// The last write accepted may reach this far into the reserve. So when ordinary writes are
/// refused, the disk counts as low, and purging and alerts begin.
const OVERDRAFT_BYTES: usize = 2 << 20;

/// The most disk that so many bytes of writes may take: once in the binlog, and twice in an engine.
pub fn disk_cost(bytes: usize) -> i64 {
    3 * bytes as i64
}

fn below(count: usize, limit: usize, what: &str) -> Result<(), Error> {
    if count < limit {
        return Ok(());
    }
    Err(Error::overloaded(format!(
        "the shard is at its limit of {limit} {what}: end some branches, or try again later"
    )))
}

impl Transactions {
    pub(super) fn admit(&self, request: &Request, ledger: &Ledger) -> Result<(), Error> {
        let ends_work = matches!(
            request,
            Request::Xa(_, Verb::Commit(_) | Verb::Rollback(_) | Verb::End(_) | Verb::Forget)
                | Request::Resolve(..)
                | Request::Recover
        );
        if !ends_work {
            below(
                self.outbox.len() + self.locks.waiter_count() + self.queued,
                WAITING_REQUESTS,
                "waiting requests",
            )?;
        }
        match request {
            Request::Xa(xid, Verb::Start(work) | Verb::Ops(work)) => {
                let owner = self.open_xids.get(xid);
                if owner.is_none() {
                    below(self.open_xids.len(), OPEN_BRANCHES, "open branches")?;
                }
                self.admit_ops(&work.ops, ledger)
            }
            Request::Transact(body) => self.admit_ops(&body.ops, ledger),
            Request::Put { key, value, .. } => {
                self.admit_write(key.len() + value.as_str().len(), ledger)
            }
            Request::CreateTable(..) => self.admit_write(1, ledger),
            _ => Ok(()),
        }
    }

    fn admit_ops(&self, ops: &[Op], ledger: &Ledger) -> Result<(), Error> {
        if ops.is_empty() {
            return Ok(());
        }
        below(self.charged, HELD_BYTES, "bytes in unfinished branches")?;
        let scans = ops.iter().filter(|op| matches!(op.action, Action::Scan(_))).count();
        if scans > 0 {
            below(self.locks.range_count() + scans - 1, RANGE_LOCKS, "range locks")?;
        }
        // Deletes pass, so that a full disk can be emptied.
        let adds_data = |op: &&Op| op.writes() && !matches!(op.action, Action::Delete { .. });
        match ops.iter().filter(adds_data).map(ops::bytes).sum() {
            0 => Ok(()),
            bytes => self.admit_write(bytes, ledger),
        }
    }

    fn admit_write(&self, bytes: usize, ledger: &Ledger) -> Result<(), Error> {
        if ledger.membership.forming > 0 {
            let voters = ledger.membership.forming;
            return Err(Error::unavailable(format!(
                "the shard takes no writes until it has {voters} voters: try again shortly"
            )));
        }
        if disk_cost(bytes.saturating_sub(OVERDRAFT_BYTES)) > self.spare_bytes {
            return Err(Error::overloaded(
                "the disk is nearly full, so new writes are refused: give it more room. Commits and rollbacks still work",
            ));
        }
        Ok(())
    }

    /// Checked when a request reaches its branch, since those queued before it count.
    pub(super) fn check_branch_size(&self, owner: u64, ops: &[Op]) -> Result<(), Error> {
        let bytes =
            self.charges.get(&owner).unwrap_or(&0) + ops.iter().map(ops::bytes).sum::<usize>();
        if bytes <= BRANCH_WRITE_BYTES {
            return Ok(());
        }
        Err(Error::too_large(format!(
            "the branch's writes and locks would come to {bytes} bytes: the limit is {BRANCH_WRITE_BYTES}. Split the transaction"
        )))
    }

    pub(super) fn check_room_to_prepare(&self, ledger: &Ledger) -> Result<(), Error> {
        below(ledger.branches.len() + self.preparing, PREPARED_BRANCHES, "prepared branches")
    }
}
