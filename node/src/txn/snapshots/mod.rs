//! A primary's part in snapshots. [`routing::snapshots`](crate::routing::snapshots) chooses their instants.
//!
//! While it has a snapshot, a primary keeps in memory what each event overwrites. Nothing is
//! logged, so writers pay nothing while there is none, and snapshots end with the primary's term.
//! Where memory runs out the oldest snapshot ends, and no writer is held back.

mod journal;
mod pins;
mod steps;
mod undo;
mod view;

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
use xashard_client::limits::SNAPSHOT_EVENT_ROWS;
use xashard_client::slots::SLOTS;
use xashard_client::{Code, Error, Gtid, Gtrid, Json};

use self::journal::{Journal, homed};
use self::pins::{Pin, Pins, Rows};
pub use self::steps::{HomedBranch, Links, Mark, SnapshotId, Step};
use self::undo::Undo;
use self::view::Past;
pub use self::view::View;
use super::ops::{Effort, LOOKUP_EFFORT};
use super::{Now, require_level};
use crate::format::slots::{LAYOUT_KEY, Layout, SYSTEM_TABLE, is_copy, system_write};
use crate::format::{Event, Ledger, Level, Logged, Outcome, RowWrite, key};
use crate::store::State;
use crate::store::parts::cleared_slots;

/// How long choosing an instant may take.
const CHOOSING_MS: u64 = 15_000;
/// Of branches with a home. Each costs that home a lookup, all in one turn.
const PREPARED_BRANCHES: usize = 10_000;
/// Of the prepared branches that belong to a snapshot.
const COMMITTED_ROWS: usize = 100_000;
const FREED_EACH_TURN: usize = 2_000;
const ITEM_EFFORT: Effort = 256;

pub struct Snapshots {
    limit_bytes: usize,
    pins: Pins,
    undo: Undo,
    journal: Journal,
    /// The slots that have changed hands while there were snapshots, each with the shard that lost it.
    moved_slots: BTreeSet<(u16, String)>,
    /// The items that steps and scans have looked at, since that was last charged.
    passed: Cell<usize>,
}

impl Snapshots {
    pub fn new(limit_bytes: usize) -> Self {
        let (pins, undo, journal, moved_slots, passed) = Default::default();
        Self { limit_bytes, pins, undo, journal, moved_slots, passed }
    }

    /// Tell it of every event just before that is applied. Gives the effort that this took.
    pub fn before_apply(&mut self, event: &Event, state: &State, now: Now) -> Result<Effort> {
        let Some(newest) = self.pins.newest() else {
            self.moved_slots.clear();
            return Ok(0);
        };
        let (ledger, number) = (&state.ledger, state.ledger.applied + 1);
        // No snapshot shows a slot's rows at a shard before that owns the slot.
        let writes = Some(writes_of(event, ledger)).filter(|it| !is_copy(it)).unwrap_or_default();
        // Reading so many rows, perhaps from disk, would hold up the writers.
        if writes.len() > SNAPSHOT_EVENT_ROWS {
            self.pins = Pins::default();
            return Ok(0);
        }
        let is_choosing = self.pins.oldest_unfixed().is_some();
        if is_choosing {
            self.journal.record(event, ledger, now.wall_ms());
        }
        for table in self.emptied_tables(event, writes, ledger) {
            self.undo.keep_drop(number, &table);
        }
        let mut effort = 0;
        for (key, _) in writes {
            // A key that is written again and again costs about one version for each living snapshot.
            if self.pins.oldest().is_some() && (is_choosing || !self.undo.has_after(key, newest)) {
                self.undo.free_newest(key, |events| self.pins.may_read(events));
                self.undo.keep(number, key.clone(), state.get(key)?.as_deref());
                self.make_room();
                effort += LOOKUP_EFFORT;
            }
        }
        self.make_room();
        Ok(effort)
    }

    /// Ends snapshots that are past their time, and frees some of what none needs.
    pub fn tidy(&mut self, now: Now) {
        for _ in 0..FREED_EACH_TURN {
            if !self.pins.remove_one_expired(now.steady_ms) && !self.free_one() {
                break;
            }
        }
    }

    /// The rows of `table` as the snapshot has them.
    pub fn view<'a>(
        &'a self,
        id: SnapshotId,
        table: &str,
        state: &'a State,
    ) -> Result<View<'a>, Error> {
        let gone =
            |why: &str| Error::new(Code::Timeout, format!("snapshot {id} {why}: take a new one"));
        let Some(Pin { event, committed: Some(committed), .. }) = self.pins.get(id) else {
            return Err(gone(
                "is not kept by this shard. One ends at its `ttl_ms`, with a change of primary, or when too much has been written since; or it was taken of other shards",
            ));
        };
        if self.undo.was_dropped_after(table, *event) {
            return Err(gone(&format!(
                "has lost table {table:?}, which was dropped or had slots moved back here"
            )));
        }
        let past = Past { undo: &self.undo, event: *event, committed, passed: &self.passed };
        Ok(View { state, slots: None, past: Some(past), pending: None })
    }

    /// The present layout, or a snapshot's. The outer error is the disk's.
    pub fn layout(
        &self,
        id: Option<SnapshotId>,
        state: &State,
    ) -> Result<Result<Arc<Layout>, Error>> {
        let row = match id.map(|id| self.view(id, SYSTEM_TABLE, state)) {
            None => return Ok(Ok(state.ledger.layout().clone())),
            Some(Err(gone)) => return Ok(Err(gone)),
            Some(Ok(view)) => view.get(&key::join(SYSTEM_TABLE, LAYOUT_KEY))?,
        };
        Ok(Ok(Arc::new(row.and_then(|row| Layout::parse(&row)).unwrap_or_default())))
    }

    /// Whether a snapshot may be of the state before that event.
    pub fn reach_before(&self, event: u64) -> bool {
        self.pins.oldest().is_some_and(|oldest| oldest < event)
    }

    /// What steps and scans have taken since the last call.
    pub fn take_effort(&self) -> Effort {
        ITEM_EFFORT * self.passed.take() as Effort
    }

    /// The outer error is the disk's.
    pub fn step(
        &mut self,
        id: SnapshotId,
        step: Step,
        state: &State,
        now: Now,
    ) -> Result<Result<Json, Error>> {
        let ledger = &state.ledger;
        self.note_passed(self.journal.len() + ledger.branches.len());
        let recorded_since =
            self.pins.get(id).filter(|pin| pin.committed.is_none()).map(|pin| pin.event);
        Ok(match step {
            Step::Open => self.open(id, ledger, now).and_then(|event| Json::of(&event)),
            Step::Release => {
                self.pins.remove(id);
                Json::of(&())
            }
            Step::Mark { opened } | Step::Links { opened, .. } | Step::Fix { opened, .. }
                if recorded_since != Some(opened) =>
            {
                Err(no_longer_recorded())
            }
            Step::Mark { .. } => mark(ledger, now).and_then(|mark| Json::of(&mark)),
            Step::Links { opened, before_ms, gtrids } => {
                let links = self.journal.links(opened, before_ms, ledger);
                let covered = self.covered(&gtrids, opened, state)?;
                covered.and_then(|covered| Json::of(&Links { covered, ..links }))
            }
            Step::Fix { opened, event, .. } if !(opened..=ledger.applied).contains(&event) => {
                Err(Error::invalid(format!("event {event} is not among those recorded")))
            }
            Step::Fix { event, committed, ttl_ms, .. } => {
                self.writes_of_branches(event, committed, ledger).and_then(|rows| {
                    let deadline_ms = now.steady_ms.saturating_add(ttl_ms);
                    self.note_passed(rows.len());
                    self.pins.insert(id, Pin { event, deadline_ms, committed: Some(rows) });
                    self.make_room();
                    self.pins.get(id).ok_or_else(no_longer_recorded).and_then(|_| Json::of(&()))
                })
            }
        })
    }

    fn open(&mut self, id: SnapshotId, ledger: &Ledger, now: Now) -> Result<u64, Error> {
        // Until then a member may run a release that knows no snapshots.
        require_level(ledger.level(), Level::TWO, "a snapshot")?;
        // A late copy of the request must not undo the later steps.
        if self.pins.get(id).is_none() {
            let deadline_ms = now.steady_ms + CHOOSING_MS;
            self.pins.insert(id, Pin { event: ledger.applied, deadline_ms, committed: None });
            self.journal.begin_reader();
            self.make_room();
        }
        Ok(self.pins.get(id).map_or(ledger.applied, |pin| pin.event))
    }

    fn covered(
        &self,
        gtrids: &[Gtrid],
        opened: u64,
        state: &State,
    ) -> Result<Result<Vec<Gtid>, Error>> {
        let (mut covered, ledger) = (Vec::new(), &state.ledger);
        let has_dropped = self.journal.has_dropped_decisions(opened);
        let withdrawn_ms = ledger.extension.withdrawn_bars_ms.iter().copied();
        let bar_ms = withdrawn_ms.fold(ledger.expired_before_ms, u64::max);
        let may_be_dropped = |gtrid: &Gtrid| gtrid.begun_ms().is_some_and(|ms| ms < bar_ms);
        self.note_passed(gtrids.len() * (LOOKUP_EFFORT / ITEM_EFFORT) as usize);
        for gtrid in gtrids {
            match state.decision(gtrid)? {
                Some(decision) => covered.extend(decision.into_iter().flatten().map(|it| it.gtid)),
                None if has_dropped && may_be_dropped(gtrid) => {
                    return Ok(Err(Error::unavailable(
                        "a decision may have been dropped while the snapshot was taken: try again",
                    )));
                }
                None => {}
            }
        }
        Ok(Ok(covered))
    }

    /// Of those among `committed` that were still prepared when `event` had been applied.
    fn writes_of_branches(
        &self,
        event: u64,
        committed: Vec<Gtid>,
        ledger: &Ledger,
    ) -> Result<Rows, Error> {
        let committed = BTreeSet::from_iter(committed);
        let belongs = |logged: &&Logged| {
            logged.event <= event && committed.contains(&ledger.lineage.gtid(logged.event))
        };
        let branches = ledger.branches.values().chain(self.journal.committed_after(event));
        let writes = Vec::from_iter(branches.filter(belongs).map(|it| &it.prepared.writes));
        if writes.iter().map(|writes| writes.len()).sum::<usize>() > COMMITTED_ROWS {
            return Err(Error::unavailable(format!(
                "prepared branches of over {COMMITTED_ROWS} rows await their commit: try again, and if it lasts, run `xashard resolve`"
            )));
        }
        Ok(writes.into_iter().flatten().cloned().collect())
    }

    /// The tables of which the event removes rows that a snapshot may show, and that no write names.
    fn emptied_tables(
        &mut self,
        event: &Event,
        writes: &[RowWrite],
        ledger: &Ledger,
    ) -> Vec<String> {
        if let Event::DropTable(table) = event {
            return vec![table.clone()];
        }
        let Some(new) = system_write(writes, LAYOUT_KEY).and_then(Layout::parse) else {
            return Vec::new();
        };
        let old = ledger.layout();
        let moved = (0..SLOTS).filter(|slot| old.owner(*slot) != new.owner(*slot));
        self.moved_slots.extend(moved.filter_map(|slot| Some((slot, old.owner(slot)?.to_owned()))));
        let was_here = |slot: u16| {
            new.moving.as_ref().is_some_and(|it| self.moved_slots.contains(&(slot, it.to.clone())))
        };
        let takes_back = cleared_slots(writes).into_iter().any(was_here);
        let emptied =
            old.tables.iter().filter(|(name, it)| takes_back || new.tables.get(*name) != Some(it));
        emptied.map(|(name, _)| name.clone()).collect()
    }

    fn note_passed(&self, items: usize) {
        self.passed.update(|passed| passed + items);
    }

    fn make_room(&mut self) {
        while self.pins.bytes + self.undo.bytes + self.journal.bytes > self.limit_bytes
            && (self.free_one() || self.pins.remove_oldest())
        {}
    }

    fn free_one(&mut self) -> bool {
        self.journal.free_one(self.pins.oldest_unfixed().unwrap_or(u64::MAX))
            || self.undo.free_one(self.pins.oldest().unwrap_or(u64::MAX))
    }
}

fn no_longer_recorded() -> Error {
    Error::unavailable(
        "the shard changed its primary, ran out of `--snapshot-bytes` or lost an answer while the snapshot was taken: try again",
    )
}

fn mark(ledger: &Ledger, now: Now) -> Result<Mark, Error> {
    let prepared = ledger.branches.values().filter_map(|logged| homed(logged, ledger));
    let prepared = Vec::from_iter(prepared.take(PREPARED_BRANCHES + 1));
    if prepared.len() > PREPARED_BRANCHES {
        return Err(Error::overloaded(format!(
            "the shard has over {PREPARED_BRANCHES} prepared branches with a home: resolve them, then try again"
        )));
    }
    Ok(Mark { last: ledger.lineage.gtid(ledger.applied), wall_ms: now.wall_ms(), prepared })
}

pub(super) fn writes_of<'a>(event: &'a Event, ledger: &'a Ledger) -> &'a [RowWrite] {
    match event {
        Event::CommitOnePhase { writes, .. } | Event::CommitWithReceipt { writes, .. } => writes,
        Event::Finish { xid, outcome: Outcome::Committed, .. } => {
            ledger.branches.get(xid).map_or(&[], |logged| &logged.prepared.writes)
        }
        _ => &[],
    }
}
