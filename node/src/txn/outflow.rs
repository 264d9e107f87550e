//! What a primary gives to the mover of its slots: each of their rows once, and again if it changes.
//!
//! It is in memory only. After a failover, or a lost answer, the move begins anew.

use std::collections::BTreeSet;
use std::ops::Bound;

use anyhow::Result;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xashard_client::Error;
use xashard_client::slots::slot_of;
use xashard_client::wire::Op;

use super::ops::{Effort, LOOKUP_EFFORT};
use super::reads::{ROW_OVERHEAD_BYTES, json};
use crate::format::slots::Move;
use crate::format::{Ledger, RowWrite, key};
use crate::store::parts::scan_slot;
use crate::store::{Direction, State};

const PULL_BYTES: usize = 256 << 10;
const PULL_LOOKUPS: usize = 400;
const CHANGED_BYTES: usize = 16 << 20;
/// What a changed key takes in its set.
const KEY_OVERHEAD_BYTES: usize = 64;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pull {
    /// The move's.
    pub id: u64,
    /// Counts from 0.
    pub step: u64,
    /// What the earlier steps were answered with.
    pub term: Option<u64>,
    /// The most rows to give for the first time.
    pub new_rows: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Pulled {
    pub term: u64,
    /// Puts and deletes, to be run in order.
    pub ops: Vec<Op>,
    pub new_rows: usize,
    /// The target that has run all pulls is like the source was at this one.
    pub is_complete: bool,
}

pub struct Outflow {
    id: u64,
    next_step: u64,
    /// The table and slot that are being read, and the last key given of those. `None` after the last.
    place: Option<(String, u16, Option<String>)>,
    changed: BTreeSet<Bytes>,
    changed_bytes: usize,
}

impl Outflow {
    /// Tell it of all writes. False if there is nothing more to follow.
    pub fn note(&mut self, writes: &[RowWrite], ledger: &Ledger) -> bool {
        let Some(moving) = ledger.layout().moving.as_ref().filter(|it| it.id == self.id) else {
            return false;
        };
        for (written, _) in writes {
            let (table, key) = key::split(written);
            let moves = ledger.layout().is_sharded(table) && moving.slots.contains(&slot_of(key));
            if moves && self.changed.insert(written.clone()) {
                self.changed_bytes += written.len() + KEY_OVERHEAD_BYTES;
            }
        }
        self.changed_bytes <= CHANGED_BYTES
    }

    /// Also gives the effort that it took. The outer error is the disk's.
    pub fn pull(
        outflow: &mut Option<Self>,
        pull: Pull,
        shard: &str,
        term: u64,
        state: &State,
    ) -> Result<Result<(Pulled, Effort), Error>> {
        let layout = state.ledger.layout();
        let moving = layout.moving.as_ref().filter(|it| it.id == pull.id && it.from == shard);
        if moving.is_some() && pull.step == 0 && outflow.as_ref().is_none_or(|it| it.id != pull.id)
        {
            let place = layout.tables.keys().next().map(|table| (table.clone(), 0, None));
            *outflow = Some(Self {
                id: pull.id,
                next_step: 0,
                place,
                changed: BTreeSet::new(),
                changed_bytes: 0,
            });
        }
        let is_next = |it: &&mut Self| {
            (it.id, it.next_step) == (pull.id, pull.step) && pull.term.is_none_or(|it| it == term)
        };
        let Some((outflow, moving)) = outflow.as_mut().filter(is_next).zip(moving) else {
            return Ok(Err(Error::unavailable(
                "the copy lost its place, with a change of primary, a lost answer, or too many writes to its slots",
            )));
        };
        outflow.next_step += 1;
        let mut batch = Batch::default();
        outflow.add_changed(&mut batch, moving, state)?;
        let changed_rows = batch.ops.len();
        outflow.add_new(&mut batch, changed_rows.saturating_add(pull.new_rows), moving, state)?;
        let is_complete = outflow.place.is_none() && outflow.changed.is_empty();
        let (new_rows, effort) =
            (batch.ops.len() - changed_rows, LOOKUP_EFFORT * batch.lookups as Effort);
        Ok(Ok((Pulled { term, ops: batch.ops, new_rows, is_complete }, effort)))
    }

    fn add_changed(&mut self, batch: &mut Batch, moving: &Move, state: &State) -> Result<()> {
        while batch.has_room()
            && let Some(changed) = self.changed.pop_first()
        {
            self.changed_bytes -= changed.len() + KEY_OVERHEAD_BYTES;
            batch.lookups += 1;
            let (table, key) = key::split(&changed);
            if moving.slots.contains(&slot_of(key)) {
                batch.add(table, str::from_utf8(key)?, state.get(&changed)?)?;
            }
        }
        Ok(())
    }

    fn add_new(
        &mut self,
        batch: &mut Batch,
        most_ops: usize,
        moving: &Move,
        state: &State,
    ) -> Result<()> {
        while batch.has_room()
            && let Some((table, slot, after)) = &mut self.place
        {
            let Some(&found) = moving.slots.range(*slot..).next() else {
                let mut later = state
                    .ledger
                    .layout()
                    .tables
                    .range::<str, _>((Bound::Excluded(&**table), Bound::Unbounded));
                self.place = later.next().map(|(table, _)| (table.clone(), 0, None));
                continue;
            };
            after.take_if(|_| found != *slot);
            *slot = found;
            batch.lookups += 1;
            for row in scan_slot(
                state,
                &key::scanned(table, "", after.as_deref(), None),
                found,
                Direction::Forward,
            )? {
                if !batch.has_room() || batch.ops.len() >= most_ops {
                    return Ok(());
                }
                let (key, value) = row?;
                batch.add(table, after.insert(str::from_utf8(&key)?.into()), Some(value))?;
            }
            (*slot, *after) = (found + 1, None);
        }
        Ok(())
    }
}

#[derive(Default)]
struct Batch {
    ops: Vec<Op>,
    bytes: usize,
    lookups: usize,
}

impl Batch {
    fn has_room(&self) -> bool {
        self.bytes < PULL_BYTES && self.lookups < PULL_LOOKUPS
    }

    fn add(&mut self, table: &str, key: &str, value: Option<Bytes>) -> Result<()> {
        self.bytes +=
            ROW_OVERHEAD_BYTES + table.len() + key.len() + value.as_ref().map_or(0, Bytes::len);
        self.ops.push(match value {
            Some(value) => Op::put(table, key, json(&value)?),
            None => Op::delete(table, key),
        });
        Ok(())
    }
}
