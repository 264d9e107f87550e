//! The decisions that a home shard keeps.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Code, Gtid, Gtrid, Secret};

/// The shard that decides a transaction. The uid tells it from a later shard of the same name.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Home {
    pub shard: String,
    pub uid: String,
}

/// A decision to commit. If an abort came first, the gtrid has expired or the uid is not the
/// shard's, the home's branch is rolled back with an `XA_RB*` code.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Decision {
    /// The home's uid as the participants recorded it.
    pub uid: String,
    /// The secret that the gtrid was made from.
    pub secret: Secret,
    pub participants: Vec<Participant>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Participant {
    pub shard: String,
    /// The event that prepared its branch.
    pub gtid: Gtid,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Resolve {
    /// The home's uid as the branch recorded it. A shard that cannot speak for it answers `NOT_FOUND`.
    /// Without it, the replica asks all shards of its directory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uid: Option<String>,
    /// Decide nothing: answer `undecided` in place of logging an abort.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Decided {
    Committed,
    Aborted,
    /// It can commit no more, and whether it did is no longer known.
    Expired,
    /// Only in a dry run.
    Undecided,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Verdict {
    pub code: Code,
    pub outcome: Decided,
    /// The branches that a commit covers. Any other branch of the gtrid must roll back.
    /// With `undecided`: those that a waiting commit would cover, if it gave no `timeout_ms`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub participants: Vec<Participant>,
}

/// Logs that no gtrid begun before `before_ms` may commit any more, then lists such gtrids' decisions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ExpireDecisions {
    pub before_ms: u64,
    /// List from after this gtrid.
    pub after: Option<Gtrid>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct DecisionPage {
    pub decisions: Vec<ExpiredDecision>,
    pub more: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ExpiredDecision {
    pub gtrid: Gtrid,
    /// Empty for an abort.
    pub participants: Vec<Participant>,
}

/// Expired decisions that no participant needs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DropDecisions {
    pub gtrids: Vec<Gtrid>,
}
