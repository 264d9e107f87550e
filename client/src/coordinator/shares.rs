//! Divides a request's ops among their shards, and puts what comes back in the request's order.

use std::collections::BTreeMap;

use crate::Error;
use crate::wire::{Answer, FullOp, OpResult};

/// One shard's ops.
#[derive(Default)]
pub(super) struct Share {
    pub places: Places,
    pub ops: Vec<FullOp>,
}

/// The place of each of a shard's ops in the request.
#[derive(Default)]
pub(super) struct Places(Vec<usize>);

/// In the order of the shards' names. An op keeps its `shard`, lest a node route it again.
pub(super) fn divide(ops: Vec<FullOp>, default_shard: &str) -> BTreeMap<String, Share> {
    let mut shares: BTreeMap<String, Share> = BTreeMap::new();
    for (place, full) in ops.into_iter().enumerate() {
        let shard = full.op.shard.clone().unwrap_or_else(|| default_shard.into());
        let share = shares.entry(shard).or_default();
        share.places.0.push(place);
        share.ops.push(full);
    }
    shares
}

impl Places {
    /// Moves the shard's results to their places among `all`.
    pub fn scatter(&self, answer: &mut Answer, all: &mut [OpResult]) {
        for (&place, result) in self.0.iter().zip(answer.results.take().unwrap_or_default()) {
            all[place] = result;
        }
    }

    /// A shard counts only its own ops, in `op` and at the start of the message.
    pub fn relocate(&self, mut error: Error) -> Error {
        let Some(op) = error.op else { return error };
        error.op = self.0.get(op).copied();
        let rest = error.message.strip_prefix(&format!("op {op}:"));
        if let Some((place, rest)) = error.op.zip(rest) {
            error.message = format!("op {place}:{rest}");
        }
        error
    }
}
