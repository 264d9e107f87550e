//! All of a shard's state but its rows. It is small enough to stay in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xashard_client::{Gtid, Xid};

use super::{Directory, EngineKind, Membership, Outcome, Prepared, Recent, TableId};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Ledger {
    /// The executed GTIDs are the events up to this one.
    pub applied: u64,
    pub applied_term: u64,
    pub lineage: Lineage,
    pub membership: Membership,
    pub directory: Arc<Directory>,
    pub tables: BTreeMap<String, TableId>,
    pub tables_created: u32,
    /// Prepared and heuristic branches.
    pub branches: BTreeMap<Xid, Logged>,
    /// No gtrid begun before this may commit.
    pub expired_before_ms: u64,
    pub recent: Recent,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Logged {
    /// The event that prepared it.
    pub event: u64,
    pub prepared: Arc<Prepared>,
    /// The outcome that someone forced. Such a branch has no writes or locks left.
    pub forced: Option<Outcome>,
}

/// The uids that the shard has had, each with its first event. A restore or a forced recovery
/// may have lost events, so it takes a new uid. Empty on a blank replica.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Lineage(Vec<(Arc<str>, u64)>);

impl Lineage {
    pub fn uid(&self) -> Option<&Arc<str>> {
        self.0.last().map(|(uid, _)| uid)
    }

    pub fn begin(&mut self, uid: Arc<str>, first_event: u64) {
        self.0.push((uid, first_event));
    }

    pub fn includes(&self, uid: &str) -> bool {
        self.0.iter().any(|(own, _)| **own == *uid)
    }

    pub fn may_have_lost_events(&self) -> bool {
        self.0.len() > 1
    }

    pub fn gtid(&self, event: u64) -> Gtid {
        let uid = self.0.iter().rfind(|(_, first)| *first <= event).map(|(uid, _)| uid.clone());
        Gtid { uid: uid.unwrap_or_else(|| "blank".into()), event }
    }
}

impl Ledger {
    /// Each prepared XID with the event that prepared it.
    pub fn prepared_set(&self) -> Vec<(Xid, u64)> {
        let prepared = self.branches.iter().filter(|(_, logged)| logged.forced.is_none());
        prepared.map(|(xid, logged)| (xid.clone(), logged.event)).collect()
    }

    pub fn create_table(&mut self, name: &str, engine: EngineKind) -> TableId {
        self.tables_created += 1;
        let id = TableId { engine, number: self.tables_created };
        self.tables.insert(name.to_owned(), id);
        id
    }
}
