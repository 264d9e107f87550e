//! Keys as locks and events name them: the table, a zero byte, then the user's key.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xashard_client::Gtrid;

/// No UTF-8 text holds this byte, so it sorts after every key.
pub const PAST_ALL_TEXT: u8 = 0xff;

pub fn join(table: &str, key: &str) -> Bytes {
    [table.as_bytes(), &[0], key.as_bytes()].concat().into()
}

/// The table and the user's key.
pub fn split(key: &[u8]) -> (&str, &[u8]) {
    let end = key.iter().position(|&byte| byte == 0).unwrap_or(key.len());
    (str::from_utf8(&key[..end]).unwrap_or_default(), key.get(end + 1..).unwrap_or_default())
}

/// The keys that a scan could return, whatever its limit.
pub fn scanned(
    table: &str,
    prefix: &str,
    after: Option<&str>,
    before: Option<&str>,
) -> Range<Bytes> {
    let first = join(table, prefix);
    let mut end = Bytes::from([&first[..], &[PAST_ALL_TEXT]].concat());
    if let Some(before) = before {
        end = join(table, before).clamp(first.clone(), end);
    }
    let after = after.map(|after| join(table, &format!("{after}\0")));
    after.unwrap_or_default().clamp(first, end.clone())..end
}

pub fn whole_table(table: &str) -> Range<Bytes> {
    scanned(table, "", None, None)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Mode {
    /// A plain read. It waits only for a write whose home may already have committed it.
    Peek,
    Shared,
    Exclusive,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Lock {
    pub start: Bytes,
    /// For a range, the first key past it.
    pub end: Option<Bytes>,
    pub mode: Mode,
}

impl Lock {
    pub fn key(key: Bytes, mode: Mode) -> Self {
        Self { start: key, end: None, mode }
    }

    pub fn range(keys: Range<Bytes>, mode: Mode) -> Self {
        Self { start: keys.start, end: Some(keys.end), mode }
    }

    /// Held while a decision is logged, so that the first writer wins. No table has the empty name.
    pub fn decision(gtrid: &Gtrid) -> Self {
        Self::key([&[0], gtrid.as_bytes()].concat().into(), Mode::Exclusive)
    }

    /// Held from the lookup of an idempotency key to the commit. No table's name has a control character.
    pub fn receipt(key: &str) -> Self {
        Self::key(join("\u{1}", key), Mode::Exclusive)
    }

    /// Whether it is on a user's table. The other locks' keys start with a control character.
    pub fn is_of_rows(&self) -> bool {
        self.start.first().is_some_and(|first| !first.is_ascii_control())
    }

    /// Whether `key` is not past the lock's last key.
    pub fn reaches(&self, key: &[u8]) -> bool {
        self.end.as_ref().map_or(key <= &self.start[..], |end| key < &end[..])
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.reaches(&other.start) && other.reaches(&self.start)
    }
}
