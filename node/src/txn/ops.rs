//! What each op locks and does.

use anyhow::Result;
use bytes::Bytes;
use xashard_client::wire::{Action, Op, OpResult, Page, ScanExtras, Scans};
use xashard_client::{Code, Error, Json};

use super::Ownership;
use super::answer_size::result_bytes;
use super::json_equality::same_json;
use super::reads::{ROW_OVERHEAD_BYTES, RangeRead, Writes, json, sent_bytes};
use super::snapshots::View;
use crate::format::{Lock, Mode, key};
use crate::store::parts::SlotScan;

pub const RESULT_BYTES: usize = 64 << 20;

/// Work, counted in bytes read. Finding a row counts as two pages, since it may read them from disk.
pub type Effort = isize;
pub const LOOKUP_EFFORT: Effort = 8 << 10;
/// Comparing JSON takes far longer than copying it.
const CHECK_FACTOR: usize = 8;

pub fn is_exclusive(op: &Op) -> bool {
    op.writes() || matches!(op.action, Action::Get { for_update: true, .. })
}

fn lock(op: &Op, extras: Option<&ScanExtras>) -> Lock {
    match &op.action {
        Action::Scan(scan) => {
            Lock::range(RangeRead::new(&op.table, scan, extras).keys, Mode::Shared)
        }
        _ => Lock::key(key_of(op), if is_exclusive(op) { Mode::Exclusive } else { Mode::Shared }),
    }
}

pub fn key_of(op: &Op) -> Bytes {
    key::join(&op.table, op.action.key().unwrap_or_default())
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
    op.table.len() + text + ROW_OVERHEAD_BYTES
}

/// The ops of one request, as far as they have run. Their locks are held throughout, so it does
/// not matter what else happens between two of them.
pub struct OpsRun {
    ops: Vec<Op>,
    pub scans: Scans,
    results: Vec<OpResult>,
    sent_bytes: usize,
    /// Of the results that hold rows or values.
    pub memory_bytes: usize,
    /// The branch's writes that these replaced, if they may have to be put back.
    replaced: Option<Vec<(Bytes, Option<Option<Bytes>>)>>,
    /// For the next op, if that scans a sharded table.
    slot_scan: Option<Box<SlotScan>>,
}

impl OpsRun {
    pub fn new(ops: Vec<Op>, may_be_undone: bool) -> Self {
        let (results, replaced) = (Vec::new(), may_be_undone.then(Vec::new));
        Self {
            ops,
            scans: Scans::new(),
            results,
            sent_bytes: 0,
            memory_bytes: 0,
            replaced,
            slot_scan: None,
        }
    }

    pub fn ops(&self) -> &[Op] {
        &self.ops
    }

    /// One for each op.
    pub fn locks(&self) -> impl Iterator<Item = Lock> {
        self.ops.iter().enumerate().map(|(index, op)| lock(op, self.scans.get(&index)))
    }

    /// The most that the ops add to a branch.
    pub fn bytes(&self) -> usize {
        let bounds = self.scans.values().filter_map(|scan| scan.before.as_ref()).map(String::len);
        self.ops.iter().map(bytes).chain(bounds).sum()
    }

    /// `None` once all have run.
    pub fn next_op(&self) -> Option<&Op> {
        self.ops.get(self.results.len())
    }

    /// Runs the next op, or a part of it. The outer error is the disk's, the inner the op's.
    pub fn step(
        &mut self,
        view: View<'_>,
        ownership: Ownership<'_>,
        writes: &mut Writes,
    ) -> Result<Result<Effort, Error>> {
        let (index, mut read_bytes) = (self.results.len(), 0);
        let failed = |code: Code, message: String| {
            Ok(Err(Error::new(code, message).with(|body| body.op = Some(index))))
        };
        let op = &self.ops[index];
        let is_sharded = ownership.layout.is_sharded(&op.table);
        let mut slot_scan = self.slot_scan.take();
        if is_sharded && let Action::Scan(scan) = &op.action {
            let range = RangeRead::new(&op.table, scan, self.scans.get(&index));
            let slots = slot_scan.get_or_insert_with(|| {
                let pending = view.pending_keys(&range.keys, range.direction);
                Box::new(SlotScan::new(ownership.slots_of_scan(op)).expecting(pending))
            });
            if let Some(bytes) = slots.look_up_next(view.state, &range.keys, range.direction)? {
                self.slot_scan = slot_scan;
                return Ok(Ok(LOOKUP_EFFORT + bytes as Effort));
            }
        } else if !is_sharded && view.state.ledger.layout().is_sharded(&op.table) {
            // The snapshot is older than the table, whose rows may have come by a move.
            slot_scan = Some(Box::default());
        }
        let view = view.of_slots(slot_scan.as_deref());
        let (result, write) = match run(op, self.scans.get(&index), view, writes, &mut read_bytes)?
        {
            Ok(ran) => ran,
            Err(cause) => {
                let (table, key) = (&op.table, op.action.key().unwrap_or_default());
                let what = format!("op {index}: key {key:?} of table {table:?} {cause}");
                return failed(Code::Integrity, what + ", so the branch is rolled back");
            }
        };
        if let Some(value) = write {
            let key = key_of(op);
            match &mut self.replaced {
                Some(replaced) => replaced.push((key.clone(), writes.replace(key, Some(value)))),
                None => drop(writes.replace(key, Some(value))),
            }
        }
        let rows = result.rows.iter().flatten();
        self.sent_bytes +=
            rows.map(|row| sent_bytes(&row.key, row.value.as_str().len())).sum::<usize>()
                + result.value.as_ref().map_or(0, |value| value.as_str().len());
        if self.sent_bytes > RESULT_BYTES {
            let what = format!("the results pass the limit of {RESULT_BYTES} bytes");
            return failed(Code::RolledBack, what + ": read less in one request");
        }
        let memory_bytes = if op.writes() { 0 } else { result_bytes(&result) };
        self.memory_bytes += memory_bytes;
        self.results.push(result);
        let passed_bytes = writes.take_passed_bytes() + view.merged_bytes();
        Ok(Ok(LOOKUP_EFFORT + (read_bytes + memory_bytes + passed_bytes) as Effort))
    }

    pub fn undo(self, writes: &mut Writes) {
        for (key, write) in self.replaced.into_iter().flatten().rev() {
            writes.replace(key, write);
        }
    }

    pub fn into_results(self) -> Vec<OpResult> {
        self.results
    }
}

/// An op's result, and its write if it makes one; or why it fails.
type Ran = Result<(OpResult, Option<Option<Bytes>>), String>;

fn run(
    op: &Op,
    extras: Option<&ScanExtras>,
    view: View<'_>,
    writes: &mut Writes,
    read_bytes: &mut usize,
) -> Result<Ran> {
    let stored = |value: &Json| Some(Some(Bytes::copy_from_slice(value.as_str().as_bytes())));
    let empty = OpResult::default();
    let current = match &op.action {
        Action::Put { .. } | Action::Scan(_) => None,
        _ => writes.get(&key_of(op), view)?,
    };
    *read_bytes = current.as_ref().map_or(0, Bytes::len);
    let found = Some(current.is_some());
    Ok(match (&op.action, current) {
        (Action::Get { .. }, value) => {
            let value = value.map(|value| json(&value)).transpose()?;
            Ok((OpResult { found, value, ..empty }, None))
        }
        (Action::Scan(scan), _) => {
            let Page { rows, more } = writes.page(RangeRead::new(&op.table, scan, extras), view)?;
            Ok((OpResult { rows: Some(rows), more: Some(more), ..empty }, None))
        }
        (Action::Check { equals: None, .. }, None) => Ok((empty, None)),
        (Action::Check { equals: None, .. }, Some(_)) => Err("exists".into()),
        (Action::Check { .. }, None) => Err("does not exist".into()),
        (Action::Check { equals: Some(expected), .. }, Some(value)) => {
            *read_bytes = CHECK_FACTOR * (value.len() + expected.as_str().len());
            let is_same = same_json(str::from_utf8(&value)?, expected.as_str());
            if is_same { Ok((empty, None)) } else { Err("has another value".into()) }
        }
        (Action::Insert { .. }, Some(_)) => Err("already exists".into()),
        (Action::Put { value, .. } | Action::Insert { value, .. }, _) => Ok((empty, stored(value))),
        (Action::Delete { .. }, _) => Ok((OpResult { found, ..empty }, Some(None))),
        (Action::Add { by, min, max, .. }, value) => {
            add(value.as_deref(), *by, *min, *max).map(Json::from).map(|sum| {
                let write = stored(&sum);
                (OpResult { value: Some(sum), ..empty }, write)
            })
        }
    })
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
