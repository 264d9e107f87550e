//! Gives each op on a sharded table its shard, and puts the pages of its scans together again.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use xashard_client::limits::{DEFAULT_SCAN_ROWS, OPS, SCAN_ROWS};
use xashard_client::wire::{Action, FullOp, OpResult, Row};
use xashard_client::{Code, Error, Transaction, Transport};

use super::layouts::{self, check_version};
use crate::format::slots::Layout;
use crate::txn::{PAGE_BYTES, slot_of_op};

/// Of a request whose slots keep moving away.
const ATTEMPTS: u32 = 20;
const PAUSE: Duration = Duration::from_millis(2);

/// The one shard that the op is for. `None` for a scan of all shards.
pub fn shard_of<'a>(full: &'a FullOp, layout: &'a Layout, default: &'a str) -> Option<&'a str> {
    match &full.op.shard {
        Some(named) => Some(named),
        None if layout.is_sharded(&full.op.table) => layout.owner(slot_of_op(&full.op)?),
        None => Some(default),
    }
}

/// What each op that was sent stands for.
#[derive(Clone)]
pub struct Placement {
    /// The index of the request's op, or `None` for the check of the layout, with the shard.
    sent: Vec<(Option<usize>, String)>,
    /// For each of the request's ops: if it scans all shards, its limit and whether it goes backwards.
    scans: Vec<Option<(usize, bool)>>,
    /// For each of the request's ops, whether its shard was chosen for it.
    is_routed: Vec<bool>,
}

impl Placement {
    /// Also gives the ops to send, which all name their shards.
    pub fn new(
        ops: &[FullOp],
        layout: &Layout,
        default: &str,
    ) -> Result<(Self, Vec<FullOp>), Error> {
        let owners = BTreeSet::from_iter(layout.runs().map(|(.., owner)| owner));
        let (mut placed, mut scans) = (Vec::new(), Vec::new());
        for (index, full) in ops.iter().enumerate() {
            let shard = shard_of(full, layout, default);
            scans.push(match &full.op.action {
                Action::Scan(scan) if shard.is_none() => Some((
                    scan.limit.unwrap_or(DEFAULT_SCAN_ROWS).min(SCAN_ROWS),
                    full.scan.reverse,
                )),
                _ => None,
            });
            let all = owners.iter().copied().filter(|_| shard.is_none());
            placed.extend(
                shard.into_iter().chain(all).map(|shard| (Some(index), shard, full.clone())),
            );
            if placed.len() > OPS && shard.is_none() {
                return Err(Error::too_large(format!(
                    "the request has over {OPS} ops, with its scans counted once for each shard: split it"
                )));
            }
        }
        // The owners that a scan visits are all of them only while the layout stays.
        if let Some(first) = owners.first().filter(|_| scans.iter().any(Option::is_some)) {
            placed.insert(0, (None, first, check_version(layout.version).into()));
        }
        let is_routed = ops.iter().map(|full| full.op.shard.is_none()).collect();
        let sent = placed.iter().map(|(index, shard, _)| (*index, shard.to_string())).collect();
        let named = |(_, shard, full): (_, &str, FullOp)| FullOp::new(full.op.on(shard), full.scan);
        Ok((Self { sent, scans, is_routed }, placed.into_iter().map(named).collect()))
    }

    pub fn shards(&self) -> BTreeSet<&str> {
        self.sent.iter().map(|(_, shard)| &**shard).collect()
    }

    /// Whether the results are of other ops than the request's.
    pub fn scans_all_shards(&self) -> bool {
        self.sent.len() != self.scans.len()
    }

    /// Turns the results of the ops that were sent into those of the request's.
    pub fn gather(&self, results: Vec<OpResult>) -> Vec<OpResult> {
        if !self.scans_all_shards() {
            return results;
        }
        let mut by_op = vec![Vec::new(); self.scans.len()];
        for ((index, _), result) in self.sent.iter().zip(results) {
            if let Some(index) = index {
                by_op[*index].push(result);
            }
        }
        let join = |(mut results, scan): (Vec<OpResult>, &Option<(usize, bool)>)| match scan {
            Some((limit, reverse)) => join_pages(results, *limit, *reverse),
            None => results.pop().unwrap_or_default(),
        };
        by_op.into_iter().zip(&self.scans).map(join).collect()
    }

    /// The shard that refused an op because the route was outdated.
    pub fn refuser(&self, error: &Error) -> Option<String> {
        let (index, shard) = self.sent.get(error.op.filter(|_| error.owner().is_some())?)?;
        index.is_none_or(|index| self.is_routed[index]).then(|| shard.clone())
    }

    /// Has the error name the request's op.
    pub fn relocate(&self, error: Error) -> Error {
        renumber(error, |sent| self.sent.get(sent)?.0)
    }
}

fn renumber(mut error: Error, place: impl Fn(usize) -> Option<usize>) -> Error {
    let Some(old) = error.op else { return error };
    error.op = place(old);
    if let Some((new, rest)) = error.op.zip(error.message.strip_prefix(&format!("op {old}:"))) {
        error.message = format!("op {new}:{rest}");
    }
    error
}

/// A shard that has more rows may have some just after its page, so no later row is given.
fn join_pages(pages: Vec<OpResult>, limit: usize, reverse: bool) -> OpResult {
    let order = |a: &String, b: &String| if reverse { b.cmp(a) } else { a.cmp(b) };
    let cut_short = pages.iter().filter(|page| page.more == Some(true));
    let last = cut_short
        .filter_map(|page| Some(&page.rows.as_ref()?.last()?.key))
        .min_by(|a, b| order(a, b))
        .cloned();
    let mut rows = Vec::from_iter(pages.into_iter().flat_map(|page| page.rows.unwrap_or_default()));
    rows.sort_by(|a, b| order(&a.key, &b.key));
    let mut bytes = 0;
    let fits = |row: &&Row| {
        bytes += row.key.len() + row.value.as_str().len();
        bytes <= PAGE_BYTES && last.as_ref().is_none_or(|last| order(&row.key, last).is_le())
    };
    let count = rows.iter().take(limit).take_while(fits).count();
    let more = last.is_some() || count < rows.len();
    rows.truncate(count);
    OpResult { rows: Some(rows), more: Some(more), ..OpResult::default() }
}

/// The layout that a request is routed by, which it renews when a shard knows better.
pub struct Routes {
    pub layout: Arc<Layout>,
    attempts: u32,
}

impl Routes {
    pub fn new(layout: Arc<Layout>) -> Self {
        Self { layout, attempts: 0 }
    }

    /// After `refuser` has refused an op. `snapshot` is the one that the request reads at.
    pub async fn renew(
        &mut self,
        shards: &impl Transport,
        refuser: &str,
        snapshot: Option<&str>,
    ) -> Result<(), Error> {
        self.attempts += 1;
        if self.attempts >= ATTEMPTS {
            return Err(Error::unavailable(format!(
                "shard {refuser} and the others keep disagreeing on who owns the key: try again, and see `xashard slots`"
            )));
        }
        if self.attempts > 1 {
            shards.sleep(PAUSE * self.attempts).await;
        }
        let read = layouts::read(shards, refuser, snapshot).await;
        self.layout = read
            .map_err(|error| error.with(|it| it.safe_to_retry = it.code == Code::Unavailable))?
            .into();
        Ok(())
    }

    /// Runs `ops` in an open transaction. Those that a shard refuses go on to their owners, and the
    /// others stay done. After an error the transaction must be rolled back.
    pub async fn run_in<T: Transport>(
        &mut self,
        transaction: &mut Transaction<T>,
        shards: &T,
        default: &str,
        ops: Vec<FullOp>,
    ) -> Result<Vec<OpResult>, Error> {
        let mut results = vec![OpResult::default(); ops.len()];
        let mut left = Vec::from_iter(ops.into_iter().enumerate());
        while !left.is_empty() {
            let layout = self.layout.clone();
            // A scan of all shards comes first in this order, and takes all ops with it.
            let next = left
                .iter()
                .map(|(_, full)| shard_of(full, &layout, default))
                .min()
                .flatten()
                .map(str::to_owned);
            let is_due = |(_, full): &(usize, FullOp)| {
                next.is_none() || shard_of(full, &layout, default) == next.as_deref()
            };
            let (places, due): (Vec<usize>, Vec<FullOp>) =
                left.iter().filter(|it| is_due(it)).cloned().unzip();
            let (placement, mut sent) = Placement::new(&due, &layout, default)?;
            // Once the check has passed no slot moves, so no shard refuses after another has run its ops.
            let rest = sent.split_off(if next.is_none() { 1 } else { sent.len() });
            let (first_ops, ran) = (sent.len(), transaction.run_all(default, sent).await);
            if let Some(refuser) = ran.as_ref().err().and_then(|error| placement.refuser(error)) {
                self.renew(shards, &refuser, None).await?;
                continue;
            }
            let name = |error: Error, skipped: usize| {
                renumber(error, |sent| Some(places[placement.sent.get(sent + skipped)?.0?]))
            };
            let mut all = ran.map_err(|error| name(error, 0))?;
            all.extend(
                transaction.run_all(default, rest).await.map_err(|error| name(error, first_ops))?,
            );
            places
                .iter()
                .zip(placement.gather(all))
                .for_each(|(place, result)| results[*place] = result);
            left.retain(|it| !is_due(it));
        }
        Ok(results)
    }
}
