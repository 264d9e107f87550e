//! The rows: recent writes in memory, over the engines as of the last checkpoint.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::Arc;
use std::{iter, mem};

use anyhow::Result;
use bytes::Bytes;
use smallvec::SmallVec;

use crate::format::TableId;
use crate::format::key::PAST_ALL_TEXT;
use crate::store::engine::{Change, Engine, Engines, KINDS, RowIter};

const PREFIX_BYTES: usize = 5;
/// What an entry costs in a half-full node of the map.
const ROW_OVERHEAD_BYTES: usize = 112;

/// Short keys and values lie in the map's nodes, which spares a cache miss for each comparison.
type Inline = SmallVec<[u8; 24]>;

impl TableId {
    fn stored(self, key: &[u8]) -> Inline {
        let mut stored = Inline::with_capacity(PREFIX_BYTES + key.len());
        stored.push(self.engine as u8);
        stored.extend_from_slice(&self.number.to_be_bytes());
        stored.extend_from_slice(key);
        stored
    }
}

#[derive(Clone, Default)]
struct Layer {
    rows: BTreeMap<Inline, Option<Inline>>,
    dropped: Vec<TableId>,
    bytes: usize,
}

/// A clone is a consistent view that later writes do not touch.
#[derive(Clone)]
pub struct Rows {
    active: Layer,
    /// What the running checkpoint is writing out.
    frozen: Arc<Layer>,
    engines: Engines,
}

impl Rows {
    pub fn new(engines: Engines) -> Self {
        Self { active: Layer::default(), frozen: Arc::default(), engines }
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
        let rows = self.active.rows.len() + self.frozen.rows.len() + more_rows;
        let copied: u64 = self.engines.views.iter().map(|view| view.copy_bytes(rows)).sum();
        2 * (self.active.bytes + self.frozen.bytes) as u64 + copied
    }

    pub fn set(&mut self, table: TableId, key: &[u8], value: Option<&[u8]>) {
        self.active.bytes += value.map_or(0, <[u8]>::len);
        match self.active.rows.insert(table.stored(key), value.map(Inline::from_slice)) {
            Some(old) => self.active.bytes -= old.map_or(0, |old| old.len()),
            None => self.active.bytes += key.len() + ROW_OVERHEAD_BYTES,
        }
    }

    pub fn drop_table(&mut self, table: TableId) {
        self.active.dropped.push(table);
    }

    pub fn get(&self, table: TableId, key: &[u8]) -> Result<Option<Bytes>> {
        let key = table.stored(key);
        match self.active.rows.get(&key[..]).or_else(|| self.frozen.rows.get(&key[..])) {
            Some(value) => Ok(value.as_deref().map(Bytes::copy_from_slice)),
            None => self.engine(table).get(&key),
        }
    }

    pub fn scan(&self, table: TableId, keys: Range<&[u8]>) -> Result<RowIter<'_>> {
        let (start, end) = (table.stored(keys.start), table.stored(keys.end));
        let mut rows = self.engine(table).scan(&start..&end)?;
        for layer in [&*self.frozen, &self.active] {
            let changes = layer
                .rows
                .range::<[u8], _>((Bound::Included(&start[..]), Bound::Excluded(&end[..])));
            rows = overlay(changes.map(|(key, value)| (&key[..], value.as_deref())), rows);
        }
        Ok(Box::new(rows.map(|row| row.map(|(key, value)| (key.slice(PREFIX_BYTES..), value)))))
    }

    pub fn scan_table(&self, table: TableId) -> Result<RowIter<'_>> {
        self.scan(table, &[]..&[PAST_ALL_TEXT])
    }

    /// Sets the active writes aside. The result writes them out, on any thread; pass what it gives to `thaw`.
    pub fn freeze(&mut self, applied: u64) -> impl FnOnce() -> Result<Engines> + Send + use<> {
        assert_eq!(self.frozen.bytes, 0, "one checkpoint runs at a time");
        self.frozen = Arc::new(mem::take(&mut self.active));
        let (layer, mut engines) = (self.frozen.clone(), self.engines.clone());
        move || {
            for kind in KINDS {
                let own = layer.rows.iter().filter(|(key, _)| key[0] == kind as u8);
                let changes: Vec<Change<'_>> =
                    own.map(|(key, value)| (&key[..], value.as_deref())).collect();
                let dropped = layer.dropped.iter().filter(|table| table.engine == kind);
                let dropped: Vec<_> = dropped
                    .map(|table| {
                        table.stored(&[]).to_vec()..table.stored(&[PAST_ALL_TEXT]).to_vec()
                    })
                    .collect();
                if !changes.is_empty() || !dropped.is_empty() {
                    let view = &mut engines.views[kind as usize];
                    *view = view.write(&changes, &dropped, applied)?;
                }
            }
            Ok(engines)
        }
    }

    pub fn thaw(&mut self, engines: Engines) {
        self.frozen = Arc::default();
        self.engines = engines;
    }

    /// Writes the active writes out on this thread.
    pub fn flush(&mut self, applied: u64) -> Result<()> {
        let engines = self.freeze(applied)()?;
        self.thaw(engines);
        Ok(())
    }

    fn engine(&self, table: TableId) -> &dyn Engine {
        &*self.engines.views[table.engine as usize]
    }
}

/// `rows` as they are after `changes`. Both are in key order.
pub fn overlay<'a>(
    changes: impl Iterator<Item = Change<'a>> + 'a,
    rows: RowIter<'a>,
) -> RowIter<'a> {
    let (mut changes, mut rows) = (changes.peekable(), rows.peekable());
    Box::new(iter::from_fn(move || {
        loop {
            let comes_first = |(changed, _): &Change<'_>| match rows.peek() {
                Some(Ok((key, _))) => *changed <= &key[..],
                Some(Err(_)) => false,
                None => true,
            };
            let Some((changed, value)) = changes.next_if(comes_first) else { return rows.next() };
            rows.next_if(|row| row.as_ref().is_ok_and(|(key, _)| key == changed));
            if let Some(value) = value {
                return Some(Ok((Bytes::copy_from_slice(changed), Bytes::copy_from_slice(value))));
            }
        }
    }))
}
