//! The XA verbs on one branch, and one-request transactions.

use std::ops::Not;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Decision, FullOp, Home, Op, OpFields, OpResult, Scans};
use crate::{Code, Gtid, Gtrid, Secret};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Verb {
    Start(Work),
    /// Takes neither `join`, `resume` nor `timeout_ms`.
    Ops(Work),
    End(End),
    Prepare(Prepare),
    Commit(Finish),
    /// Does not take `one_phase`.
    Rollback(Finish),
    Forget,
}

pub type Work = WorkOf<Op>;
pub type FullWork = WorkOf<FullOp>;

/// Ops to run in a branch, and what to do with the branch afterwards.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an object")]
#[schema(as = Work, bound = "O: Serialize")]
pub struct WorkOf<O> {
    #[serde(default = "Vec::new")]
    #[schema(value_type = Vec<OpFields>)]
    pub ops: Vec<O>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub then: Option<Then>,
    /// With `"then": "prepare"`: the shard that will decide.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub home: Option<Home>,
    /// With `"then": "prepare"`: prepare even if nothing was written, to keep the read locks.
    /// A branch with a `home` keeps them anyway.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub hold_reads: bool,
    /// With `"then": "commit"`: log this decision in the same event.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decision: Option<Decision>,
    #[serde(default, skip_serializing_if = "Not::not")]
    pub join: bool,
    #[serde(default, skip_serializing_if = "Not::not")]
    pub resume: bool,
    /// How long the branch may live unprepared.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_ms: Option<u64>,
    /// How long a request of the branch may wait for locks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lock_wait_ms: Option<u64>,
}

impl<O> Default for WorkOf<O> {
    fn default() -> Self {
        let (ops, then, home, hold_reads, decision, join, resume, timeout_ms, lock_wait_ms) =
            Default::default();
        Self { ops, then, home, hold_reads, decision, join, resume, timeout_ms, lock_wait_ms }
    }
}

impl<O> WorkOf<O> {
    pub(crate) fn with_ops<P>(self, ops: Vec<P>) -> WorkOf<P> {
        let Self {
            then, home, hold_reads, decision, join, resume, timeout_ms, lock_wait_ms, ..
        } = self;
        WorkOf { ops, then, home, hold_reads, decision, join, resume, timeout_ms, lock_wait_ms }
    }
}

impl FullWork {
    /// As [`FullOp::split`].
    pub fn split(mut self) -> (Work, Scans) {
        let (ops, scans) = FullOp::split(std::mem::take(&mut self.ops));
        (self.with_ops(ops), scans)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Then {
    Prepare,
    Commit,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct End {
    pub suspend: bool,
    pub fail: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Prepare {
    /// The shard that will decide. Leave it out if an outside transaction manager does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub home: Option<Home>,
}

/// The body of a commit or a rollback.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Finish {
    #[serde(skip_serializing_if = "Not::not")]
    pub one_phase: bool,
    /// Act only on the branch that was prepared at this GTID.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gtid: Option<Gtid>,
    /// Force the outcome. The branch stays listed until it is forgotten.
    #[serde(skip_serializing_if = "Not::not")]
    pub heuristic: bool,
    /// Proves that the sender coordinates the transaction, so its home need not be asked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<Secret>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Transact {
    #[schema(value_type = Vec<OpFields>)]
    pub ops: Vec<Op>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lock_wait_ms: Option<u64>,
}

/// A [`Transact`] with all that its JSON may say.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an object")]
#[schema(as = Transact)]
#[non_exhaustive]
pub struct FullTransact {
    #[schema(value_type = Vec<OpFields>)]
    pub ops: Vec<FullOp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lock_wait_ms: Option<u64>,
}

impl FullTransact {
    pub fn new(ops: Vec<FullOp>, lock_wait_ms: Option<u64>) -> Self {
        Self { ops, lock_wait_ms }
    }

    /// As [`FullOp::split`].
    pub fn split(self) -> (Transact, Scans) {
        let (ops, scans) = FullOp::split(self.ops);
        (Transact { ops, lock_wait_ms: self.lock_wait_ms }, scans)
    }

    pub fn join(Transact { ops, lock_wait_ms }: Transact, scans: &Scans) -> Self {
        Self { ops: FullOp::join(ops, scans), lock_wait_ms }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Answer {
    pub code: Code,
    /// The event that was logged, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gtid: Option<Gtid>,
    /// One result for each op, in order.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub results: Option<Vec<OpResult>>,
    /// The transaction's name, if it spanned shards.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gtrid: Option<Gtrid>,
}
