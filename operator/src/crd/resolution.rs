//! One run of the resolver on one shard.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The shard to resolve, and any outcomes to force.
#[derive(Clone, Debug, Default, PartialEq, CustomResource, KubeSchema, Serialize, Deserialize)]
#[kube(
    group = "xashard.io",
    version = "v1alpha1",
    kind = "XaResolution",
    namespaced,
    category = "xashard",
    shortname = "xar",
    status = "XaResolutionStatus",
    doc = "One run of the resolver: a Job ends a Shard's prepared branches as their homes decided, and reports the rest.",
    printcolumn(name = "Shard", type_ = "string", json_path = ".spec.shard"),
    printcolumn(name = "Trigger", type_ = "string", json_path = ".spec.trigger.reason"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Committed", type_ = "integer", json_path = ".status.committed"),
    printcolumn(name = "Rolled-back", type_ = "integer", json_path = ".status.rolledBack"),
    printcolumn(name = "In-doubt", type_ = "integer", json_path = ".status.inDoubt"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Message", type_ = "string", json_path = ".status.message", priority = "1"),
    validation = Rule::new("size(self.metadata.name) <= 63")
        .message("the name is too long for its Job: use at most 63 characters")
)]
#[x_kube(validation = Rule::new("self == oldSelf")
    .message("an XaResolution is one run and cannot change: create another"))]
#[serde(rename_all = "camelCase")]
pub struct XaResolutionSpec {
    /// The name of a Shard in this namespace.
    #[schemars(length(min = 1, max = 52))]
    pub shard: String,
    /// Outcomes to force before the other branches are resolved. One that contradicts the decision
    /// of the branch's home is refused. A forced branch stays listed until it is forgotten.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100))]
    pub force: Vec<Force>,
    /// Leaves younger branches alone, since resolving one aborts a transaction that is undecided.
    #[serde(default)]
    #[schemars(range(min = 0, max = i32::MAX))]
    pub min_age_seconds: i32,
    /// Set by the operator on the runs that it starts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trigger: Option<Trigger>,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
pub struct Force {
    /// As `xashard xa list` prints it.
    #[schemars(length(min = 1, max = 512))]
    pub xid: String,
    /// What to do with the branch.
    pub outcome: ForcedOutcome,
    /// Acts only on the branch that was prepared at this GTID, in case the XID is used again.
    /// Without it, only on one that was prepared before this XaResolution was created.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 96))]
    pub gtid: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
pub enum ForcedOutcome {
    Commit,
    Rollback,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Trigger {
    /// Why the operator started the run.
    pub reason: TriggerReason,
    /// The shard's uid at the time.
    #[schemars(length(max = 64))]
    pub uid: String,
    /// The primary's term at the time.
    #[schemars(range(min = 0, max = 1i64 << 62))]
    pub term: i64,
    /// The run covers the branches that were prepared up to this event.
    #[schemars(range(min = 0, max = 1i64 << 62))]
    pub last_event: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
pub enum TriggerReason {
    Failover,
    Lingering,
    Retry,
    Timeout,
}

/// How the run went.
#[derive(Clone, Debug, Default, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct XaResolutionStatus {
    /// The generation of the spec that this status is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// A run that leaves branches in doubt has still succeeded. One whose force is refused has failed.
    pub phase: Phase,
    /// What is being waited for, or the result in a few words.
    pub message: String,
    /// Complete or Failed, for `kubectl wait`.
    pub conditions: Vec<Condition>,
    /// When the run ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completion_time: Option<Time>,
    #[serde(flatten)]
    pub report: Report,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, JsonSchema, Serialize, Deserialize)]
pub enum Phase {
    #[default]
    Pending,
    Running,
    Succeeded,
    Failed,
}

#[derive(Clone, Debug, Default, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    /// How many branches the run committed.
    pub committed: i64,
    /// How many it rolled back.
    pub rolled_back: i64,
    /// How many it left prepared, because their outcome cannot be known.
    pub in_doubt: i64,
    /// How many forced outcomes were refused.
    pub refused: i64,
    /// What became of each branch, those that need a person first.
    pub branches: Vec<BranchReport>,
    /// How many branches did not fit in that list. The Job's log has them all.
    pub omitted: i64,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
pub struct BranchReport {
    /// The branch.
    pub xid: String,
    /// The event that prepared it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gtid: Option<String>,
    /// What became of it.
    pub outcome: BranchOutcome,
    /// Why.
    pub reason: String,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, JsonSchema, Serialize, Deserialize,
)]
pub enum BranchOutcome {
    Refused,
    InDoubt,
    Committed,
    RolledBack,
}

impl XaResolution {
    pub fn is_finished(&self) -> bool {
        self.status.as_ref().is_some_and(|status| status.completion_time.is_some())
    }
}
