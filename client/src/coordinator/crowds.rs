//! Counts this coordinator's transactions on each key, to see which of a transaction's shards has a hot one.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crate::wire::FullOp;

/// Keys that share a counter make a transaction choose a worse home, and no more.
const COUNTERS: usize = 8_192;
/// A larger transaction may hold too many locks to hand them on: an op takes up to two.
const MOST_OPS: usize = 32;
/// So many other transactions on a key make it hot.
const CROWD: u32 = 2;

#[derive(Clone, Default)]
pub(super) struct Crowds(Arc<OnceLock<Box<[AtomicU32]>>>);

/// Counts for a transaction until it is dropped.
pub(super) struct Joined {
    crowds: Crowds,
    places: Vec<usize>,
    /// The shard with its hot key, unless that is the last by name anyway.
    pub hot_shard: Option<String>,
}

impl Crowds {
    pub fn join(&self, ops: &[FullOp], default_shard: &str) -> Joined {
        let (mut places, mut others) = (Vec::new(), BTreeMap::new());
        for FullOp { op, .. } in ops.iter().filter(|_| ops.len() <= MOST_OPS) {
            let shard = op.shard.as_deref().unwrap_or(default_shard);
            let most: &mut u32 = others.entry(shard).or_default();
            let mut hash = crc32fast::Hasher::new();
            [shard, &op.table, op.action.key().unwrap_or_default()]
                .iter()
                .for_each(|part| hash.update(part.as_bytes()));
            let place = hash.finalize() as usize % COUNTERS;
            if op.writes() && !places.contains(&place) {
                places.push(place);
                *most = self.counters()[place].fetch_add(1, Relaxed).max(*most);
            }
        }
        let at_last = others.pop_last().map_or(0, |(_, count)| count);
        let hottest = others.into_iter().max_by_key(|(_, count)| *count);
        let hot_shard = hottest
            .filter(|(_, count)| *count >= CROWD + 2 * at_last)
            .map(|(shard, _)| shard.into());
        Joined { crowds: self.clone(), places, hot_shard }
    }

    /// They are made when first needed, since many coordinators serve one transaction.
    fn counters(&self) -> &[AtomicU32] {
        self.0.get_or_init(|| (0..COUNTERS).map(|_| AtomicU32::new(0)).collect())
    }
}

impl Drop for Joined {
    fn drop(&mut self) {
        for place in &self.places {
            self.crowds.counters()[*place].fetch_sub(1, Relaxed);
        }
    }
}
