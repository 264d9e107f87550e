//! What rows held before recent events. Laid over the present rows, it gives an earlier state.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use bytes::Bytes;

use crate::format::key;
use crate::store::engine::Change;

/// What a version takes in the map and the queues, beyond its key and value.
const VERSION_BYTES: usize = 250;

/// Oldest first: an event that wrote the key, and the value that it replaced.
type Versions = VecDeque<(u64, Option<Bytes>)>;

#[derive(Default)]
pub struct Undo {
    /// The drop of a table is a version of the bare name, which is no row's key.
    keys: BTreeMap<Bytes, Versions>,
    by_age: BTreeSet<(u64, Bytes)>,
    pub bytes: usize,
}

impl Undo {
    /// Whether a version is kept that `event`, or an earlier state, would find.
    pub fn has_after(&self, key: &[u8], event: u64) -> bool {
        self.keys.get(key).and_then(Versions::back).is_some_and(|(written, _)| *written > event)
    }

    pub fn keep(&mut self, event: u64, key: Bytes, replaced: Option<&[u8]>) {
        self.bytes += VERSION_BYTES + key.len() + replaced.map_or(0, <[u8]>::len);
        self.by_age.insert((event, key.clone()));
        let versions = self.keys.entry(key).or_insert_with(|| Versions::with_capacity(1));
        // A copy, since an engine's value may hold on to a whole block.
        versions.push_back((event, replaced.map(Bytes::copy_from_slice)));
    }

    /// Frees the key's newest version, unless a state that would find it `is_read`.
    pub fn free_newest(&mut self, key: &Bytes, is_read: impl Fn(Range<u64>) -> bool) {
        let Some(versions) = self.keys.get_mut(key) else { return };
        let since = versions.iter().nth_back(1).map_or(0, |(written, _)| *written);
        let Some((written, replaced)) = versions.pop_back_if(|(it, _)| !is_read(since..*it)) else {
            return;
        };
        self.by_age.remove(&(written, key.clone()));
        self.note_freed(key, replaced);
    }

    pub fn keep_drop(&mut self, event: u64, table: &str) {
        self.keep(event, Bytes::copy_from_slice(table.as_bytes()), None);
    }

    pub fn was_dropped_after(&self, table: &str, event: u64) -> bool {
        self.has_after(table.as_bytes(), event)
    }

    /// Frees the oldest version, unless the state after `event` needs it.
    pub fn free_one(&mut self, event: u64) -> bool {
        let Some((_, key)) = self.by_age.first().filter(|(written, _)| *written <= event).cloned()
        else {
            return false;
        };
        self.by_age.pop_first();
        let oldest = self.keys.get_mut(&key).and_then(Versions::pop_front);
        self.note_freed(&key, oldest.and_then(|(_, replaced)| replaced));
        true
    }

    fn note_freed(&mut self, key: &Bytes, replaced: Option<Bytes>) {
        self.bytes -= VERSION_BYTES + key.len() + replaced.map_or(0, |value| value.len());
        let versions = self.keys.get_mut(key).expect("only what is kept is freed");
        if versions.is_empty() {
            self.keys.remove(key);
        } else if versions.capacity() > 4 * versions.len() {
            versions.shrink_to_fit();
        }
    }

    /// What the key held after `event`, if it has been written since.
    pub fn get(&self, key: &[u8], event: u64) -> Option<&Option<Bytes>> {
        held_after(self.keys.get(key)?, event)
    }

    /// By the user's keys, what takes a range back to its state after `event`. It gives `None` for
    /// each key that it passes and that needs no change.
    pub fn changes(
        &self,
        keys: Range<Bytes>,
        event: u64,
    ) -> impl DoubleEndedIterator<Item = Option<Change<'_>>> {
        self.keys.range(keys).map(move |(key, versions)| {
            Some((key::split(key).1, held_after(versions, event)?.as_deref()))
        })
    }
}

fn held_after(versions: &Versions, event: u64) -> Option<&Option<Bytes>> {
    let next = versions.partition_point(|(written, _)| *written <= event);
    versions.get(next).map(|(_, replaced)| replaced)
}
