//! A prepared branch that keeps others waiting, and whose coordinator has gone silent.

use xashard_client::Transport;
use xashard_client::resolver::{Resolution, is_being_decided, resolve_branch};
use xashard_client::wire::Branch;

pub struct Blocker {
    pub shard: String,
    pub shard_uid: String,
    pub branch: Branch,
}

impl Blocker {
    /// `None` if its transaction turns out to be alive, and is left alone.
    pub async fn resolve(&self, transport: &impl Transport) -> Option<Resolution> {
        if is_being_decided(transport, &self.branch).await {
            return None;
        }
        Some(resolve_branch(transport, &self.shard, &self.shard_uid, &self.branch, false).await)
    }
}
