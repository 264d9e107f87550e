//! The writes of commits that have handed their locks on before their events are applied.
//!
//! The next holder of a lock reads them here. If it logs an event, that comes later in the same
//! term's log, and cannot commit without them. If it only answers, the `Outbox` holds the answer
//! back until they are applied. So a hot key takes one round of replication for a whole group.
//! Only the answer to a keyed transaction's own coordinator leaves at once, since that shows it to
//! nobody unless the branch commits.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;

use super::ops::Effort;
use crate::format::slots::SYSTEM_TABLE;
use crate::format::{Ledger, RowWrite, key};
use crate::store::engine::Change;

/// A larger commit keeps its locks: copying its writes would cost more than a round.
const LOCKS_HANDED_ON: usize = 64;
const PENDING_KEYS: usize = 20_000;
const ROW_EFFORT: Effort = 256;

/// The place of an event among those that this primary has logged, from 1.
pub type Serial = u64;

#[derive(Default)]
pub struct Pending {
    /// The last write of each key.
    rows: BTreeMap<Bytes, (Serial, Option<Bytes>)>,
    by_age: VecDeque<(Serial, Bytes)>,
    /// The last whose writes were read, since that was last asked.
    last_read: Cell<Serial>,
    /// How many were read, which for a scan may be many more than the rows that it gives.
    passed: Cell<Effort>,
}

impl Pending {
    /// Whether a commit with these writes and so many locks may hand them on. What creates a table
    /// or changes the layout may not, since those are read from the ledger.
    pub fn takes(&self, writes: &[RowWrite], locks: usize, ledger: &Ledger) -> bool {
        let is_plain = |table: &str| table != SYSTEM_TABLE && ledger.has_table(table);
        locks.max(writes.len()) <= LOCKS_HANDED_ON
            && self.by_age.len() < PENDING_KEYS
            && writes.iter().all(|(key, _)| is_plain(key::split(key).0))
    }

    pub fn add(&mut self, serial: Serial, writes: &[RowWrite]) {
        for (key, value) in writes {
            self.rows.insert(key.clone(), (serial, value.clone()));
            self.by_age.push_back((serial, key.clone()));
        }
    }

    pub fn note_applied(&mut self, applied: Serial) {
        while let Some((serial, key)) = self.by_age.pop_front_if(|(serial, _)| *serial <= applied) {
            if self.rows.get(&key).is_some_and(|(last, _)| *last == serial) {
                self.rows.remove(&key);
            }
        }
    }

    pub fn get(&self, key: &[u8]) -> Option<&Option<Bytes>> {
        self.rows.get(key).map(|row| self.read(row))
    }

    /// By the user's keys.
    pub fn changes(&self, keys: Range<Bytes>) -> impl DoubleEndedIterator<Item = Change<'_>> {
        self.rows.range(keys).map(|(key, row)| (key::split(key).1, self.read(row).as_deref()))
    }

    /// 0 if nothing was read.
    pub fn take_last_read(&self) -> Serial {
        self.last_read.take()
    }

    pub fn take_effort(&self) -> Effort {
        ROW_EFFORT * self.passed.take()
    }

    fn read<'a>(&self, (serial, value): &'a (Serial, Option<Bytes>)) -> &'a Option<Bytes> {
        self.last_read.update(|last| last.max(*serial));
        self.passed.update(|passed| passed + 1);
        value
    }
}
