//! What the committed events add up to. Every replica applies them alike, and none can be refused.

use std::ops::Range;
use std::sync::Arc;
use std::{iter, mem};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use xashard_client::{Gtrid, Xid};

use super::{Direction, Lookup, Rows, parts};
use crate::format::{
    Event, Ledger, Level, Logged, Outcome, Prepared, RowWrite, StoredDecision, StoredReceipt,
    TableId, XidUse, decode, encode, key,
};
use crate::store::engine::RowIter;

/// A clone is a consistent snapshot.
#[derive(Clone)]
pub struct State {
    pub ledger: Ledger,
    pub rows: Rows,
}

/// What an event did to the rows and the prepared branches, for whoever follows the state
/// without walking it. The event alone does not tell: a commit names only its branch.
pub enum Changed {
    Nothing,
    Prepared(Logged),
    Finished(Logged, Outcome),
    CommittedInOnePhase(Vec<RowWrite>),
    DroppedTable(String),
}

impl Changed {
    /// The rows that were written or deleted, other than by dropping a table.
    pub fn writes(&self) -> &[RowWrite] {
        match self {
            Self::Finished(branch, Outcome::Committed) => &branch.prepared.writes,
            Self::CommittedInOnePhase(writes) => writes,
            _ => &[],
        }
    }
}

impl State {
    /// Fails only if the log contradicts itself, and then the replica stops.
    pub fn apply(&mut self, number: u64, term: u64, event: Event) -> Result<Changed> {
        ensure!(
            number == self.ledger.applied + 1,
            "event {number} follows event {}",
            self.ledger.applied
        );
        let mut changed = Changed::Nothing;
        debug_assert!(event.level() <= self.ledger.level(), "{} came too early", event.kind());
        match event {
            Event::Mark => {}
            Event::Prepare(prepared) => {
                let logged = Logged { event: number, prepared, forced: None };
                changed = Changed::Prepared(logged.clone());
                let earlier = self.ledger.branches.insert(logged.prepared.xid.clone(), logged);
                ensure!(
                    earlier.is_none(),
                    "event {number} prepares a branch that is already prepared"
                );
            }
            Event::Finish { xid, outcome, heuristic } => {
                changed = Changed::Finished(self.finish(xid, outcome, heuristic)?, outcome);
            }
            Event::Forget(xid) => drop(self.ledger.branches.remove(&xid)),
            Event::CommitOnePhase { xid, writes, decision } => {
                changed = self.commit(xid, writes, &decision)?;
            }
            Event::CommitWithReceipt { xid, writes, decision, receipt } => {
                changed = self.commit(xid, writes, &decision)?;
                let (table, (key, receipt)) = (self.ledger.table_for_receipts(), *receipt);
                let stored: StoredReceipt = (number, receipt);
                self.rows.set(table, key.as_bytes(), Some(&encode(&stored)));
            }
            Event::AgeReceipts { by_ms, retention_ms } => {
                if let Some(expired) = self.ledger.extension.receipts.age(by_ms, retention_ms) {
                    self.rows.drop_table(expired);
                }
            }
            Event::DropSlots { version, slots } if version == self.ledger.layout().version => {
                parts::drop_slots(self, &slots)
            }
            Event::DropSlots { .. } => {}
            Event::Abort(gtrid) => self.decide(gtrid.as_bytes(), &None),
            Event::ExpireDecisions { before_ms } => {
                self.ledger.expired_before_ms = self.ledger.expired_before_ms.max(before_ms);
            }
            Event::DropDecisions(gtrids) => {
                gtrids
                    .iter()
                    .for_each(|gtrid| self.rows.set(TableId::DECISIONS, gtrid.as_bytes(), None));
            }
            Event::CreateTable(name, engine) => drop(self.ledger.create_table(&name, engine)),
            Event::DropTable(name) => {
                if let Some(table) = self.ledger.tables.remove(&name) {
                    self.rows.drop_table(table);
                    changed = Changed::DroppedTable(name);
                }
            }
            Event::Members(membership) => {
                let Ledger { membership: before, extension, lineage, .. } = &mut self.ledger;
                let is_new = before.forming > 0 && !lineage.may_have_lost_events();
                if is_new && extension.level > Level::ONE {
                    extension.founded = number;
                }
                *before = membership;
            }
            Event::Directory(directory) => self.ledger.directory = directory,
            Event::Reuse(xid) => self.ledger.record_outcome(&xid, Outcome::RolledBack),
            Event::ResetExpiry { before_ms } => {
                let withdrawn = mem::replace(&mut self.ledger.expired_before_ms, before_ms);
                self.ledger.extension.withdrawn_bars_ms.push(withdrawn);
            }
            Event::Raise(level) => self.ledger.extension.level = self.ledger.level().max(level),
        }
        (self.ledger.applied, self.ledger.applied_term) = (number, term);
        Ok(changed)
    }

    fn commit(
        &mut self,
        xid: Option<Xid>,
        writes: Vec<RowWrite>,
        decision: &StoredDecision,
    ) -> Result<Changed> {
        self.write(&writes)?;
        if let Some(xid) = xid {
            self.ledger.record_outcome(&xid, Outcome::Committed);
            if decision.is_some() {
                self.decide(xid.gtrid_bytes(), decision);
            }
        }
        Ok(Changed::CommittedInOnePhase(writes))
    }

    /// Gives the branch as it was.
    fn finish(&mut self, xid: Xid, outcome: Outcome, heuristic: bool) -> Result<Logged> {
        let logged = self.ledger.branches.remove(&xid).filter(|logged| logged.forced.is_none());
        let logged =
            logged.with_context(|| format!("an event ends branch {xid}, which is not prepared"))?;
        if outcome == Outcome::Committed {
            self.write(&logged.prepared.writes)?;
        }
        self.ledger.record_outcome(&xid, outcome);
        self.ledger.recent.record(&xid, XidUse::PreparedAt(logged.event), outcome);
        if heuristic {
            let prepared = Prepared {
                xid: xid.clone(),
                home: logged.prepared.home.clone(),
                writes: vec![],
                other_locks: vec![],
                ..*logged.prepared
            };
            let forced =
                Logged { event: logged.event, prepared: Arc::new(prepared), forced: Some(outcome) };
            self.ledger.branches.insert(xid, forced);
        }
        Ok(logged)
    }

    fn write(&mut self, writes: &[RowWrite]) -> Result<()> {
        parts::follow_system_writes(self, writes)?;
        for (key, value) in writes {
            let (name, key) = key::split(key);
            let table = match self.ledger.table_of(name, key) {
                Some(table) => table,
                None if value.is_none() => continue,
                None => self.ledger.create_table_for(name, key),
            };
            self.rows.set(table, key, value.as_deref());
        }
        Ok(())
    }

    fn decide(&mut self, gtrid: &[u8], decision: &StoredDecision) {
        self.rows.set(TableId::DECISIONS, gtrid, Some(&encode(decision)));
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let (name, key) = key::split(key);
        self.ledger.table_of(name, key).map_or(Ok(None), |table| self.rows.get(table, key))
    }

    pub fn lookup(&self, table: &str, key: &str) -> Option<Lookup> {
        self.rows.lookup(self.ledger.table_of(table, key.as_bytes())?, key.as_bytes())
    }

    /// The rows of a range within one table that is not sharded, by the user's keys.
    pub fn scan(&self, keys: &Range<Bytes>, direction: Direction) -> Result<RowIter<'_>> {
        let ((name, start), (_, end)) = (key::split(&keys.start), key::split(&keys.end));
        self.ledger.tables.get(name).map_or(Ok(Box::new(iter::empty())), |&table| {
            self.rows.scan(table, start..end, direction)
        })
    }

    pub fn decision(&self, gtrid: &Gtrid) -> Result<Option<StoredDecision>> {
        self.rows
            .get(TableId::DECISIONS, gtrid.as_bytes())?
            .map(|stored| decode(&stored))
            .transpose()
    }

    /// Oldest first.
    pub fn decisions(
        &self,
        after: Option<&Gtrid>,
    ) -> Result<impl Iterator<Item = Result<(Gtrid, StoredDecision)>>> {
        let after = after.filter(|gtrid| gtrid.begun_ms().is_some());
        let start = after.map_or(vec![], |gtrid| [gtrid.as_bytes(), &[0]].concat());
        let keys = &start[..]..&[key::PAST_ALL_TEXT][..];
        Ok(self.rows.scan(TableId::DECISIONS, keys, Direction::Forward)?.map(|row| {
            let (gtrid, stored) = row?;
            Ok((Gtrid::new(&gtrid)?, decode(&stored)?))
        }))
    }

    /// With the bytes that it takes.
    pub fn receipt(&self, key: &str) -> Result<Option<(StoredReceipt, usize)>> {
        for table in self.ledger.extension.receipts.tables() {
            if let Some(stored) = self.rows.get(table, key.as_bytes())? {
                return Ok(Some((decode(&stored)?, stored.len())));
            }
        }
        Ok(None)
    }
}
