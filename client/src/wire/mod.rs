//! What is asked of a shard and what it answers, as types. Each request is one HTTP route.

mod admin;
mod batch;
mod branch;
mod change;
mod decision;
mod extras;
mod hosted;
mod level;
mod op;
mod slots;
mod snapshot;
mod status;
mod table;
mod xa;

pub use admin::*;
pub use batch::*;
pub use branch::*;
pub use change::*;
pub use decision::*;
pub use extras::*;
pub use hosted::*;
pub use level::*;
pub use op::*;
pub use slots::*;
pub use snapshot::*;
pub use status::*;
pub use table::*;
pub use xa::*;

use serde::Serialize;

use crate::{Error, Gtrid, Json, Xid};

#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    /// `POST /v1/xa/{xid}/{verb}`, answered by [`Answer`].
    Xa(Xid, Verb),
    /// `GET /v1/xa`, answered by [`BranchList`].
    Recover,
    /// `GET /v1/xa/{xid}`, answered by [`BranchDetail`].
    Inspect(Xid),
    /// `POST /v1/transactions`, answered by [`Answer`].
    Transact(Transact),
    /// `POST /v1/decisions/{gtrid}/resolve`, answered by [`Verdict`].
    Resolve(Gtrid, Resolve),
    /// `GET /v1/tables/{table}/keys/{key}`, answered by [`Json`].
    Get {
        table: String,
        key: String,
        consistency: Consistency,
    },
    /// `PUT /v1/tables/{table}/keys/{key}`, answered by [`Answer`].
    Put {
        table: String,
        key: String,
        value: Json,
    },
    /// `DELETE /v1/tables/{table}/keys/{key}`, answered by [`Answer`].
    Delete {
        table: String,
        key: String,
    },
    /// `GET /v1/tables/{table}/keys`, answered by [`Page`].
    Scan {
        table: String,
        scan: Scan,
        consistency: Consistency,
    },
    /// `GET /v1/tables`, answered by [`TableList`].
    Tables,
    /// `PUT /v1/tables/{table}`, answered by [`Answer`].
    CreateTable(String, CreateTable),
    /// `DELETE /v1/tables/{table}`, answered by [`Answer`].
    DropTable(String),
    /// `GET /v1/status`, answered by [`Status`] of the replica asked.
    Status,
    /// `GET /v1/binlog`, answered by [`EventList`] of the replica asked.
    Binlog {
        from: Option<u64>,
        limit: Option<usize>,
    },
    Admin(Admin),
}

impl Request {
    /// Those of a transaction or of a branch's work.
    pub fn ops(&self) -> &[Op] {
        match self {
            Self::Xa(_, Verb::Start(work) | Verb::Ops(work)) => &work.ops,
            Self::Transact(transact) => &transact.ops,
            _ => &[],
        }
    }

    /// Whether it ends a branch or lets one end, and brings no new work. A node takes such a
    /// request however busy it is.
    pub fn frees_locks(&self) -> bool {
        match self {
            Self::Xa(_, Verb::Start(work)) => work.ops.is_empty() && work.decision.is_some(),
            Self::Xa(_, Verb::Ops(work)) => work.ops.is_empty() && work.then.is_some(),
            Self::Xa(..) | Self::Resolve(..) | Self::Recover => true,
            _ => false,
        }
    }

    /// Whether it changes nothing, and so may be sent again after its answer was lost.
    pub fn only_reads(&self) -> bool {
        matches!(
            self,
            Self::Recover
                | Self::Inspect(_)
                | Self::Get { .. }
                | Self::Scan { .. }
                | Self::Tables
                | Self::Status
                | Self::Binlog { .. }
                | Self::Admin(Admin::Checksum { .. })
        )
    }
}

macro_rules! replies {
    ($($body:ident),*) => {
        /// The body of a successful answer. `try_into` gives the body that the request promises.
        #[derive(Clone, Debug, PartialEq, Serialize)]
        #[serde(untagged)]
        pub enum Reply {
            $($body($body)),*
        }

        $(
            impl From<$body> for Reply {
                fn from(body: $body) -> Self {
                    Self::$body(body)
                }
            }

            impl TryFrom<Reply> for $body {
                type Error = Error;

                fn try_from(reply: Reply) -> Result<Self, Error> {
                    match reply {
                        Reply::$body(body) => Ok(body),
                        _ => Err(Error::outcome_unknown(concat!("the answer is not a ", stringify!($body)))),
                    }
                }
            }
        )*
    };
}

replies!(
    Answer,
    BranchList,
    BranchDetail,
    Verdict,
    Json,
    Page,
    TableList,
    Status,
    EventList,
    Progress,
    DecisionPage,
    Checksum
);
