//! A prepared branch that keeps others waiting, and whose coordinator has gone silent.

use xashard_client::Transport;
use xashard_client::resolver::{Resolution, resolve_branch};
use xashard_client::wire::Branch;

pub struct Blocker {
    pub shard: String,
    pub shard_uid: String,
    pub branch: Branch,
}

impl Blocker {
    pub async fn resolve(&self, transport: &impl Transport) -> Resolution {
        resolve_branch(transport, &self.shard, &self.shard_uid, &self.branch, false).await
    }
}
