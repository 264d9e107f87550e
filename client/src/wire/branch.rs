//! Branches as they are listed and inspected.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Home;
use crate::{Code, Gtid, Xid};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Committed,
    RolledBack,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum BranchState {
    Active,
    Suspended,
    Idle,
    RollbackOnly,
    Prepared,
    HeuristicCommit,
    HeuristicRollback,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Branch {
    pub xid: Xid,
    pub state: BranchState,
    /// The event that prepared it.
    pub gtid: Option<Gtid>,
    /// Since it was prepared, or else since it started.
    pub age_ms: u64,
    /// `null` for a branch of an outside transaction manager.
    pub home: Option<Home>,
    /// How many locks it holds.
    pub locks: usize,
    /// How many requests wait for those.
    pub waiting: usize,
}

/// Every prepared and heuristic branch of a shard, oldest first.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct BranchList {
    pub code: Code,
    pub shard: String,
    pub uid: String,
    pub branches: Vec<Branch>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct BranchDetail {
    pub code: Code,
    #[serde(flatten)]
    pub branch: Branch,
    pub keys: Vec<HeldLock>,
    pub waiters: Vec<Waiter>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct HeldLock {
    pub table: String,
    /// The key, or where the range starts.
    pub key: String,
    pub range: bool,
    pub exclusive: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Waiter {
    /// `null` for a plain read or a one-request transaction.
    pub xid: Option<Xid>,
    pub table: String,
    pub key: String,
    pub waited_ms: u64,
}
