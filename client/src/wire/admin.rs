//! What operators and administrators ask. Every route needs the admin token.

use std::collections::BTreeMap;

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{DropDecisions, ExpireDecisions, MemberId};
use crate::Gtid;
use crate::text::Hex;

#[derive(Clone, Debug, PartialEq)]
pub enum Admin {
    /// `POST /v1/admin/init`, for the replica asked; answered by its [`Status`](super::Status).
    Init(Init),
    /// `POST /v1/admin/recover`, for the replica asked; answered by its [`Status`](super::Status).
    Recover(Recover),
    /// `PUT /v1/admin/members`, answered by [`Progress`].
    Members(Members),
    /// `POST /v1/admin/switchover`, answered by [`Answer`](super::Answer) once the primary has moved.
    Switchover(Switchover),
    /// `PUT /v1/admin/directory`, answered by [`Answer`](super::Answer).
    Directory(Directory),
    /// `POST /v1/admin/checkpoint`, for the replica asked; answered by [`Answer`](super::Answer).
    Checkpoint,
    /// `GET /v1/admin/checksum?at=`, for the replica asked; answered by [`Checksum`]. With `at`, it
    /// waits for that event, which must not be applied yet or be the last one applied.
    Checksum { at: Option<u64> },
    /// `POST /v1/admin/mark`: logs an empty event. Answered by [`Answer`](super::Answer).
    Mark,
    /// `POST /v1/admin/decisions/expire`, answered by [`DecisionPage`](super::DecisionPage).
    ExpireDecisions(ExpireDecisions),
    /// `POST /v1/admin/decisions/drop`, answered by [`Answer`](super::Answer).
    DropDecisions(DropDecisions),
}

/// Makes a blank replica the first member of a new shard. The others join through [`Members`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Init {
    /// The shard takes no writes until it has had this many voters, or [`Members`] is done.
    #[schema(minimum = 1, maximum = 9)]
    pub replicas: usize,
}

/// After the loss of a majority, makes this survivor the only member, under a new uid.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Recover {
    /// The shard's present uid, so that a repeated request does nothing.
    pub uid: String,
    /// Must be true: writes that only the lost replicas had are gone.
    pub accept_data_loss: bool,
    /// As in [`Init`].
    #[schema(minimum = 1, maximum = 9)]
    pub replicas: usize,
}

/// The members that the shard should have. Each request takes one safe step toward them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Members {
    pub members: Vec<WantedMember>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct WantedMember {
    pub name: String,
    pub url: String,
    /// From the replica's status. Leave it out if the replica does not answer: the member of
    /// that name, if there is one, then stays.
    pub id: Option<MemberId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Progress {
    pub done: bool,
    /// The step that was taken, or what is being waited for.
    pub message: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Switchover {
    /// The member's name. The default is the most advanced reachable voter.
    pub to: Option<String>,
}

/// The URLs of each shard's replicas: the only addresses, beside its peers', that a node dials.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Directory {
    pub shards: BTreeMap<String, Vec<String>>,
}

impl Directory {
    /// Equal to `directory` in the status of a replica that has this directory.
    pub fn digest(&self) -> String {
        let json = serde_json::to_vec(self).expect("a directory is JSON");
        Hex(&digest(&SHA256, &json).as_ref()[..8]).to_string()
    }
}

/// Of all data, prepared branches and decisions. Equal on all replicas at one GTID.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Checksum {
    pub gtid: Gtid,
    pub checksum: String,
}
