//! All of a shard's state but its rows. It is small enough to stay in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xashard_client::slots::slot_of;
use xashard_client::{Gtid, Xid};

use super::slots::{Layout, Sharding};
use super::{
    Directory, EngineKind, Level, Membership, Outcome, Prepared, Receipts, Recent, TableId, XidUse,
};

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
    /// It takes no bytes at level 1, so the ledger must be the last thing in its record.
    #[serde(with = "unless_level_one")]
    pub extension: Extension,
}

/// The state that levels above the first add. At level 1 it is the default, and is not stored.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Extension {
    pub level: Level,
    /// Each `expired_before_ms` that was taken back. Decisions up to it may have been dropped.
    pub withdrawn_bars_ms: Vec<u64>,
    pub receipts: Receipts,
    /// The event from which a new shard of several replicas took writes. All its founders have the
    /// log from there.
    pub founded: u64,
    pub sharding: Sharding,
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
    pub fn level(&self) -> Level {
        self.extension.level
    }

    pub fn layout(&self) -> &Arc<Layout> {
        &self.extension.sharding.layout
    }

    pub fn has_table(&self, name: &str) -> bool {
        self.tables.contains_key(name) || self.layout().is_sharded(name)
    }

    /// Where the row of that key is, or would be if its table has any such rows.
    pub fn table_of(&self, name: &str, key: &[u8]) -> Option<TableId> {
        let part = || self.extension.sharding.parts.get(name)?.get(&slot_of(key));
        self.tables.get(name).or_else(part).copied()
    }

    /// For a key that [`Self::table_of`] has no table for.
    pub fn create_table_for(&mut self, name: &str, key: &[u8]) -> TableId {
        let Some(sharded) = self.layout().tables.get(name) else {
            return self.create_table(name, EngineKind::default());
        };
        let id = self.new_table_id(sharded.engine);
        self.extension.sharding.parts.entry(name.into()).or_default().insert(slot_of(key), id);
        id
    }

    /// Remembers how the XID's present use has ended.
    pub fn record_outcome(&mut self, xid: &Xid, outcome: Outcome) {
        let which = if self.level() < Level::TWO { XidUse::LastLogged } else { XidUse::Latest };
        self.recent.record(xid, which, outcome);
    }

    /// Each prepared XID with the event that prepared it.
    pub fn prepared_set(&self) -> Vec<(Xid, u64)> {
        let prepared = self.branches.iter().filter(|(_, logged)| logged.forced.is_none());
        prepared.map(|(xid, logged)| (xid.clone(), logged.event)).collect()
    }

    pub fn create_table(&mut self, name: &str, engine: EngineKind) -> TableId {
        let id = self.new_table_id(engine);
        self.tables.insert(name.to_owned(), id);
        id
    }

    /// Where new receipts go. Most lookups are for a key that is absent, which the `lsm`'s filters
    /// answer without a read.
    pub fn table_for_receipts(&mut self) -> TableId {
        let newer = self.extension.receipts.newer;
        let newer = newer.unwrap_or_else(|| self.new_table_id(EngineKind::Lsm));
        *self.extension.receipts.newer.insert(newer)
    }

    /// Every table that has rows, those without names included.
    pub fn table_ids(&self) -> impl Iterator<Item = TableId> {
        let unnamed = [TableId::DECISIONS].into_iter().chain(self.extension.receipts.tables());
        let parts = self.extension.sharding.parts.values().flat_map(BTreeMap::values);
        unnamed.chain(self.tables.values().chain(parts).copied())
    }

    fn new_table_id(&mut self, engine: EngineKind) -> TableId {
        self.tables_created += 1;
        TableId { engine, number: self.tables_created }
    }
}

/// Nothing at all, or else a mark and the extension.
mod unless_level_one {
    use std::fmt;

    use serde::de::{Error, SeqAccess, Visitor};
    use serde::{Deserializer, Serialize, Serializer};

    use super::{Extension, Level};

    const MARK: u8 = b'+';

    pub fn serialize<S: Serializer>(extension: &Extension, output: S) -> Result<S::Ok, S::Error> {
        match extension.level {
            Level::ONE => output.serialize_unit(),
            _ => (MARK, extension).serialize(output),
        }
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Extension, D::Error> {
        input.deserialize_tuple(2, Marked)
    }

    struct Marked;

    impl<'de> Visitor<'de> for Marked {
        type Value = Extension;

        fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
            formatter.write_str("the end of the record, or a ledger's extension")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Extension, A::Error> {
            // Reading one byte fails only at the end.
            let Ok(mark) = parts.next_element::<u8>() else { return Ok(Extension::default()) };
            let extension: Option<Extension> =
                if mark == Some(MARK) { parts.next_element()? } else { None };
            let is_sound = |extension: &Extension| extension.level > Level::ONE;
            extension.filter(is_sound).ok_or_else(|| Error::custom("bytes follow the ledger"))
        }
    }
}
