//! What each op locks and does. A branch's writes stay its own until it commits.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::Result;
use bytes::Bytes;
use xashard_client::limits::{DEFAULT_SCAN_ROWS, SCAN_ROWS};
use xashard_client::wire::{Action, Op, OpResult, Page, Reply, Row, Scan};
use xashard_client::{Code, Error, Json};

use super::json_equality::same_json;
use crate::format::{Lock, Mode, key};
use crate::store::{State, overlay};

const PAGE_BYTES: usize = 4 << 20;
const RESULT_BYTES: usize = 64 << 20;
/// What a lock or a row of a result costs beyond its key and value.
pub const OVERHEAD_BYTES: usize = 32;

pub type Writes = BTreeMap<Bytes, Option<Bytes>>;

pub fn lock(op: &Op) -> Lock {
    let exclusive = op.writes() || matches!(op.action, Action::Get { for_update: true, .. });
    match &op.action {
        Action::Scan(scan) => Lock::range(scanned(&op.table, scan), Mode::Shared),
        action => {
            let key = key::join(&op.table, action.key().unwrap_or_default());
            Lock::key(key, if exclusive { Mode::Exclusive } else { Mode::Shared })
        }
    }
}

/// The most that the op adds to a branch, as lock and write.
pub fn bytes(op: &Op) -> usize {
    let text = match &op.action {
        Action::Put { key, value } | Action::Insert { key, value } => {
            key.len() + value.as_str().len()
        }
        Action::Scan(scan) => {
            [&scan.prefix, &scan.after].into_iter().flatten().map(String::len).sum()
        }
        action => action.key().map_or(0, str::len),
    };
    op.table.len() + text + OVERHEAD_BYTES
}

/// Runs ops whose locks are held. The outer error is the disk's, the inner the ops'.
pub fn run(
    ops: Vec<Op>,
    state: &State,
    writes: &mut Writes,
) -> Result<Result<Vec<OpResult>, Error>> {
    let mut results = Vec::with_capacity(ops.len());
    let mut result_bytes = 0;
    for (index, op) in ops.into_iter().enumerate() {
        let failed = |code: Code, message: String| {
            Ok(Err(Error::new(code, message).with(|body| body.op = Some(index))))
        };
        let result = match run_one(&op, state, writes)? {
            Ok(result) => result,
            Err(cause) => {
                let (table, key) = (&op.table, op.action.key().unwrap_or_default());
                return failed(
                    Code::Integrity,
                    format!(
                        "op {index}: key {key:?} of table {table:?} {cause}, so the branch is rolled back"
                    ),
                );
            }
        };
        result_bytes += result.value.as_ref().map_or(0, |value| value.as_str().len());
        result_bytes += result.rows.iter().flatten().map(row_bytes).sum::<usize>();
        if result_bytes > RESULT_BYTES {
            return failed(
                Code::RolledBack,
                format!(
                    "the results pass the limit of {RESULT_BYTES} bytes: read less in one request"
                ),
            );
        }
        results.push(result);
    }
    Ok(Ok(results))
}

fn run_one(op: &Op, state: &State, writes: &mut Writes) -> Result<Result<OpResult, String>> {
    let key = key::join(&op.table, op.action.key().unwrap_or_default());
    let current = || writes.get(&key).map_or_else(|| state.get(&key), |own| Ok(own.clone()));
    let stored = |value: &Json| Some(Bytes::copy_from_slice(value.as_str().as_bytes()));
    let mut result = OpResult::default();
    let written = match &op.action {
        Action::Get { .. } => {
            result.value = current()?.map(|value| json(&value)).transpose()?;
            result.found = Some(result.value.is_some());
            return Ok(Ok(result));
        }
        Action::Scan(scan) => {
            let Page { rows, more } = page(&scanned(&op.table, scan), scan.limit, state, writes)?;
            return Ok(Ok(OpResult { rows: Some(rows), more: Some(more), ..result }));
        }
        Action::Check { equals, .. } => {
            return Ok(match (current()?, equals) {
                (None, None) => Ok(result),
                (Some(value), Some(expected))
                    if same_json(str::from_utf8(&value)?, expected.as_str()) =>
                {
                    Ok(result)
                }
                (Some(_), Some(_)) => Err("has another value".into()),
                (Some(_), None) => Err("exists".into()),
                (None, Some(_)) => Err("does not exist".into()),
            });
        }
        Action::Insert { .. } if current()?.is_some() => return Ok(Err("already exists".into())),
        Action::Put { value, .. } | Action::Insert { value, .. } => stored(value),
        Action::Delete { .. } => {
            result.found = Some(current()?.is_some());
            None
        }
        Action::Add { by, min, max, .. } => match add(current()?.as_deref(), *by, *min, *max) {
            Ok(sum) => stored(result.value.insert(sum.into())),
            Err(cause) => return Ok(Err(cause)),
        },
    };
    writes.insert(key, written);
    Ok(Ok(result))
}

fn add(current: Option<&[u8]>, by: i64, min: Option<i64>, max: Option<i64>) -> Result<i64, String> {
    let current = current.map_or(Some(0), |text| str::from_utf8(text).ok()?.parse::<i64>().ok());
    let sum = current
        .ok_or("does not hold a 64-bit integer")?
        .checked_add(by)
        .ok_or("would overflow 64 bits")?;
    match (min, max) {
        (Some(min), _) if sum < min => Err(format!("would fall below its min of {min}")),
        (_, Some(max)) if sum > max => Err(format!("would rise above its max of {max}")),
        _ => Ok(sum),
    }
}

fn page(keys: &Range<Bytes>, limit: Option<usize>, state: &State, writes: &Writes) -> Result<Page> {
    let limit = limit.unwrap_or(DEFAULT_SCAN_ROWS).min(SCAN_ROWS);
    let own = writes
        .range::<Bytes, _>(keys.clone())
        .map(|(key, value)| (key::split(key).1, value.as_deref()));
    let (mut rows, mut bytes) = (Vec::new(), 0);
    for row in overlay(own, state.scan(keys)?) {
        if rows.len() == limit || bytes >= PAGE_BYTES {
            return Ok(Page { rows, more: true });
        }
        let (key, value) = row?;
        let row = Row { key: String::from_utf8(key.to_vec())?, value: json(&value)? };
        bytes += row_bytes(&row);
        rows.push(row);
    }
    Ok(Page { rows, more: false })
}

fn row_bytes(row: &Row) -> usize {
    row.key.len() + row.value.as_str().len() + OVERHEAD_BYTES
}

fn json(stored: &[u8]) -> Result<Json> {
    Ok(serde_json::from_slice(stored)?)
}

/// A read outside any branch.
pub enum PlainRead {
    Key(Bytes),
    Range(Range<Bytes>, Option<usize>),
}

fn scanned(table: &str, scan: &Scan) -> Range<Bytes> {
    key::scanned(table, scan.prefix.as_deref().unwrap_or_default(), scan.after.as_deref())
}

impl PlainRead {
    pub fn key(table: &str, key: &str) -> Self {
        Self::Key(key::join(table, key))
    }

    pub fn scan(table: &str, scan: &Scan) -> Self {
        Self::Range(scanned(table, scan), scan.limit)
    }

    pub fn lock(&self) -> Lock {
        match self {
            Self::Key(key) => Lock::key(key.clone(), Mode::Peek),
            Self::Range(keys, _) => Lock::range(keys.clone(), Mode::Peek),
        }
    }

    pub fn run(&self, state: &State) -> Result<Result<Reply, Error>> {
        Ok(match self {
            Self::Range(keys, limit) => Ok(page(keys, *limit, state, &Writes::new())?.into()),
            Self::Key(key) => state
                .get(key)?
                .map(|value| json(&value))
                .transpose()?
                .map(Reply::from)
                .ok_or_else(|| {
                    let (table, key) = key::split(key);
                    Error::new(
                        Code::NotFound,
                        format!("table {table:?} has no key {:?}", String::from_utf8_lossy(key)),
                    )
                }),
        })
    }
}
