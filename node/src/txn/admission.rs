//! The bounds on what a primary takes on. A request that frees locks is outside them.

use xashard_client::limits::{BRANCH_WRITE_BYTES, PREPARED_BRANCHES, TABLES};
use xashard_client::wire::{Action, Op, Request, Verb};
use xashard_client::{Code, Error};

use super::branches::Branches;
use super::footprints::Footprint;
use super::locks::Owner;
use super::ops;
use super::task::adds_data;
use crate::format::{Ledger, Level};

const OPEN_BRANCHES: usize = 20_000;
const WAITING_REQUESTS: usize = 10_000;
/// Of those that free locks. One is enough to end a branch.
const ENDINGS_PER_XID: usize = 256;
const RANGE_LOCKS: usize = 10_000;
const HELD_BYTES: usize = 256 << 20;
/// The last write accepted may reach this far into the reserve. So when ordinary writes are
/// refused, the disk counts as low, and purging and alerts begin.
const OVERDRAFT_BYTES: usize = 2 << 20;

/// What the shard has taken on.
pub struct Load<'a> {
    pub branches: &'a Branches,
    pub ledger: &'a Ledger,
    pub waiting_requests: usize,
    /// Those on the XID of the request at hand.
    pub ahead_on_xid: usize,
    /// The disk space that new writes may take. Negative when the disk is nearly full.
    pub spare_bytes: i64,
}

impl Load<'_> {
    pub fn admit(&self, request: &Request) -> Result<(), Error> {
        if self.waiting_requests >= WAITING_REQUESTS
            && (!request.frees_locks() || self.ahead_on_xid >= ENDINGS_PER_XID)
        {
            return Err(at_limit(WAITING_REQUESTS, "waiting requests"));
        }
        match request {
            _ if request.frees_locks() => Ok(()),
            Request::Xa(xid, Verb::Start(work) | Verb::Ops(work)) => {
                if self.branches.open_owner(xid).is_none() {
                    below(self.branches.open_count(), OPEN_BRANCHES, "open branches")?;
                }
                self.admit_ops(&work.ops)
            }
            Request::Transact(body) => self.admit_ops(&body.ops),
            Request::Put { key, value, .. } => {
                self.admit_memory().and(self.admit_write(key.len() + value.as_str().len()))
            }
            Request::CreateTable(..) => self.admit_write(1),
            _ => Ok(()),
        }
    }

    /// For a request with an idempotency key. Even one that only reads leaves a receipt.
    pub fn admit_receipt(&self) -> Result<(), Error> {
        require_level(self.ledger.level(), Level::TWO, "an Idempotency-Key")?;
        self.admit_write(1)
    }

    fn admit_ops(&self, ops: &[Op]) -> Result<(), Error> {
        if ops.is_empty() {
            return Ok(());
        }
        self.admit_memory()?;
        let scans = ops.iter().filter(|op| matches!(op.action, Action::Scan(_))).count();
        if scans > RANGE_LOCKS {
            return Err(Error::too_large(format!(
                "the request has {scans} scans: the limit is {RANGE_LOCKS}. Split it"
            )));
        }
        if scans > 0 {
            below(self.branches.locks.range_count() + scans - 1, RANGE_LOCKS, "range locks")?;
        }
        // Deletes pass, so that a full disk can be emptied.
        match ops.iter().filter(|op| adds_data(op)).map(ops::bytes).sum() {
            0 => Ok(()),
            bytes => self.admit_write(bytes),
        }
    }

    fn admit_memory(&self) -> Result<(), Error> {
        below(self.branches.footprints.memory_bytes(), HELD_BYTES, "bytes in unfinished branches")
    }

    fn admit_write(&self, bytes: usize) -> Result<(), Error> {
        if let voters @ 1.. = self.ledger.membership.forming {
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
}

/// Checked when a request reaches its branch, since those queued before it count.
pub fn check_growth(
    owner: Owner,
    more: &Footprint,
    branches: &Branches,
    ledger: &Ledger,
) -> Result<(), Error> {
    let bytes = branches.footprints.bytes_of(owner) + more.bytes;
    if bytes > BRANCH_WRITE_BYTES {
        return Err(Error::too_large(format!(
            "the branch's writes and locks would come to {bytes} bytes: the limit is {BRANCH_WRITE_BYTES}. Split the transaction"
        )));
    }
    let tables = || ledger.tables.len() + branches.footprints.new_tables_with(&more.new_tables);
    if !more.new_tables.is_empty() && tables() > TABLES {
        return Err(Error::too_large(format!(
            "the shard would have {} tables: the limit is {TABLES}. Drop some, or use prefixes of keys",
            tables()
        )));
    }
    Ok(())
}

pub fn check_room_to_prepare(prepared_branches: usize) -> Result<(), Error> {
    below(prepared_branches, PREPARED_BRANCHES, "prepared branches")
}

/// Refuses a request that needs a higher level than the shard has. `what` names the feature.
pub fn require_level(present: Level, needed: Level, what: &str) -> Result<(), Error> {
    if present >= needed {
        return Ok(());
    }
    let message = format!(
        "{what} needs level {needed}, and the shard is at level {present}: raise it with `xashard admin upgrade`"
    );
    Err(Error::new(Code::Protocol, message))
}

/// The most disk that so many bytes of writes may take: once in the binlog, and twice in an engine.
pub fn disk_cost(bytes: usize) -> i64 {
    3 * bytes as i64
}

fn below(count: usize, limit: usize, what: &str) -> Result<(), Error> {
    if count < limit { Ok(()) } else { Err(at_limit(limit, what)) }
}

fn at_limit(limit: usize, what: &str) -> Error {
    Error::overloaded(format!(
        "the shard is at its limit of {limit} {what}: end some branches, or try again later"
    ))
}
