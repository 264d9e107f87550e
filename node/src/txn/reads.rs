//! Reading rows: as they are committed, or as a branch sees them through its own writes.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::Result;
use bytes::Bytes;
use xashard_client::limits::{DEFAULT_SCAN_ROWS, SCAN_ROWS};
use xashard_client::slots::{slot_of, slot_of_prefix};
use xashard_client::wire::{Page, Reply, Row, Scan, ScanExtras, Scans};
use xashard_client::{Code, Error, Json};

use super::answer_size::SMALL_ANSWER_BYTES;
use super::ownership::{Ownership, scan_of_all_slots};
use super::snapshots::View;
use crate::format::{Lock, Mode, RowWrite, key};
use crate::store::parts::SlotScan;
use crate::store::{Direction, State, overlay};

pub const PAGE_BYTES: usize = 4 << 20;
/// What a lock or a row of a result counts for beyond its key and value.
pub const ROW_OVERHEAD_BYTES: usize = 32;

/// A branch's writes, which stay its own until it commits.
#[derive(Default)]
pub struct Writes {
    rows: BTreeMap<Bytes, Option<Bytes>>,
    /// Keys among which its last scan found no row, and which that scan has locked. A branch that
    /// empties a queue row by row thus passes each deleted row once.
    known_empty: Range<Bytes>,
    /// What its scans have read and not returned: its own writes, and the row after each page.
    passed_bytes: Cell<usize>,
}

impl Writes {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn get(&self, key: &[u8], view: View<'_>) -> Result<Option<Bytes>> {
        self.rows.get(key).map_or_else(|| view.get(key), |own| Ok(own.clone()))
    }

    /// With `None` it takes the branch's write back. Returns the write that it replaces.
    pub fn replace(&mut self, key: Bytes, write: Option<Option<Bytes>>) -> Option<Option<Bytes>> {
        if write != Some(None) && self.known_empty.contains(&key) {
            self.known_empty.end = key.clone();
        }
        match write {
            Some(value) => self.rows.insert(key, value),
            None => self.rows.remove(&key),
        }
    }

    pub fn page(&mut self, range: RangeRead, view: View<'_>) -> Result<Page> {
        let (Range { start, end }, known) = (range.keys.clone(), self.known_empty.clone());
        let table = key::split(&start).0;
        let first_key = |page: &Page| page.rows.first().map(|row| row.key.clone());
        let page;
        if range.direction == Direction::Forward {
            let empty = if known.contains(&start) { known } else { start.clone()..start.clone() };
            let keys = empty.end.clone().min(end.clone())..end.clone();
            page = self.page_of(&RangeRead { keys, ..range }, view)?;
            let reached = first_key(&page).map_or(end, |first| key::join(table, &first));
            self.known_empty = empty.start..empty.end.max(reached);
        } else {
            let adjoins = known.start < end && end <= known.end;
            let empty = if adjoins { known } else { end.clone()..end };
            let keys = start.clone()..empty.start.clone().max(start.clone());
            page = self.page_of(&RangeRead { keys, ..range }, view)?;
            let past = |first: String| key::join(table, &(first + "\0"));
            let reached = first_key(&page).map_or(start.clone(), past);
            self.known_empty = empty.start.min(reached)..empty.end;
        }
        Ok(page)
    }

    pub fn take_passed_bytes(&self) -> usize {
        self.passed_bytes.take()
    }

    pub fn into_rows(self) -> Vec<RowWrite> {
        self.rows.into_iter().collect()
    }

    fn page_of(&self, range: &RangeRead, view: View<'_>) -> Result<Page> {
        let RangeRead { ref keys, direction, limit, .. } = *range;
        let own = self.rows.range::<Bytes, _>(keys.clone()).map(|(key, value)| {
            self.passed_bytes.update(|passed| passed + ROW_OVERHEAD_BYTES);
            (key::split(key).1, value.as_deref())
        });
        let (mut rows, mut bytes) = (Vec::new(), 0);
        for row in overlay(direction.along(own), view.scan(keys, direction)?, direction) {
            let (key, value) = row?;
            let key = String::from_utf8(key.to_vec())?;
            bytes += sent_bytes(&key, value.len());
            let has_read_enough = !rows.is_empty() && view.merged_bytes() > 2 * PAGE_BYTES;
            if rows.len() == limit || bytes > PAGE_BYTES || has_read_enough {
                self.passed_bytes.update(|passed| passed + value.len());
                return Ok(Page { rows, more: true });
            }
            rows.push(Row { key, value: json(&value)? });
        }
        Ok(Page { rows, more: false })
    }
}

/// What a scan asks for.
pub struct RangeRead {
    pub keys: Range<Bytes>,
    pub direction: Direction,
    limit: usize,
    /// The one slot of its keys, if its prefix has a tag.
    slot: Option<u16>,
}

impl RangeRead {
    pub fn new(table: &str, scan: &Scan, extras: Option<&ScanExtras>) -> Self {
        let (prefix, after) = (scan.prefix.as_deref().unwrap_or_default(), scan.after.as_deref());
        let before = extras.and_then(|extras| extras.before.as_deref());
        let is_reverse = extras.is_some_and(|extras| extras.reverse);
        Self {
            keys: key::scanned(table, prefix, after, before),
            direction: if is_reverse { Direction::Backward } else { Direction::Forward },
            limit: scan.limit.unwrap_or(DEFAULT_SCAN_ROWS).min(SCAN_ROWS),
            slot: slot_of_prefix(prefix),
        }
    }
}

/// A read outside any branch.
pub enum PlainRead {
    Key(Bytes),
    Range(RangeRead),
}

impl PlainRead {
    pub fn key(table: &str, key: &str) -> Self {
        Self::Key(key::join(table, key))
    }

    pub fn scan(table: &str, scan: &Scan, scans: &Scans) -> Self {
        Self::Range(RangeRead::new(table, scan, scans.get(&0)))
    }

    pub fn lock(&self) -> Lock {
        match self {
            Self::Key(key) => Lock::key(key.clone(), Mode::Peek),
            Self::Range(range) => Lock::range(range.keys.clone(), Mode::Peek),
        }
    }

    /// For a page that is no small answer: the bytes of the first rows, which show that.
    pub fn large_start(&self, state: &State, shard: &str) -> Result<Option<usize>> {
        let (Self::Range(range), Ok(slots)) = (self, self.slots(state, shard)) else {
            return Ok(None);
        };
        let mut bytes = 0;
        for row in View::present(state)
            .of_slots(slots.as_ref())
            .scan(&range.keys, range.direction)?
            .take(range.limit)
        {
            let (key, value) = row?;
            bytes += key.len() + value.len() + ROW_OVERHEAD_BYTES;
            if bytes > SMALL_ANSWER_BYTES {
                return Ok(Some(bytes));
            }
        }
        Ok(None)
    }

    /// The outer error is the disk's, the inner the request's.
    pub fn run(&self, state: &State, shard: &str) -> Result<Result<Reply, Error>> {
        self.run_in(View::present(state), shard)
    }

    pub(super) fn run_in(&self, view: View<'_>, shard: &str) -> Result<Result<Reply, Error>> {
        let slots = match self.slots(view.state, shard) {
            Ok(slots) => slots,
            Err(elsewhere) => return Ok(Err(elsewhere)),
        };
        let key = match self {
            Self::Key(key) => key,
            Self::Range(range) => {
                return Ok(Ok(Writes::default()
                    .page_of(range, view.of_slots(slots.as_ref()))?
                    .into()));
            }
        };
        if let Some(value) = view.get(key)? {
            return Ok(Ok(json(&value)?.into()));
        }
        let (table, key) = key::split(key);
        Ok(Err(no_such_key(table, &String::from_utf8_lossy(key))))
    }

    /// What a scan of a sharded table reads. It refuses keys that `shard` does not own.
    fn slots(&self, state: &State, shard: &str) -> Result<Option<SlotScan>, Error> {
        let (Self::Key(first) | Self::Range(RangeRead { keys: Range { start: first, .. }, .. })) =
            self;
        let ((table, key), layout) = (key::split(first), state.ledger.layout());
        let check = |slot: u16| Ownership { layout, shard }.check_slot(table, slot);
        match self {
            _ if !layout.is_sharded(table) => Ok(None),
            Self::Key(_) => check(slot_of(key)).map(|()| None),
            Self::Range(RangeRead { slot: Some(slot), .. }) => {
                check(*slot).map(|()| Some(SlotScan::new(vec![*slot])))
            }
            Self::Range(_) => Err(scan_of_all_slots(table)),
        }
    }
}

pub fn no_such_key(table: &str, key: &str) -> Error {
    Error::new(Code::NotFound, format!("table {table:?} has no key {key:?}"))
}

/// The most that a row takes in an answer, where its key is escaped.
pub fn sent_bytes(key: &str, value_bytes: usize) -> usize {
    let escaped = key.bytes().map(|byte| match byte {
        ..b' ' => r"\u0000".len(),
        b'"' | b'\\' => 2,
        _ => 1,
    });
    escaped.sum::<usize>() + value_bytes + ROW_OVERHEAD_BYTES
}

pub fn json(stored: &[u8]) -> Result<Json> {
    Ok(serde_json::from_slice(stored)?)
}
