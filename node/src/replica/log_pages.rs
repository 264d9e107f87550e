//! What the feed and the archive ask of a primary's binlog.

use std::collections::BTreeMap;

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use xashard_client::wire::Reply;
use xashard_client::{Error, Json, Xid};

use super::log_reads::Read;
use crate::consensus::Consensus;
use crate::format::slots::SYSTEM_TABLE;
use crate::format::{self, Event, FoundBranches, Ledger, LogPage, Outcome, Record, Stamp};
use crate::store::binlog::History;
use crate::store::disk::Disk;
use crate::txn::Now;

/// A page ends here, unless its first event is larger.
pub const PAGE_BYTES: usize = 4 << 20;
/// The most that a page takes from memory, where the core's thread gathers it.
const CACHED_RECORDS: usize = 20_000;
/// A reader that lacks one branch will want those prepared about then too.
const NEIGHBOURS: u64 = 1_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum LogRequest {
    /// Answered by a [`LogPage`]. Without `from`, it starts before the shard's first write.
    Events { from: Option<u64>, bytes: usize },
    /// Whether the branch of event `prepare` was still prepared after event `at`. Answered by
    /// [`FoundBranches`].
    Branch { prepare: u64, at: u64, xid: Option<Xid> },
}

impl LogRequest {
    /// For a page that has no events, and tells which there are.
    pub const BOUNDS: Self = Self::Events { from: Some(u64::MAX), bytes: 0 };

    /// Also gives the first event that the reader needs, if that is kept.
    pub(super) fn plan(
        self,
        consensus: &Consensus,
        ledger: &Ledger,
        shard: &str,
        now: Now,
    ) -> (Read, Option<u64>) {
        let history = consensus.history().clone();
        let (from, most_bytes) = match self {
            Self::Events { from, bytes } => (from, bytes.clamp(1, PAGE_BYTES)),
            Self::Branch { prepare, at, xid } => {
                let logged = xid.and_then(|xid| ledger.branches.get(&xid));
                let logged = logged.filter(|it| it.event == prepare && it.forced.is_none());
                let (known, last) = (logged.map(|it| it.prepared.clone()), ledger.applied);
                let read = move |disk: &dyn Disk| match known {
                    Some(branch) => {
                        pack(&FoundBranches { prepared: vec![(prepare, branch)], is_lost: false })
                    }
                    None => pack(&find_branch(&history, disk, prepare, at.min(last), last)?),
                };
                return (Box::new(read), None);
            }
        };
        let mut page = LogPage {
            uid: ledger.lineage.uid().map(ToString::to_string).unwrap_or_default(),
            // Event 1 is the shard's birth, and is in no log.
            from: from.unwrap_or(ledger.extension.founded.max(1) + 1),
            first_retained: history.first_retained(),
            last: ledger.applied,
            is_vacant: ledger.tables.keys().all(|table| table == SYSTEM_TABLE)
                && ledger.branches.is_empty()
                && ledger.layout().runs().all(|(.., owner)| owner != shard),
            wall_us: now.wall_us,
            records: Vec::new(),
        };
        let is_kept = (page.first_retained..=page.last + 1).contains(&page.from);
        let (first_needed, mut bytes) = (is_kept.then_some(page.from), 0);
        let mut add = move |page: &mut LogPage, record: Record| {
            bytes += size_of::<Record>() + record.event.len();
            page.records.push(record);
            bytes < most_bytes
        };
        let cached = consensus.cached(page.from).filter(|_| is_kept);
        for record in cached.into_iter().flatten().take(CACHED_RECORDS) {
            if record.number > page.last || !add(&mut page, record) {
                break;
            }
        }
        let read = move |disk: &dyn Disk| {
            if is_kept && page.records.is_empty() && page.from <= page.last {
                history.read(disk, page.from, page.last, |record| Ok(add(&mut page, record)))?;
            }
            pack(&page)
        };
        (Box::new(read), first_needed)
    }
}

fn find_branch(
    history: &History,
    disk: &dyn Disk,
    prepare: u64,
    at: u64,
    last: u64,
) -> Result<FoundBranches> {
    let first = history.first_retained();
    if prepare < first {
        return find_restated(history, disk, prepare, at, last);
    }
    let (mut open, mut bytes) = (BTreeMap::new(), 0);
    history.read(disk, prepare.saturating_sub(NEIGHBOURS).max(first), at, |record| {
        match Event::decode_stamped(&record.event)? {
            (_, Event::Prepare(branch)) if record.number == prepare || bytes < PAGE_BYTES => {
                bytes += record.event.len();
                open.insert(record.number, branch);
            }
            (Some(Stamp { ended: Some(ended), .. }), _) => drop(open.remove(&ended.prepare)),
            _ => {}
        }
        Ok(true)
    })?;
    Ok(FoundBranches { prepared: open.into_iter().collect(), is_lost: false })
}

/// For a purged prepare, whose writes the stamp of its commit may repeat.
fn find_restated(
    history: &History,
    disk: &dyn Disk,
    prepare: u64,
    at: u64,
    last: u64,
) -> Result<FoundBranches> {
    let mut found = FoundBranches { prepared: Vec::new(), is_lost: true };
    history.read(disk, history.first_retained(), last, |record| {
        let (stamp, event) = Event::decode_stamped(&record.event)?;
        let Some(ended) = stamp.and_then(|it| it.ended).filter(|it| it.prepare == prepare) else {
            return Ok(true);
        };
        let is_needed = record.number > at && event.outcome() == Some(Outcome::Committed);
        found.prepared.extend(ended.restated.filter(|_| is_needed).map(|branch| (prepare, branch)));
        found.is_lost = is_needed && found.prepared.is_empty();
        Ok(false)
    })?;
    Ok(found)
}

/// Events are bytes, and the answers of routes are JSON.
fn pack(value: &impl Serialize) -> Result<Reply> {
    Ok(Json::of(&STANDARD_NO_PAD.encode(format::encode(value)))?.into())
}

/// Reads the answer to a [`LogRequest`].
pub fn unpack<T: DeserializeOwned>(answer: &Json) -> Result<T, Error> {
    let unpacked = || format::decode(&STANDARD_NO_PAD.decode(answer.as_str().trim_matches('"'))?);
    unpacked()
        .map_err(|cause| Error::unavailable(format!("a page of the log is unreadable: {cause:#}")))
}
