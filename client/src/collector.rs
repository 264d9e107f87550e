//! Drops the decisions that no participant can need any more.
//!
//! The home first logs that no gtrid as old as those of a page may commit. Every commit decision on
//! the page was made before that, and its branches were prepared earlier still. So a branch that is
//! missing from a list taken afterwards has ended for good.

use std::collections::{BTreeMap, BTreeSet};

use crate::transport::insist;
use crate::wire::{
    Admin, Answer, BranchList, DecisionPage, DropDecisions, ExpireDecisions, ExpiredDecision,
    Request,
};
use crate::{Error, Gtrid, Transport};

const DROPS_PER_REQUEST: usize = 10_000;

/// What a participant has prepared, or `None` if it did not say.
type Lists = BTreeMap<String, Option<Prepared>>;

struct Prepared {
    uid: String,
    gtrids: BTreeSet<Gtrid>,
}

/// Drops `shard`'s needless decisions on transactions begun over `retention_ms` ago, and returns
/// how many. It needs the admin token.
pub async fn collect(
    transport: &impl Transport,
    shard: &str,
    retention_ms: u64,
) -> Result<usize, Error> {
    collect_without(transport, shard, retention_ms, &[]).await
}

/// As [`collect`], but it keeps no decision for a participant of one of the `gone_uids`. If such a
/// shard ever returns, its branches are rolled back even where their transactions committed.
pub async fn collect_without(
    transport: &impl Transport,
    shard: &str,
    retention_ms: u64,
    gone_uids: &[String],
) -> Result<usize, Error> {
    let before_ms = transport.now_ms().saturating_sub(retention_ms);
    let mut after: Option<Gtrid> = None;
    let mut dropped: usize = 0;
    loop {
        let expire = Admin::ExpireDecisions(ExpireDecisions { before_ms, after });
        let page: DecisionPage = insist(transport, shard, Request::Admin(expire)).await?;
        let Some(last) = page.decisions.last() else { return Ok(dropped) };
        after = Some(last.gtrid.clone());
        let mut lists = Lists::new();
        let mut needless: Vec<Gtrid> = Vec::new();
        for mut decision in page.decisions {
            decision.participants.retain(|it| !gone_uids.iter().any(|uid| **uid == *it.gtid.uid));
            if !is_needed(transport, &mut lists, &decision).await {
                needless.push(decision.gtrid);
            }
        }
        for gtrids in needless.chunks(DROPS_PER_REQUEST) {
            let drop = Admin::DropDecisions(DropDecisions { gtrids: gtrids.to_vec() });
            insist::<Answer>(transport, shard, Request::Admin(drop)).await?;
        }
        dropped += needless.len();
    }
}

async fn is_needed(
    transport: &impl Transport,
    lists: &mut Lists,
    decision: &ExpiredDecision,
) -> bool {
    for participant in &decision.participants {
        if !lists.contains_key(&participant.shard) {
            lists.insert(
                participant.shard.clone(),
                prepared_on(transport, &participant.shard).await,
            );
        }
        // Another shard of the same name cannot speak for the one that prepared the branch.
        let has_ended = lists[&participant.shard].as_ref().is_some_and(|prepared| {
            *prepared.uid == *participant.gtid.uid && !prepared.gtrids.contains(&decision.gtrid)
        });
        if !has_ended {
            return true;
        }
    }
    false
}

async fn prepared_on(transport: &impl Transport, shard: &str) -> Option<Prepared> {
    let list: BranchList = insist(transport, shard, Request::Recover).await.ok()?;
    let gtrids = list.branches.iter().map(|branch| branch.xid.gtrid()).collect();
    Some(Prepared { uid: list.uid, gtrids })
}
