//! The rows: recent writes in memory, over the engines as of the last checkpoint.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::{iter, mem, thread};

use anyhow::Result;
use bytes::Bytes;

use super::gaps::{Gaps, successor};
use super::layer::{Inline, Layer};
use super::locked;
use super::merge::{Direction, merge};
use crate::format::key::PAST_ALL_TEXT;
use crate::format::{EngineKind, Ledger, TableId};
use crate::store::engine::{Change, Engine, Engines, KINDS, RowIter};

const PREFIX_BYTES: usize = 5;
/// A scan steps over so many deletions in a row before it looks for a gap, or notes one.
const GAP_DELETIONS: usize = 8;
/// Freeing more rows than this would hold up the core's thread.
const FREED_IN_PLACE_ROWS: usize = 10_000;

impl TableId {
    fn stored(self, key: &[u8]) -> Inline {
        let mut stored = Inline::with_capacity(PREFIX_BYTES + key.len());
        stored.extend_from_slice(&self.prefix());
        stored.extend_from_slice(key);
        stored
    }
}

/// A clone is a consistent view that later writes do not touch.
pub struct Rows {
    active: Layer,
    /// By engine, the stored keys of the tables that were dropped since the last checkpoint began.
    dropped: [Vec<Range<Vec<u8>>>; 2],
    /// What the running checkpoint is writing out.
    frozen: Arc<Layer>,
    engines: Engines,
    gaps: Mutex<Gaps>,
    deletions_passed: AtomicU64,
}

impl Clone for Rows {
    fn clone(&self) -> Self {
        Self {
            active: self.active.clone(),
            dropped: self.dropped.clone(),
            frozen: self.frozen.clone(),
            ..Self::new(self.engines.clone())
        }
    }
}

impl Rows {
    pub fn new(engines: Engines) -> Self {
        let (active, dropped, frozen, gaps, deletions_passed) = Default::default();
        Self { active, dropped, frozen, engines, gaps, deletions_passed }
    }

    pub fn engines(&self) -> &Engines {
        &self.engines
    }

    /// The memory of the writes that no checkpoint has taken yet.
    pub fn active_bytes(&self) -> usize {
        self.active.bytes
    }

    /// The most disk that the writes in memory take on their way to the engines, with the copies
    /// that so many more rows would cause.
    pub fn checkpoint_disk_bytes(&self, more_rows: usize) -> u64 {
        let rows = self.active.rows + self.frozen.rows + more_rows;
        let copied: u64 = self.engines.views.iter().map(|view| view.copy_bytes(rows)).sum();
        2 * (self.active.bytes + self.frozen.bytes) as u64 + copied
    }

    /// How many deleted rows the scans have stepped over.
    pub fn deletions_passed(&self) -> u64 {
        self.deletions_passed.load(Relaxed)
    }

    pub fn set(&mut self, table: TableId, key: &[u8], value: Option<&[u8]>) {
        let key = table.stored(key);
        if value.is_some() {
            self.gaps.get_mut().expect("no holder panics").fill(&key);
        }
        self.active.set(key, value);
    }

    pub fn drop_table(&mut self, table: TableId) {
        let keys = table.stored(&[]).to_vec()..table.stored(&[PAST_ALL_TEXT]).to_vec();
        self.dropped[table.engine as usize].push(keys);
    }

    /// Drops again whatever the engines hold between the ledger's tables: a stop may have come
    /// while a table's rows were being removed.
    pub fn drop_leftovers(&mut self, ledger: &Ledger) -> Result<()> {
        let ids = ledger.table_ids().map(|table| table.number);
        let mut kept: Vec<u32> = ids.chain([ledger.tables_created + 1]).collect();
        kept.sort_unstable();
        for pair in kept.windows(2).filter(|pair| pair[0] + 1 < pair[1]) {
            for engine in KINDS {
                let [start, end] =
                    [pair[0] + 1, pair[1]].map(|number| TableId { engine, number }.prefix());
                if self.engine(engine).scan(&start..&end)?.next().transpose()?.is_some() {
                    self.dropped[engine as usize].push(start.into()..end.into());
                }
            }
        }
        Ok(())
    }

    /// Whether a table was dropped since the last checkpoint began.
    pub fn has_new_drops(&self) -> bool {
        self.dropped.iter().any(|ranges| !ranges.is_empty())
    }

    /// Whether the last checkpoint left rows of a dropped table for the next.
    pub fn has_dropped_rows(&self) -> bool {
        self.engines.views.iter().any(|view| view.has_dropped_rows())
    }

    pub fn get(&self, table: TableId, key: &[u8]) -> Result<Option<Bytes>> {
        let key = table.stored(key);
        match self.in_memory(&key) {
            Some(value) => Ok(value.map(Bytes::copy_from_slice)),
            None => self.engine(table.engine).get(&key),
        }
    }

    /// What `get` would ask of an engine, if anything.
    pub fn lookup(&self, table: TableId, key: &[u8]) -> Option<Lookup> {
        let (key, engine) = (table.stored(key), &self.engines.views[table.engine as usize]);
        self.in_memory(&key).is_none().then(|| Lookup { engine: engine.clone(), key })
    }

    pub fn scan(
        &self,
        table: TableId,
        keys: Range<&[u8]>,
        direction: Direction,
    ) -> Result<RowIter<'_>> {
        let keys = table.stored(keys.start)..table.stored(keys.end);
        let entries = self.entries(table, &keys.start..&keys.end, direction)?;
        let mut scan = Scan { rows: self, table, keys, direction, entries };
        Ok(Box::new(iter::from_fn(move || scan.next_row().transpose())))
    }

    pub fn scan_table(&self, table: TableId) -> Result<RowIter<'_>> {
        self.scan(table, &[]..&[PAST_ALL_TEXT], Direction::Forward)
    }

    /// Sets the active writes aside. The result writes them out, on any thread; pass what it gives to `thaw`.
    pub fn freeze(&mut self, applied: u64) -> impl FnOnce() -> Result<Engines> + Send + use<> {
        assert_eq!(self.frozen.bytes, 0, "one checkpoint runs at a time");
        self.frozen = Arc::new(mem::take(&mut self.active));
        let (layer, mut engines) = (self.frozen.clone(), self.engines.clone());
        let dropped = mem::take(&mut self.dropped);
        move || {
            for kind in KINDS {
                let changes: Vec<Change<'_>> =
                    layer.range(&[kind as u8]..&[kind as u8 + 1]).collect();
                let (view, dropped) = (&mut engines.views[kind as usize], &dropped[kind as usize]);
                if !changes.is_empty() || !dropped.is_empty() || view.has_dropped_rows() {
                    *view = view.write(&changes, dropped, applied)?;
                }
            }
            Ok(engines)
        }
    }

    pub fn thaw(&mut self, engines: Engines) {
        let written = mem::take(&mut self.frozen);
        self.engines = engines;
        if written.rows > FREED_IN_PLACE_ROWS {
            // If there is no thread to be had, it is freed here.
            thread::Builder::new().spawn(move || drop(written)).ok();
        }
    }

    /// Writes the active writes out on this thread.
    pub fn flush(&mut self, applied: u64) -> Result<()> {
        let engines = self.freeze(applied)()?;
        self.thaw(engines);
        Ok(())
    }

    /// `Some(None)` if the key's newest write in memory deletes it.
    fn in_memory(&self, stored_key: &[u8]) -> Option<Option<&[u8]>> {
        self.active.get(stored_key).or_else(|| self.frozen.get(stored_key))
    }

    fn engine(&self, kind: EngineKind) -> &dyn Engine {
        &*self.engines.views[kind as usize]
    }

    /// The newest entry of each stored key.
    fn entries(
        &self,
        table: TableId,
        keys: Range<&[u8]>,
        direction: Direction,
    ) -> Result<Entries<'_>> {
        if keys.is_empty() {
            return Ok(Box::new(iter::empty()));
        }
        let stored = self.engine(table.engine).scan(keys.clone())?;
        let (active, frozen) = (self.active.range(keys.clone()), self.frozen.range(keys));
        let stored = merge(direction.along(frozen), direction.along(stored), direction);
        Ok(Box::new(merge(direction.along(active), stored, direction)))
    }
}

/// A read of one row from its engine, which any thread can make.
pub struct Lookup {
    engine: Arc<dyn Engine>,
    key: Inline,
}

impl Lookup {
    pub fn value_bytes(&self) -> Result<usize> {
        Ok(self.engine.get(&self.key)?.map_or(0, |value| value.len()))
    }
}

type Entries<'a> = Box<dyn Iterator<Item = Result<(Bytes, Option<Bytes>)>> + 'a>;

struct Scan<'a> {
    rows: &'a Rows,
    table: TableId,
    keys: Range<Inline>,
    direction: Direction,
    entries: Entries<'a>,
}

impl Scan<'_> {
    fn next_row(&mut self) -> Result<Option<(Bytes, Bytes)>> {
        // The first and the last of the deletions on the way.
        let (mut passed, mut count) = (None::<(Bytes, Bytes)>, 0);
        let row = loop {
            let key = match self.entries.next().transpose()? {
                Some((key, None)) => key,
                Some((key, Some(value))) => break Some((key.slice(PREFIX_BYTES..), value)),
                None => break None,
            };
            count += 1;
            if count >= GAP_DELETIONS
                && let Some(gap) = locked(&self.rows.gaps).around(&key)
            {
                let rest = match self.direction {
                    Direction::Forward => gap.end..&self.keys.end[..],
                    Direction::Backward => &self.keys.start[..]..gap.start,
                };
                self.entries = self.rows.entries(self.table, rest, self.direction)?;
            }
            passed = Some((passed.map_or_else(|| key.clone(), |(first, _)| first), key));
        };
        if let Some((first, last)) = passed {
            self.rows.deletions_passed.fetch_add(count as u64, Relaxed);
            if count >= GAP_DELETIONS {
                let (least, greatest) = ((&first).min(&last), (&first).max(&last));
                locked(&self.rows.gaps).add(least.to_vec()..successor(greatest));
            }
        }
        Ok(row)
    }
}
