//! What may be said of how an XID ended, once its branch is gone.
//!
//! An XID can be used again, and a use can be lost with its primary. So a commit in the log may be
//! of an earlier use than the one that the caller means. From level 2 on, an event marks the new
//! use before it begins. Without that, a commit is reported only if the request names it by its
//! GTID, if this primary has seen all uses since, or if the request is the second phase of a
//! commit, whose use must have been logged.

use std::collections::HashMap;
use std::mem;

use foldhash::fast::FixedState;
use xashard_client::wire::{Finish, Verb};
use xashard_client::{Code, Error, Gtid, Xid};

use crate::format::{Ledger, Level, Outcome, XidUse};

/// At least this many are remembered, and at most twice as many.
const REMEMBERED: usize = 28_672;

/// How the XIDs that ended lately under this primary did so. `None` for a branch that only read,
/// and that its prepare ended: it has nothing to commit or to roll back.
#[derive(Default)]
pub struct Outcomes {
    newer: HashMap<u64, Option<Outcome>, FixedState>,
    older: HashMap<u64, Option<Outcome>, FixedState>,
}

impl Outcomes {
    pub fn record(&mut self, xid: &Xid, outcome: Option<Outcome>) {
        if self.newer.len() >= REMEMBERED {
            self.older = mem::take(&mut self.newer);
        }
        self.newer.insert(XidUse::LastLogged.fingerprint(xid), outcome);
    }

    /// As `record`, for an outcome that the ledger has just taken.
    pub fn record_logged(&mut self, xid: &Xid, outcome: Outcome, ledger: &Ledger) {
        let fingerprint = || XidUse::LastLogged.fingerprint(xid);
        let is_known = |map: &HashMap<_, _, _>| !map.is_empty() && map.contains_key(&fingerprint());
        // From level 2 on the ledger's word is enough, unless an older one here would hide it.
        if ledger.level() < Level::TWO || is_known(&self.newer) || is_known(&self.older) {
            self.record(xid, Some(outcome));
        }
    }

    /// The refusal of `verb`, or of a look at the branch, for an XID that has none.
    pub fn no_branch(&self, xid: &Xid, verb: Option<&Verb>, ledger: &Ledger) -> Error {
        let commit = match verb {
            Some(
                Verb::Commit(Finish { gtid: Some(gtid), .. })
                | Verb::Rollback(Finish { gtid: Some(gtid), .. }),
            ) => return no_branch_at(xid, gtid, ledger),
            Some(Verb::Commit(finish)) => Some(finish),
            _ => None,
        };
        let fingerprint = XidUse::LastLogged.fingerprint(xid);
        let outcome = match self.newer.get(&fingerprint).or_else(|| self.older.get(&fingerprint)) {
            Some(None) if commit.is_none() => {
                let message =
                    format!("there is no branch {xid}: it only read, so its prepare ended it");
                return Error::new(Code::NoBranch, message);
            }
            Some(seen) => seen.or(Some(Outcome::Committed)),
            // A use that was lost is rolled back too, so that outcome holds for whichever is meant.
            None => ledger.recent.get(xid, XidUse::Latest).or_else(|| {
                ledger.recent.get(xid, XidUse::LastLogged).filter(|&logged| {
                    logged == Outcome::RolledBack || commit.is_some_and(|finish| !finish.one_phase)
                })
            }),
        };
        let unknown = "it was never started, it ended long ago or under an earlier primary, or it was lost unprepared";
        refusal(format!("there is no branch {xid}"), outcome, unknown)
    }
}

/// Whether a new use of the XID must be logged before it begins.
pub fn needs_reuse_event(xid: &Xid, ledger: &Ledger) -> bool {
    ledger.recent.get(xid, XidUse::Latest) == Some(Outcome::Committed)
}

/// Whether the next primary would call the XID rolled back, unless its commit is logged.
pub fn is_logged_as_rolled_back(xid: &Xid, ledger: &Ledger) -> bool {
    last_logged(xid, ledger) == Some(Outcome::RolledBack)
}

/// Whether the log shows that a shard's branch awaits another home, or has lately committed.
pub fn took_part(xid: &Xid, shard: &str, ledger: &Ledger) -> bool {
    let home = ledger.branches.get(xid).and_then(|logged| logged.prepared.home.as_ref());
    home.is_some_and(|home| home.shard != shard)
        || last_logged(xid, ledger) == Some(Outcome::Committed)
}

fn last_logged(xid: &Xid, ledger: &Ledger) -> Option<Outcome> {
    ledger.recent.get(xid, XidUse::Latest).or_else(|| ledger.recent.get(xid, XidUse::LastLogged))
}

/// For a request that means only the branch prepared at `gtid`.
pub fn no_branch_at(xid: &Xid, gtid: &Gtid, ledger: &Ledger) -> Error {
    let outcome = ledger.recent.get(xid, XidUse::PreparedAt(gtid.event));
    refusal(
        format!("no branch {xid} is prepared at {gtid}"),
        outcome.filter(|_| ledger.lineage.gtid(gtid.event) == *gtid),
        "it ended long ago, or the GTID is not that of its prepare",
    )
}

fn refusal(what: String, outcome: Option<Outcome>, unknown: &str) -> Error {
    let why = match outcome {
        Some(Outcome::Committed) => "it has committed",
        Some(Outcome::RolledBack) => "it was rolled back",
        None => unknown,
    };
    Error::new(Code::NoBranch, format!("{what}: {why}"))
        .with(|body| body.last_outcome = outcome.map(Into::into))
}
