//! Transactions in several requests, which a replica coordinates.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{FullOp, OpFields};
use crate::Code;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Begin {
    /// How long the transaction may live. Then it is rolled back.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1)]
    pub timeout_ms: Option<u64>,
    /// How long each request may wait for the locks of one shard.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lock_wait_ms: Option<u64>,
}

impl Begin {
    pub fn new(timeout_ms: Option<u64>, lock_wait_ms: Option<u64>) -> Self {
        Self { timeout_ms, lock_wait_ms }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Begun {
    pub code: Code,
    /// It needs no escaping in a URL. Whoever knows it can end the transaction.
    pub id: String,
}

impl Begun {
    pub fn new(id: String) -> Self {
        Self { code: Code::Ok, id }
    }
}

/// The next ops of a transaction, on any shards.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NextOps {
    #[schema(value_type = Vec<OpFields>)]
    pub ops: Vec<FullOp>,
}
