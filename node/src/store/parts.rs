//! The rows of sharded tables, which lie in one part for each slot.

use std::cell::Cell;
use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::iter;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use xashard_client::slots::slot_of;

use super::engine::RowIter;
use super::{Direction, State};
use crate::format::slots::{LAYOUT_KEY, Layout, STAGED_KEY, Staged, system_write};
use crate::format::{RowWrite, key};

/// Does what a write to the system table means beyond its row.
pub(super) fn follow_system_writes(state: &mut State, writes: &[RowWrite]) -> Result<()> {
    if let Some(row) = system_write(writes, LAYOUT_KEY) {
        let layout = Layout::parse(row).context("an event writes a layout that is not sound")?;
        let sharding = &mut state.ledger.extension.sharding;
        let dropped =
            sharding.layout.changed_tables(&layout).filter_map(|name| sharding.parts.remove(name));
        dropped.flat_map(|parts| parts.into_values()).for_each(|part| state.rows.drop_table(part));
        (sharding.layout, sharding.changed_at) = (Arc::new(layout), state.ledger.applied + 1);
    }
    drop_slots(state, &cleared_slots(writes));
    Ok(())
}

/// The slots that a move into this shard begins with.
pub fn cleared_slots(writes: &[RowWrite]) -> BTreeSet<u16> {
    let staged = system_write(writes, STAGED_KEY).and_then(|row| serde_json::from_slice(row).ok());
    staged.map(|staged: Staged| staged.cleared).unwrap_or_default()
}

pub(super) fn drop_slots(state: &mut State, slots: &BTreeSet<u16>) {
    for slot in slots {
        let tables = state.ledger.extension.sharding.parts.values_mut();
        tables.filter_map(|parts| parts.remove(slot)).for_each(|part| state.rows.drop_table(part));
    }
}

/// The rows of a range in one slot, by the user's keys.
pub fn scan_slot<'a>(
    state: &'a State,
    keys: &Range<Bytes>,
    slot: u16,
    direction: Direction,
) -> Result<RowIter<'a>> {
    let ((name, start), (_, end)) = (key::split(&keys.start), key::split(&keys.end));
    match state.ledger.extension.sharding.parts.get(name).and_then(|parts| parts.get(&slot)) {
        Some(&part) => state.rows.scan(part, start..end, direction),
        None => Ok(Box::new(iter::empty())),
    }
}

/// A scan of several slots in the order of their keys. Each slot's first key is looked up
/// beforehand, a few at a time. The scan itself then opens only the slots that it takes rows from.
#[derive(Default)]
pub struct SlotScan {
    /// In order.
    slots: Vec<u16>,
    looked_up: usize,
    /// A slot's first key when it was looked up.
    firsts: Vec<(Bytes, u16)>,
    /// A slot's first key among those that may be stored only after it is looked up.
    expected: BTreeMap<u16, Bytes>,
    /// Of the rows that the scan has read, given or not.
    read_bytes: Cell<usize>,
}

impl SlotScan {
    pub fn new(slots: Vec<u16>) -> Self {
        match slots[..] {
            // There is nothing to order it by.
            [only] => {
                Self { slots, looked_up: 1, firsts: vec![(Bytes::new(), only)], ..Self::default() }
            }
            _ => Self { slots, ..Self::default() },
        }
    }

    /// `keys` are in the scan's order.
    pub fn expecting<'a>(mut self, keys: impl Iterator<Item = &'a [u8]>) -> Self {
        for key in keys {
            self.expected.entry(slot_of(key)).or_insert_with(|| Bytes::copy_from_slice(key));
        }
        self
    }

    pub fn read_bytes(&self) -> usize {
        self.read_bytes.get()
    }

    pub fn has(&self, slot: u16) -> bool {
        self.slots.binary_search(&slot).is_ok()
    }

    /// Gives the bytes that it read, or `None` once all are looked up.
    pub fn look_up_next(
        &mut self,
        state: &State,
        keys: &Range<Bytes>,
        direction: Direction,
    ) -> Result<Option<usize>> {
        let Some(&slot) = self.slots.get(self.looked_up) else { return Ok(None) };
        self.looked_up += 1;
        let stored = scan_slot(state, keys, slot, direction)?.next().transpose()?;
        // A copy, since an engine's key may hold on to a whole block.
        let stored_key = stored.as_ref().map(|(key, _)| Bytes::copy_from_slice(key));
        let candidates = stored_key.into_iter().chain(self.expected.remove(&slot));
        let first = match direction {
            Direction::Forward => candidates.min(),
            Direction::Backward => candidates.max(),
        };
        self.firsts.extend(first.map(|first| (first, slot)));
        Ok(Some(stored.map_or(0, |(key, value)| key.len() + value.len())))
    }

    /// It may miss rows that were written after their slot was looked up, unless they were expected.
    pub fn rows<'a>(
        &'a self,
        state: &'a State,
        keys: &Range<Bytes>,
        direction: Direction,
    ) -> RowIter<'a> {
        if let [(_, only)] = self.firsts[..] {
            return scan_slot(state, keys, only, direction)
                .unwrap_or_else(|cause| Box::new(iter::once(Err(cause))));
        }
        let unopened = |(first, slot): &(Bytes, u16)| Next {
            key: first.clone(),
            direction,
            slot: *slot,
            value: None,
            rest: None,
        };
        let (mut heap, keys) =
            (BinaryHeap::from_iter(self.firsts.iter().map(unopened)), keys.clone());
        let mut next_row = move || {
            while let Some(mut next) = heap.pop() {
                if let Some(value) = next.value.take() {
                    let key = next.key.clone();
                    heap.push(next);
                    return Ok(Some((key, value)));
                }
                let mut rest = match next.rest.take() {
                    Some(rest) => rest,
                    // A row that was written since the lookup could come before those given already.
                    None => scan_slot(
                        state,
                        &rest_of(&keys, &next.key, direction),
                        next.slot,
                        direction,
                    )?,
                };
                if let Some((key, value)) = rest.next().transpose()? {
                    self.read_bytes.update(|read| read + key.len() + value.len());
                    heap.push(Next { key, value: Some(value), rest: Some(rest), ..next });
                }
            }
            Ok(None)
        };
        Box::new(iter::from_fn(move || next_row().transpose()))
    }
}

/// What a scan of `keys` has left when it comes to the user's key `first`.
fn rest_of(keys: &Range<Bytes>, first: &[u8], direction: Direction) -> Range<Bytes> {
    let bound = |past: &[u8]| {
        Bytes::from([key::split(&keys.start).0.as_bytes(), &[0], first, past].concat())
    };
    match direction {
        Direction::Forward => bound(&[]).max(keys.start.clone())..keys.end.clone(),
        Direction::Backward => keys.start.clone()..bound(&[0]).min(keys.end.clone()),
    }
}

/// A slot's next row. Without a value, the row is yet to be read, and does not come before `key`.
struct Next<'a> {
    key: Bytes,
    direction: Direction,
    slot: u16,
    value: Option<Bytes>,
    rest: Option<RowIter<'a>>,
}

/// The heap gives its greatest, which is to be the one that comes first.
impl Ord for Next<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        match self.direction {
            Direction::Forward => other.key.cmp(&self.key),
            Direction::Backward => self.key.cmp(&other.key),
        }
    }
}

impl PartialOrd for Next<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Next<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for Next<'_> {}
