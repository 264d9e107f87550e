//! The rows that a read sees: the present ones, or those of a snapshot.

use std::cell::Cell;
use std::ops::Range;

use anyhow::Result;
use bytes::Bytes;
use xashard_client::slots::slot_of;

use super::pins::Rows;
use super::undo::Undo;
use crate::format::key;
use crate::store::engine::{Change, RowIter};
use crate::store::parts::SlotScan;
use crate::store::{Direction, State, overlay};
use crate::txn::pending::Pending;

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub state: &'a State,
    /// For a sharded table, the slots whose rows it shows.
    pub(super) slots: Option<&'a SlotScan>,
    pub(super) past: Option<Past<'a>>,
    pub(super) pending: Option<&'a Pending>,
}

#[derive(Clone, Copy)]
pub(super) struct Past<'a> {
    pub undo: &'a Undo,
    pub event: u64,
    pub committed: &'a Rows,
    /// Counts the entries that scans pass, which may be many more than the rows that they give.
    pub passed: &'a Cell<usize>,
}

impl<'a> View<'a> {
    pub fn present(state: &'a State) -> Self {
        Self { state, slots: None, past: None, pending: None }
    }

    pub(in crate::txn) fn with_pending(self, pending: Option<&'a Pending>) -> Self {
        Self { pending, ..self }
    }

    pub fn of_slots(self, slots: Option<&'a SlotScan>) -> Self {
        Self { slots, ..self }
    }

    /// What scans of several slots have read. They hold each slot's next row, however large.
    pub fn merged_bytes(self) -> usize {
        self.slots.map_or(0, SlotScan::read_bytes)
    }

    /// These may be stored at any moment, even in a range that is locked.
    pub fn pending_keys(
        self,
        keys: &Range<Bytes>,
        direction: Direction,
    ) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let changes = self.pending.map(|pending| direction.along(pending.changes(keys.clone())));
        changes.into_iter().flatten().map(|(key, _)| key)
    }

    pub fn get(self, key: &[u8]) -> Result<Option<Bytes>> {
        if self.slots.is_some_and(|slots| !slots.has(slot_of(key::split(key).1))) {
            return Ok(None);
        }
        let earlier = self.past.and_then(|Past { undo, event, committed, .. }| {
            committed.get(key).or_else(|| undo.get(key, event))
        });
        let laid_over = earlier.or_else(|| self.pending?.get(key));
        laid_over.map_or_else(|| self.state.get(key), |value| Ok(value.clone()))
    }

    /// The rows of a range within one table, by the user's keys.
    pub fn scan(self, keys: &Range<Bytes>, direction: Direction) -> Result<RowIter<'a>> {
        let rows = match self.slots {
            Some(slots) => slots.rows(self.state, keys, direction),
            None => self.state.scan(keys, direction)?,
        };
        let is_shown =
            move |(key, _): &Change<'_>| self.slots.is_none_or(|slots| slots.has(slot_of(key)));
        if let Some(pending) = self.pending {
            return Ok(overlay(
                direction.along(pending.changes(keys.clone())).filter(is_shown),
                rows,
                direction,
            ));
        }
        let Some(Past { undo, event, committed, passed }) = self.past else { return Ok(rows) };
        let count = move || passed.update(|passed| passed + 1);
        let undone = direction.along(undo.changes(keys.clone(), event)).inspect(move |_| count());
        let rows = overlay(undone.flatten().filter(is_shown), rows, direction);
        let committed = direction.along(committed.range(keys.clone())).inspect(move |_| count());
        let committed = committed.map(|(key, value)| (key::split(key).1, value.as_deref()));
        Ok(overlay(committed.filter(is_shown), rows, direction))
    }
}
