//! What a replica says first on a connection to a peer.

use std::sync::Arc;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use xashard_client::wire::MemberId;

use super::Level;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Greeting {
    /// The sender's, kept in the preamble.
    #[serde(skip)]
    pub level: Level,
    pub shard: String,
    pub uid: Option<Arc<str>>,
    pub from: MemberId,
    pub to: MemberId,
    pub brings_clone: bool,
}

impl Greeting {
    /// Raft trusts its messages, so only a member's own peers may reach it.
    pub fn check(&self, shard: &str, uid: Option<&Arc<str>>, id: MemberId) -> Result<()> {
        ensure!(self.shard == shard, "this is a replica of shard {shard}, not of {:?}", self.shard);
        ensure!(self.to == id, "this is member {id}, not {}", self.to);
        ensure!(self.suits(uid), "this replica's shard has another uid");
        Ok(())
    }

    pub fn suits(&self, uid: Option<&Arc<str>>) -> bool {
        self.uid.as_ref().zip(uid).is_none_or(|(theirs, ours)| theirs == ours)
    }
}
