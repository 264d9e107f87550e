//! The prepared branches whose writes the feed will need. One that is not here is asked for again.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::format::Prepared;

const KEPT_BYTES: usize = 8 << 20;
/// What a branch or a write takes beyond its keys and values.
const ITEM_BYTES: usize = 200;

#[derive(Default)]
pub struct Branches {
    /// By the event that prepared each, and its shard.
    kept: BTreeMap<(u64, String), Arc<Prepared>>,
    bytes: usize,
}

impl Branches {
    pub fn keep(&mut self, shard: &str, prepare: u64, branch: Arc<Prepared>) {
        self.take(shard, prepare);
        while self.bytes > KEPT_BYTES
            && let Some((_, oldest)) = self.kept.pop_first()
        {
            self.bytes -= bytes(&oldest);
        }
        self.bytes += bytes(&branch);
        self.kept.insert((prepare, shard.into()), branch);
    }

    pub fn take(&mut self, shard: &str, prepare: u64) -> Option<Arc<Prepared>> {
        self.kept.remove(&(prepare, shard.into())).inspect(|branch| self.bytes -= bytes(branch))
    }
}

fn bytes(branch: &Prepared) -> usize {
    branch.bytes() + ITEM_BYTES * (1 + branch.writes.len() + branch.other_locks.len())
}
