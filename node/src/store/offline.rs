//! Looking into the folder of a replica that is not running.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use serde::Serialize;
use xashard_client::Xid;
use xashard_client::wire::{Checksum, EventSummary};

use super::checkpoint::FILE_NAME;
use super::recovery::{Access, Recovered, recover};
use super::scrub::Scrub;
use super::snapshot::checksum;
use crate::format::slots::{LAYOUT_KEY, Layout, system_write};
use crate::format::{Event, Outcome, RowWrite, key};
use crate::store::binlog::segment::Reader;
use crate::store::disk::{Disk, Folder};

const CACHE_BYTES: u64 = 16 << 20;

#[derive(Debug, Serialize)]
pub struct Verified {
    pub shard: String,
    /// Of the state at the last executed GTID.
    #[serde(flatten)]
    pub checksum: Checksum,
    pub first_retained: u64,
    pub prepared: u64,
    /// Rows that the retained events wrote last, each found in its engine with that value.
    pub rows_checked: usize,
    /// Events at the end that no majority is known to have.
    pub unapplied: usize,
    pub torn_bytes: usize,
}

impl fmt::Display for Verified {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "shard {}: binlog, engines and executed GTIDs agree", self.shard)?;
        writeln!(out, "executed up to     {}", self.checksum.gtid)?;
        writeln!(out, "first retained     {}", self.first_retained)?;
        writeln!(out, "prepared branches  {}", self.prepared)?;
        writeln!(out, "rows checked       {}", self.rows_checked)?;
        writeln!(out, "uncommitted events {}", self.unapplied)?;
        writeln!(out, "torn bytes         {}", self.torn_bytes)?;
        write!(out, "checksum           {}", self.checksum.checksum)
    }
}

fn open(dir: &Path) -> Result<Folder> {
    let folder = Folder::existing(dir, CACHE_BYTES)?;
    ensure!(
        dir.join(FILE_NAME).exists(),
        "{} has no file named {FILE_NAME}: give the folder of one replica, as passed to `serve --dir`",
        dir.display()
    );
    Ok(folder)
}

/// Gives every retained event in order. Those not known to be committed say so in their detail.
pub fn list_events(dir: &Path, mut each: impl FnMut(EventSummary)) -> Result<()> {
    let folder = open(dir)?;
    let Recovered { state, history, unapplied, .. } = recover(&folder, Access::Inspect)?;
    let lineage = &state.ledger.lineage;
    history.read(&folder, history.first_retained(), state.ledger.applied, |record| {
        each(record.summary(lineage)?);
        Ok(true)
    })?;
    for record in unapplied {
        let summary = record.summary(lineage)?;
        each(EventSummary {
            detail: format!("(not known to be committed) {}", summary.detail),
            ..summary
        });
    }
    Ok(())
}

pub fn verify(dir: &Path) -> Result<Verified> {
    verify_disk(&open(dir)?)
}

/// Recovers in memory and scrubs every file. Then it works out from the retained events alone, by
/// other means than recovery uses, which branches must be prepared and what their rows must hold.
pub fn verify_disk(disk: &dyn Disk) -> Result<Verified> {
    let Recovered { shard, state, history, unapplied, summary, .. } =
        recover(disk, Access::Inspect)?;
    let first_segment = history.segments[0].number;
    Scrub::new(disk, history.member, first_segment)?.finish(disk)?;
    let (_, header) = Reader::open(disk, history.member, first_segment)?;
    // Events between a header's executed set and its segment's first may be purged.
    let sees_all = header.executed + 1 >= history.first_retained();
    let prepared = header.prepared.into_iter().map(|(xid, event)| (xid, (event, None))).collect();
    let mut expected = Expected { prepared, rows: BTreeMap::new() };
    history.read(disk, history.first_retained(), state.ledger.applied, |record| {
        expected.follow(record.number, Event::decode(&record.event)?);
        Ok(true)
    })?;

    let recovered: BTreeMap<Xid, u64> = state.ledger.prepared_set().into_iter().collect();
    let is_known = |event: u64| sees_all || event >= history.first_retained();
    let in_log = expected.prepared.iter().map(|(xid, (event, _))| (xid, event));
    ensure!(
        in_log
            .filter(|(_, event)| is_known(**event))
            .eq(recovered.iter().filter(|(_, event)| is_known(**event))),
        "the binlog and the checkpoint in {} disagree on which branches are prepared",
        disk.path("")
    );
    // A move removes rows by their slots, so a sharded table's count only since the last.
    let changed_at = state.ledger.extension.sharding.changed_at;
    expected.rows.retain(|key, (event, _)| {
        let (table, name) = key::split(key);
        state.ledger.tables.contains_key(table)
            || changed_at == 0
            || (*event > changed_at && state.ledger.table_of(table, name).is_some())
    });
    for (key, (event, value)) in &expected.rows {
        let (table, name) = key::split(key);
        let name = String::from_utf8_lossy(name);
        let found =
            state.get(key).with_context(|| format!("reading key {name:?} of table {table:?}"))?;
        ensure!(
            found == *value,
            "key {name:?} of table {table:?} does not hold what event {event} wrote"
        );
    }
    Ok(Verified {
        shard,
        checksum: checksum(&state)?,
        first_retained: history.first_retained(),
        prepared: summary.prepared,
        rows_checked: expected.rows.len(),
        unapplied: unapplied.len(),
        torn_bytes: summary.torn_bytes,
    })
}

struct Expected {
    /// Each with the event that prepared it, and its writes unless that event is purged.
    prepared: BTreeMap<Xid, (u64, Option<Vec<RowWrite>>)>,
    rows: BTreeMap<Bytes, (u64, Option<Bytes>)>,
}

impl Expected {
    fn follow(&mut self, number: u64, event: Event) {
        let committed = match event {
            Event::Prepare(branch) => {
                self.prepared.insert(branch.xid.clone(), (number, Some(branch.writes.clone())));
                return;
            }
            // If its prepare is purged, its locks have kept the retained events off its keys.
            Event::Finish { xid, outcome, .. } => self
                .prepared
                .remove(&xid)
                .and_then(|(_, writes)| writes)
                .filter(|_| outcome == Outcome::Committed),
            Event::CommitOnePhase { writes, .. } | Event::CommitWithReceipt { writes, .. } => {
                Some(writes)
            }
            Event::DropTable(table) => {
                return self.drop_table(&table);
            }
            _ => None,
        };
        let committed = committed.unwrap_or_default();
        let layout = system_write(&committed, LAYOUT_KEY).and_then(Layout::parse);
        layout.and_then(|layout| layout.dropped).inspect(|table| self.drop_table(table));
        self.rows.extend(committed.into_iter().map(|(key, value)| (key, (number, value))));
    }

    fn drop_table(&mut self, table: &str) {
        self.rows.extract_if(key::whole_table(table), |_, _| true).for_each(drop);
    }
}
