//! Which events a time means, and what becomes of the branches that are then prepared.
//!
//! It reads nothing by itself, so the simulator runs it unchanged.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use crate::feed::{Cursor, Merge};
use crate::format::{Event, Logged, Outcome, Record};
use crate::store::State;

/// Finds the last cut between two others that holds no event stamped after a time.
///
/// A shard whose clock is wrong moves that only as far as those two, and never tears a transaction.
pub struct Search {
    merge: Merge,
    at_us: u64,
    /// The last event that it may take, of each shard that may bring more.
    open: BTreeMap<String, u64>,
}

impl Search {
    /// A shard that `ceiling` lacks stays at `floor`.
    pub fn new(floor: Cursor, ceiling: &Cursor, at_us: u64) -> Self {
        let (mut merge, mut open) = (Merge::new(floor.clone()), BTreeMap::new());
        for (shard, position) in floor.0 {
            match ceiling.0.get(&shard).filter(|last| last.event > position.event) {
                Some(last) => drop(open.insert(shard, last.event)),
                None => merge.close(&shard),
            }
        }
        Self { merge, at_us, open }
    }

    /// A shard whose next events it needs, and the first of them. `None` once it has found the cut.
    pub fn wanted(&mut self) -> Option<(String, u64)> {
        while self.merge.pop().is_some() {}
        self.open.keys().find_map(|shard| match self.merge.next_to_add(shard)? {
            (next, 0) => Some((shard.clone(), next)),
            _ => None,
        })
    }

    pub fn add(&mut self, shard: &str, records: Vec<Record>) -> Result<()> {
        let Some(&last) = self.open.get(shard) else { return Ok(()) };
        let (mut timely, mut is_done) = (Vec::new(), false);
        for mut record in records {
            let (stamp, event) = Event::decode_stamped(&record.event)?;
            is_done = stamp.as_ref().is_some_and(|stamp| stamp.wall_us > self.at_us);
            if is_done {
                break;
            }
            // A forced commit rests on no decision, and would wait for one in vain.
            if let (Event::Finish { heuristic: true, .. }, Some(mut stamp)) = (&event, stamp) {
                stamp.ended.iter_mut().for_each(|ended| ended.home = None);
                record.event = event.encode_stamped(&stamp).into();
            }
            is_done = record.number == last;
            timely.push(record);
            if is_done {
                break;
            }
        }
        self.merge.add(shard, timely, false)?;
        if is_done {
            self.open.remove(shard);
            self.merge.close(shard);
        }
        Ok(())
    }

    pub fn cut(&self) -> Cursor {
        Cursor(self.merge.positions().map(|(shard, at)| (shard.clone(), at.clone())).collect())
    }

    /// A shard that was not in the floor, and whose first transaction with the others ends the cut early.
    pub fn newcomer(&self) -> Option<&str> {
        self.merge.missing_shard()
    }
}

/// Commits the branches that were `decided` in the cut, and rolls back all others that have a home.
/// Those of outside managers stay prepared.
pub fn settle(state: &mut State, decided: &BTreeSet<u64>) -> Result<()> {
    let (last, term) = (state.ledger.applied, state.ledger.applied_term);
    let has_home = |branch: &&Logged| branch.forced.is_none() && branch.prepared.home.is_some();
    let ending = |branch: &Logged| Event::Finish {
        xid: branch.prepared.xid.clone(),
        outcome: match decided.contains(&branch.event) {
            true => Outcome::Committed,
            false => Outcome::RolledBack,
        },
        heuristic: false,
    };
    for event in Vec::from_iter(state.ledger.branches.values().filter(has_home).map(ending)) {
        state.apply(last + 1, term, event)?;
        // The next numbers of the old uid name other events.
        state.ledger.applied = last;
    }
    Ok(())
}
