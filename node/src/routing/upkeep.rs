//! What a primary does unasked, so that a shard needs no operator to keep working.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{sleep, timeout};
use xashard_client::collector::collect;
use xashard_client::resolver::{Resolution, Resolved};
use xashard_client::wire::Role;
use xashard_client::{Code, Json, Xid};

use super::deadlocks::Searcher;
use super::sharded::spread_layout;
use super::shards::Shards;
use crate::metrics::Metrics;
use crate::replica::NodeRequest;

/// The replica names a blocker again each second, so one that is passed over is not lost.
const RESOLUTIONS_AT_ONCE: usize = 1024;
const COLLECTIONS_PER_RETENTION: u32 = 10;
/// A new primary counts the receipts' age from its own start, so a failover loses up to this much.
const AGEING_INTERVAL: Duration = Duration::from_secs(60);
const SLOTS_INTERVAL: Duration = Duration::from_secs(1);
/// A silent shard must not hold up the search for deadlocks among the others.
const WAITS_LIMIT: Duration = Duration::from_millis(500);

/// Each branch has a task of its own, so that a home that is down delays no other's branches.
pub async fn resolve_blockers(shards: Shards, metrics: Arc<Metrics>) {
    let under_way: Arc<Mutex<HashSet<Xid>>> = Arc::default();
    loop {
        let blocker = shards.own.handle.next_blocker().await;
        let mut xids = under_way.lock().expect("nothing panics under this lock");
        if xids.len() < RESOLUTIONS_AT_ONCE && xids.insert(blocker.branch.xid.clone()) {
            let (shards, metrics, under_way) = (shards.clone(), metrics.clone(), under_way.clone());
            tokio::spawn(async move {
                if let Some(resolution) = blocker.resolve(&shards).await {
                    metrics.count_resolution(resolution.outcome);
                    log(resolution);
                }
                under_way
                    .lock()
                    .expect("nothing panics under this lock")
                    .remove(&blocker.branch.xid);
            });
        }
    }
}

fn log(resolution: Resolution) {
    let (xid, reason) = (&resolution.xid, resolution.reason);
    let gtid = resolution.gtid.as_ref().map(tracing::field::display);
    match resolution.outcome {
        Resolved::Committed => tracing::info!(%xid, gtid, reason, "committed a blocking branch"),
        Resolved::RolledBack => tracing::info!(%xid, gtid, reason, "rolled back a blocking branch"),
        Resolved::InDoubt => tracing::warn!(%xid, gtid, reason, "a blocking branch is in doubt"),
    }
}

pub async fn drop_decisions(shards: Shards, retention: Duration) {
    loop {
        sleep((retention / COLLECTIONS_PER_RETENTION).max(Duration::from_secs(1))).await;
        if !shards.own.is_primary() {
            continue;
        }
        match collect(&shards, &shards.own.shard, retention.as_millis() as u64).await {
            Ok(dropped) => tracing::debug!(dropped, "dropped old decisions"),
            Err(error) => tracing::warn!(%error, "cannot drop old decisions now"),
        }
    }
}

pub async fn age_receipts(shards: Shards, retention: Duration) {
    let retention_ms = retention.as_millis() as u64;
    loop {
        sleep((retention / COLLECTIONS_PER_RETENTION).min(AGEING_INTERVAL)).await;
        // All but the primary refuse.
        shards.own.handle.call_as_node(NodeRequest::AgeReceipts { retention_ms }).await.ok();
    }
}

/// Drops the rows of slots that have left, and spreads the layout whenever the shards have changed.
pub async fn tend_slots(shards: Shards) {
    let (mut spread_for, mut failures) = (None, 0_u32);
    for round in 0_u32.. {
        sleep(SLOTS_INTERVAL).await;
        let state = shards.own.handle.routing_state().borrow().clone();
        if state.role != Role::Primary {
            spread_for = None;
            continue;
        }
        shards.own.handle.call_as_node(NodeRequest::DropMovedSlots).await.ok();
        let now = Some((state.directory, state.level, state.uid));
        if spread_for == now || !round.is_multiple_of(1 << failures.min(5)) {
            continue;
        }
        match spread_layout(&shards).await {
            Ok(()) => (spread_for, failures) = (now, 0),
            Err(error) => {
                failures += 1;
                if !state.layout.tables.is_empty() || error.code != Code::Unavailable {
                    tracing::warn!(%error, "a shard may not know the sharded tables");
                }
            }
        }
    }
}

pub async fn break_deadlocks(shards: Shards) {
    let (shards, own) = (&shards, &shards.own);
    let ask = |shard: String| async move {
        let asking = async {
            match shard == own.shard {
                true => Json::try_from(own.handle.call_as_node(NodeRequest::Waits).await?),
                false => shards.client(&shard)?.waits(&shard).await,
            }
        };
        timeout(WAITS_LIMIT, asking).await.ok()?.ok()?.to().ok()
    };
    let mut searcher = Searcher::default();
    loop {
        sleep(searcher.pause()).await;
        if !own.is_primary() {
            searcher = Searcher::default();
            continue;
        }
        for remedy in searcher.search(&own.shard, || shards.names(), ask).await {
            own.handle.call_as_node(NodeRequest::EndWait(remedy)).await.ok();
        }
    }
}
