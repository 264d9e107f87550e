//! Lays changes over rows, in either direction of the keys.

use std::iter;

use anyhow::Result;
use bytes::Bytes;

use crate::store::engine::{Change, RowIter};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    Forward,
    Backward,
}

impl Direction {
    pub fn along<I: DoubleEndedIterator>(self, mut items: I) -> impl Iterator<Item = I::Item> {
        iter::from_fn(move || match self {
            Self::Forward => items.next(),
            Self::Backward => items.next_back(),
        })
    }
}

/// `rows` as they are after `changes`. Both go in `direction`.
pub fn overlay<'a>(
    changes: impl Iterator<Item = Change<'a>> + 'a,
    rows: RowIter<'a>,
    direction: Direction,
) -> RowIter<'a> {
    let rows = rows.map(|row| row.map(|(key, value)| (key, Some(value))));
    let entries = merge(changes, rows, direction);
    Box::new(entries.filter_map(|entry| entry.map(|(key, value)| Some((key, value?))).transpose()))
}

/// Both in one order. Where they share a key, the change wins.
pub(super) fn merge<'a>(
    changes: impl Iterator<Item = Change<'a>>,
    entries: impl Iterator<Item = Result<(Bytes, Option<Bytes>)>>,
    direction: Direction,
) -> impl Iterator<Item = Result<(Bytes, Option<Bytes>)>> {
    let (mut changes, mut entries) = (changes.peekable(), entries.peekable());
    iter::from_fn(move || {
        let comes_first = |(changed, _): &Change<'_>| match (entries.peek(), direction) {
            (Some(Ok((key, _))), Direction::Forward) => *changed <= &key[..],
            (Some(Ok((key, _))), Direction::Backward) => *changed >= &key[..],
            (Some(Err(_)), _) => false,
            (None, _) => true,
        };
        let Some((changed, value)) = changes.next_if(comes_first) else { return entries.next() };
        entries.next_if(|entry| entry.as_ref().is_ok_and(|(key, _)| key == changed));
        Some(Ok((Bytes::copy_from_slice(changed), value.map(Bytes::copy_from_slice))))
    })
}
