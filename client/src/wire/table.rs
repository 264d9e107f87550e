//! Tables, and how fresh a plain read must be.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Gtid;

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Consistency {
    #[default]
    Linearizable,
    /// Read the replica asked, once it has applied `min_gtid`.
    Stale { min_gtid: Option<Gtid> },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum EngineKind {
    #[default]
    Btree,
    Lsm,
}

impl std::fmt::Display for EngineKind {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(formatter)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct CreateTable {
    pub engine: EngineKind,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TableList {
    pub tables: Vec<Table>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Table {
    pub name: String,
    pub engine: EngineKind,
}
