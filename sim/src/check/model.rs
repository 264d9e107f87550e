//! What a log adds up to, worked out without the node's layers, engines or checkpoints.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use xashard::format::slots::{LAYOUT_KEY, Layout, system_write};
use xashard::format::{Event, Lock, Mode, Outcome, Prepared, RowWrite, key};
use xashard::store::parts::cleared_slots;
use xashard::store::{Direction, State};
use xashard_client::slots::slot_of;
use xashard_client::{Gtrid, Xid};

/// The values that each key has had, in order, each with the event that committed it.
pub type Versions = BTreeMap<Bytes, Vec<(u64, Bytes)>>;

#[derive(Debug, Default, PartialEq)]
pub struct Picture {
    rows: BTreeMap<Bytes, Bytes>,
    prepared: BTreeMap<Xid, (u64, Arc<Prepared>)>,
    decided: BTreeSet<Gtrid>,
}

impl Picture {
    pub fn of(state: &State) -> Self {
        let mut picture = Self::default();
        for table in state.ledger.tables.keys() {
            for row in
                state.scan(&key::whole_table(table), Direction::Forward).expect("a table is read")
            {
                let (name, value) = row.expect("a row is read");
                picture.rows.insert(key::join(table, &String::from_utf8_lossy(&name)), value);
            }
        }
        for (table, parts) in &state.ledger.extension.sharding.parts {
            for row in parts
                .values()
                .flat_map(|part| state.rows.scan_table(*part).expect("a part is read"))
            {
                let (name, value) = row.expect("a row is read");
                picture.rows.insert(key::join(table, &String::from_utf8_lossy(&name)), value);
            }
        }
        for (xid, event) in state.ledger.prepared_set() {
            let prepared = state.ledger.branches[&xid].prepared.clone();
            picture.prepared.insert(xid, (event, prepared));
        }
        let decisions = state.decisions(None).expect("the decisions are read");
        picture.decided.extend(decisions.map(|row| row.expect("a decision is read").0));
        picture
    }
}

#[derive(Default)]
pub struct Model {
    pub picture: Picture,
    pub versions: Versions,
    layout: Layout,
}

impl Model {
    pub fn apply(&mut self, number: u64, event: Event) {
        match event {
            Event::Prepare(branch) => {
                branch.locks().for_each(|lock| self.check_free(number, &lock));
                self.picture.prepared.insert(branch.xid.clone(), (number, branch));
            }
            Event::Finish { xid, outcome, .. } => {
                let (_, branch) = self.picture.prepared.remove(&xid).expect("it is prepared");
                if outcome == Outcome::Committed {
                    self.commit(number, &branch.writes);
                }
            }
            Event::CommitOnePhase { xid, writes, decision }
            | Event::CommitWithReceipt { xid, writes, decision, .. } => {
                self.commit(number, &writes);
                if let Some(xid) = xid.filter(|_| decision.is_some()) {
                    self.decide(number, xid.gtrid());
                }
            }
            Event::Abort(gtrid) => self.decide(number, gtrid),
            Event::DropDecisions(gtrids) => {
                self.picture.decided.retain(|gtrid| !gtrids.contains(gtrid));
            }
            Event::DropTable(table) => {
                let keys = key::whole_table(&table);
                self.check_free(number, &Lock::range(keys.clone(), Mode::Exclusive));
                self.picture.rows.retain(|key, _| !keys.contains(key));
            }
            Event::DropSlots { version, slots } if version == self.layout.version => {
                self.drop_slots(&slots)
            }
            Event::Mark
            | Event::DropSlots { .. }
            | Event::Forget(_)
            | Event::ExpireDecisions { .. }
            | Event::ResetExpiry { .. }
            | Event::Reuse(_)
            | Event::AgeReceipts { .. }
            | Event::CreateTable(..)
            | Event::Members(_)
            | Event::Raise(_)
            | Event::Directory(_) => {}
        }
    }

    fn commit(&mut self, number: u64, writes: &[RowWrite]) {
        if let Some(layout) = system_write(writes, LAYOUT_KEY).and_then(Layout::parse) {
            self.picture.rows.retain(|key, _| layout.dropped.as_deref() != Some(key::split(key).0));
            self.layout = layout;
        }
        self.drop_slots(&cleared_slots(writes));
        for (key, value) in writes {
            self.check_free(number, &Lock::key(key.clone(), Mode::Exclusive));
            if let Some(value) = value {
                self.picture.rows.insert(key.clone(), value.clone());
                self.versions.entry(key.clone()).or_default().push((number, value.clone()));
            } else {
                self.picture.rows.remove(key);
            }
        }
    }

    fn drop_slots(&mut self, slots: &BTreeSet<u16>) {
        let is_dropped = |(table, key): (&str, &[u8])| {
            self.layout.is_sharded(table) && slots.contains(&slot_of(key))
        };
        if !slots.is_empty() {
            self.picture.rows.retain(|key, _| !is_dropped(key::split(key)));
        }
    }

    fn decide(&mut self, number: u64, gtrid: Gtrid) {
        assert!(self.picture.decided.insert(gtrid), "event {number} decides a second time");
    }

    fn check_free(&self, number: u64, wanted: &Lock) {
        for (xid, (_, branch)) in &self.picture.prepared {
            let conflicts =
                |held: Lock| held.overlaps(wanted) && held.mode.max(wanted.mode) == Mode::Exclusive;
            assert!(!branch.locks().any(conflicts), "event {number} takes {wanted:?} from {xid}");
        }
    }
}
