//! What each unfinished branch takes up: memory now, and tables if it commits.

use std::collections::{BTreeMap, BTreeSet};

use super::ByOwner;
use super::locks::Owner;

/// What a key's lock and write take in their maps, beyond the bytes that count for a branch's limit.
const KEY_MEMORY_BYTES: usize = 224;

#[derive(Default)]
pub struct Footprint {
    /// Of keys and values, as the limit on a branch counts them.
    pub bytes: usize,
    pub keys: usize,
    /// Tables that it writes to, and that do not exist yet.
    pub new_tables: BTreeSet<String>,
}

#[derive(Default)]
pub struct Footprints {
    by_owner: ByOwner<Footprint>,
    bytes: usize,
    keys: usize,
    /// Each with the number of branches that would create it.
    new_tables: BTreeMap<String, usize>,
}

impl Footprints {
    pub fn add(&mut self, owner: Owner, Footprint { bytes, keys, new_tables }: Footprint) {
        let own = self.by_owner.entry(owner).or_default();
        (own.bytes, own.keys) = (own.bytes + bytes, own.keys + keys);
        (self.bytes, self.keys) = (self.bytes + bytes, self.keys + keys);
        for table in new_tables {
            if own.new_tables.insert(table.clone()) {
                *self.new_tables.entry(table).or_default() += 1;
            }
        }
    }

    pub fn remove(&mut self, owner: Owner) {
        let Some(Footprint { bytes, keys, new_tables }) = self.by_owner.remove(&owner) else {
            return;
        };
        (self.bytes, self.keys) = (self.bytes - bytes, self.keys - keys);
        for table in new_tables {
            if let Some(others @ 1..) = self.new_tables.remove(&table).map(|count| count - 1) {
                self.new_tables.insert(table, others);
            }
        }
    }

    pub fn bytes_of(&self, owner: Owner) -> usize {
        self.by_owner.get(&owner).map_or(0, |footprint| footprint.bytes)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn keys(&self) -> usize {
        self.keys
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes + self.keys * KEY_MEMORY_BYTES
    }

    /// How many tables all branches would create, with these too.
    pub fn new_tables_with(&self, more: &BTreeSet<String>) -> usize {
        self.new_tables.len() + more.iter().filter(|it| !self.new_tables.contains_key(*it)).count()
    }
}
