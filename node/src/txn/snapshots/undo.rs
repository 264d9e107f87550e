//! What rows held before recent events. Laid over the present rows, it gives an earlier state.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;

use crate::format::key;
use crate::store::engine::Change;

/// What a version takes in the map and the queues, beyond its key and value.
const VERSION_BYTES: usize = 200;

/// Oldest first: an event that wrote the key, and the value that it replaced.
type Versions = VecDeque<(u64, Option<Bytes>)>;

#[derive(Default)]
pub struct Undo {
    /// The drop of a table is a version of the bare name, which is no row's key.
    keys: BTreeMap<Bytes, Versions>,
    by_age: VecDeque<(u64, Bytes)>,
    pub bytes: usize,
}

impl Undo {
    /// Whether a version is kept that `event`, or an earlier state, would find.
    pub fn has_after(&self, key: &[u8], event: u64) -> bool {
        self.keys.get(key).and_then(Versions::back).is_some_and(|(written, _)| *written > event)
    }

    pub fn keep(&mut self, event: u64, key: Bytes, replaced: Option<&[u8]>) {
        self.bytes += VERSION_BYTES + key.len() + replaced.map_or(0, <[u8]>::len);
        self.by_age.push_back((event, key.clone()));
        let versions = self.keys.entry(key).or_insert_with(|| Versions::with_capacity(1));
        // A copy, since an engine's value may hold on to a whole block.
        versions.push_back((event, replaced.map(Bytes::copy_from_slice)));
    }

    pub fn keep_drop(&mut self, event: u64, table: &str) {
        self.keep(event, Bytes::copy_from_slice(table.as_bytes()), None);
    }

    pub fn was_dropped_after(&self, table: &str, event: u64) -> bool {
        self.has_after(table.as_bytes(), event)
    }

    /// Frees the oldest version, unless the state after `event` needs it.
    pub fn free_one(&mut self, event: u64) -> bool {
        let Some((_, key)) = self.by_age.pop_front_if(|(written, _)| *written <= event) else {
            return false;
        };
        let versions = self.keys.get_mut(&key).expect("the queue names only what is kept");
        let replaced = versions.pop_front().and_then(|(_, replaced)| replaced);
        self.bytes -= VERSION_BYTES + key.len() + replaced.map_or(0, |value| value.len());
        if versions.is_empty() {
            self.keys.remove(&key);
        } else if versions.capacity() > 4 * versions.len() {
            versions.shrink_to_fit();
        }
        true
    }

    /// What the key held after `event`, if it has been written since.
    pub fn get(&self, key: &[u8], event: u64) -> Option<&Option<Bytes>> {
        held_after(self.keys.get(key)?, event)
    }

    /// By the user's keys, what takes a range back to its state after `event`.
    pub fn changes(
        &self,
        keys: Range<Bytes>,
        event: u64,
    ) -> impl DoubleEndedIterator<Item = Change<'_>> {
        self.keys.range(keys).filter_map(move |(key, versions)| {
            Some((key::split(key).1, held_after(versions, event)?.as_deref()))
        })
    }
}

fn held_after(versions: &Versions, event: u64) -> Option<&Option<Bytes>> {
    let next = versions.partition_point(|(written, _)| *written <= event);
    versions.get(next).map(|(_, replaced)| replaced)
}
