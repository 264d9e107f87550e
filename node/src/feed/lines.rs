//! The lines that a reader of the feed gets.

use std::sync::Arc;

use jiff::Timestamp;
use xashard_client::wire::{Change, FeedLine};
use xashard_client::{Error, Json};

use crate::format::slots::{LAYOUT_KEY, Layout, SYSTEM_TABLE, is_copy, system_write};
use crate::format::{RowWrite, key};
use crate::txn::Grant;

/// Which tables a reader is shown.
#[derive(Clone, Default)]
pub struct Filter {
    pub table: Option<String>,
    pub grant: Option<Arc<Grant>>,
}

impl Filter {
    fn shows(&self, table: &str) -> bool {
        self.table.as_ref().is_none_or(|wanted| wanted == table)
            && self.grant.as_ref().is_none_or(|grant| grant.covers(table))
    }

    pub(super) fn add_drop(&self, shard: &str, table: &str, changes: &mut Vec<Change>) {
        changes.extend(self.shows(table).then(|| Change::drop_of(shard, table)));
    }

    pub(super) fn add_writes(
        &self,
        shard: &str,
        writes: &[RowWrite],
        changes: &mut Vec<Change>,
    ) -> Result<(), Error> {
        let layout = system_write(writes, LAYOUT_KEY).and_then(Layout::parse);
        layout
            .and_then(|layout| layout.dropped)
            .inspect(|table| self.add_drop(shard, table, changes));
        for (key, value) in if is_copy(writes) { &[] } else { writes } {
            let (table, key) = key::split(key);
            if table != SYSTEM_TABLE && self.shows(table) {
                let value = value.as_deref().map(on_one_line).transpose()?;
                changes.push(Change::of_key(
                    shard,
                    table,
                    String::from_utf8_lossy(key).into(),
                    value,
                ));
            }
        }
        Ok(())
    }
}

/// JSON has raw line ends only between its tokens, where a space does as well.
fn on_one_line(stored: &[u8]) -> Result<Json, Error> {
    String::from_utf8_lossy(stored).replace(['\n', '\r'], " ").parse()
}

pub(super) fn of_changes(cursor: String, wall_us: u64, changes: Vec<Change>, lines: &mut Vec<u8>) {
    let time = i64::try_from(wall_us).ok().and_then(|it| Timestamp::from_microsecond(it).ok());
    let mut line = FeedLine::default();
    (line.cursor, line.time, line.changes) =
        (cursor, time.map(|time| format!("{time:.6}")), changes);
    push(&line, lines);
}

pub(super) fn of_no_changes(cursor: String, waiting: Option<String>) -> Vec<u8> {
    let (mut line, mut lines) = (FeedLine::default(), Vec::new());
    (line.cursor, line.waiting) = (cursor, waiting);
    push(&line, &mut lines);
    lines
}

pub fn push(line: &impl serde::Serialize, lines: &mut Vec<u8>) {
    serde_json::to_writer(&mut *lines, line).expect("wire types have a JSON form");
    lines.push(b'\n');
}
