//! Snapshots: one instant of several shards, read without locks.
//!
//! # How an instant is chosen
//!
//! A snapshot is a *cut*: for each shard, its events up to some event. It holds a transaction if it
//! holds the event that decided it. Only two kinds of event rest on another shard's, and the logs
//! name both: a decision rests on its participants' prepares, and a participant's commit on the
//! decision. A cut that holds whatever its events rest on therefore holds whole transactions, and
//! all that they read or overwrote. So writers carry nothing for snapshots, and coordinators of any
//! release are covered.
//!
//! The node that was asked goes through four rounds, each to all primaries at once:
//!
//! 1. **Open.** Each starts to record what events overwrite, and those that tie it to others.
//! 2. **Mark.** Each gives its last event, its clock, and its prepared branches. The cut will be at
//!    or after the marks. So it holds all that was acknowledged, and all that unrecorded events rest on.
//! 3. **Links.** Each gives its record, which by now covers all that the marks rest on. Homes also
//!    give their decisions on the marks' branches.
//! 4. **Fix.** The node moves the cut on until it is whole (`cut`). Each primary learns its event,
//!    and which of the branches that were then prepared to show as committed.
//!
//! Clocks only choose where the search starts, so that transactions which share no key are ordered
//! as they happened too. A cut is whole whatever they say.
//!
//! A snapshot of some shards leaves the others alone, unless the records name them.

mod cut;
mod take;

use std::collections::BTreeSet;

use futures::future::join_all;
use xashard_client::limits::{DEFAULT_SNAPSHOT_TTL_MS, WAIT_MS};
use xashard_client::wire::{
    Action, Answer, Consistency, FullOp, NewSnapshot, Op, OpResult, Page, Reply, Request, Snapshot,
};
use xashard_client::{Code, Coordinator, Error, Json};

use self::take::release;
pub use self::take::{Token, take};
use super::charging::{ChargingShards, gathering};
use super::shards::Shards;
use super::{Inquirer, Requester, Served};
use crate::replica::Inquiry;
use crate::txn::{At, SnapshotId, Step, no_such_key, validate};

pub struct Snapshots {
    shards: Shards,
    coordinator: Coordinator<ChargingShards>,
}

impl Snapshots {
    pub fn new(shards: Shards) -> Self {
        Self { coordinator: Coordinator::new(ChargingShards(shards.clone())), shards }
    }

    /// The reply is the JSON of a [`Snapshot`].
    pub async fn take(&self, asked: NewSnapshot, requester: &Requester) -> Result<Reply, Error> {
        let ttl_ms = asked.ttl_ms.unwrap_or(DEFAULT_SNAPSHOT_TTL_MS);
        if !(1..=WAIT_MS).contains(&ttl_ms) {
            return Err(Error::invalid(format!("`ttl_ms` is {ttl_ms}: give 1 to {WAIT_MS}")));
        }
        let wanted = match asked.shards {
            Some(named) => BTreeSet::from_iter(named),
            None => self.all_shards(requester)?,
        };
        if wanted.is_empty() {
            return Err(Error::invalid("`shards` is empty: name some, or leave it out for all"));
        }
        for shard in &wanted {
            requester.conditions.grant.iter().try_for_each(|grant| grant.check_shard(shard))?;
        }
        let mut token = take_of(&self.shards, &wanted, ttl_ms).await?;
        // The feed would take the others for new shards.
        token.cursor.take_if(|_| self.shards.names().iter().any(|shard| !wanted.contains(shard)));
        Json::of(&Snapshot::new(token.to_string(), wanted.into_iter().collect())).map(Reply::from)
    }

    pub async fn release(&self, id: SnapshotId, requester: &Requester) -> Result<Reply, Error> {
        let shards = self.all_shards(requester)?;
        let mut steps = Vec::new();
        for shard in &shards {
            steps.push(self.shards.inquire(shard, Inquiry::Snapshot(id, Step::Release)));
        }
        let released: Result<Vec<Json>, Error> = join_all(steps).await.into_iter().collect();
        released.map(|_| Answer::default().into())
    }

    /// A `Get`, a `Scan`, or a `Transact` that only reads.
    pub async fn read(&self, request: Request, at: At, requester: &Requester) -> Served {
        gathering(async {
            let shard = requester.other_shard.as_deref().unwrap_or(&self.shards.own.shard);
            let scans = &requester.conditions.scans;
            let (ops, single) = as_ops(request)?;
            validate::ops_of_all_shards(&ops, scans)?;
            validate::only_reads(&ops, &requester.conditions)?;
            let (id, to_release) = match at {
                At::Taken(id) => (id, BTreeSet::new()),
                At::Now => {
                    let wanted = shards_of(&ops, shard);
                    (take_of(&self.shards, &wanted, DEFAULT_SNAPSHOT_TTL_MS).await?.id, wanted)
                }
            };
            let ops = FullOp::join(ops, scans);
            let read = self.coordinator.read_at(&id.to_string(), shard, ops).await;
            release(&self.shards, &to_release, id);
            as_reply(read?, single)
        })
        .await
    }

    /// All that the requester may use.
    fn all_shards(&self, requester: &Requester) -> Result<BTreeSet<String>, Error> {
        let grant = requester.conditions.grant.as_ref();
        let is_allowed = |shard: &String| grant.is_none_or(|it| it.check_shard(shard).is_ok());
        Ok(self.shards.all_names()?.into_iter().filter(is_allowed).collect())
    }
}

pub(super) async fn take_of(
    shards: &Shards,
    wanted: &BTreeSet<String>,
    ttl_ms: u64,
) -> Result<Token, Error> {
    // Before any is asked, since a request could name a million.
    wanted.iter().try_for_each(|shard| shards.check_name(shard))?;
    // A home that has left the directory is not the caller's mistake.
    take(shards, wanted, ttl_ms).await.map_err(|error| match error.code {
        Code::NotFound => Error::new(
            Code::Protocol,
            format!(
                "{}. A branch names it as its home: find that with `xashard xa list`",
                error.message
            ),
        ),
        _ => error,
    })
}

fn shards_of(ops: &[Op], default: &str) -> BTreeSet<String> {
    let named = BTreeSet::from_iter(ops.iter().map(|op| op.shard.as_deref().unwrap_or(default)));
    named.into_iter().map(str::to_owned).collect()
}

/// Also gives the one op of a plain read.
pub(super) fn as_ops(request: Request) -> Result<(Vec<Op>, Option<Op>), Error> {
    let op = match request {
        Request::Transact(transact) => return Ok((transact.ops, None)),
        Request::Get { table, key, consistency: Consistency::Linearizable } => Op::get(table, key),
        Request::Scan { table, scan, consistency: Consistency::Linearizable } => {
            Op::new(table, Action::Scan(scan))
        }
        _ => return Err(Error::invalid("a stale read cannot be of a snapshot: leave one out")),
    };
    Ok((vec![op.clone()], Some(op)))
}

pub(super) fn as_reply(mut results: Vec<OpResult>, single: Option<Op>) -> Result<Reply, Error> {
    let Some(op) = single else {
        return Ok(Answer { results: Some(results), ..Answer::default() }.into());
    };
    let OpResult { value, rows, more, .. } = results.pop().unwrap_or_default();
    match op.action.key() {
        Some(key) => value.map(Reply::from).ok_or_else(|| no_such_key(&op.table, key)),
        None => Ok(Page { rows: rows.unwrap_or_default(), more: more == Some(true) }.into()),
    }
}
