//! A transaction whose ops are all known at the start.
//!
//! It visits its shards in the order of their names, one round trip each, so two such transactions
//! never deadlock. All but the last prepare at once, and the last is the home.
//!
//! A prepared branch holds its keys for two rounds of replication, and the home's for none. So a
//! transaction with a hot key first tries with that key's shard last. Out of order it could
//! deadlock, so it waits only briefly for locks, and then lets go of all and tries again.

use super::attempt::Attempt;
use super::shares::{Share, divide};
use crate::limits::{DEFAULT_LOCK_WAIT_MS, DEFAULT_TIMEOUT_MS, WAIT_MS};
use crate::wire::{Answer, FullTransact, FullWork, OpResult, Outcome, Request, Then};
use crate::{Error, Transport};

/// Well below the wait at which the shards begin to look for a deadlock.
const OUT_OF_ORDER_WAIT_MS: u64 = 50;

/// How long to try out of order before queueing in order: half of the wait for locks. Sooner, those
/// who queue would hold the key so long that all later tries failed too. A short wait is not divided.
pub(super) fn time_out_of_order(transact: &FullTransact) -> Option<u64> {
    let half_ms = transact.lock_wait_ms.unwrap_or(DEFAULT_LOCK_WAIT_MS) / 2;
    (10 * OUT_OF_ORDER_WAIT_MS..WAIT_MS / 2).contains(&half_ms).then_some(half_ms)
}

/// With a `hot_shard`, that is the home.
pub(super) async fn run<T: Transport>(
    attempt: &mut Attempt<T>,
    default_shard: &str,
    FullTransact { ops, lock_wait_ms }: FullTransact,
    hot_shard: Option<&str>,
) -> Result<Answer, Error> {
    let mut results = vec![OpResult::default(); ops.len()];
    let mut shares = divide(ops, default_shard);
    let last = hot_shard.and_then(|shard| shares.remove_entry(shard)).or_else(|| shares.pop_last());
    let (last_shard, last) = last.unwrap_or((default_shard.into(), Share::default()));
    if shares.is_empty() {
        let (transact, scans) = FullTransact { ops: last.ops, lock_wait_ms }.split();
        let (transport, request) = (&attempt.ending.transport, Request::Transact(transact));
        return transport.call_with(&last_shard, request, scans.into()).await?.try_into();
    }

    attempt.allow_for_waits(lock_wait_ms.unwrap_or(0).min(WAIT_MS) * (shares.len() as u64 + 1));
    let home = attempt.home(&last_shard).await?;
    // Given, so that no default cuts the wait short, and so that the home expects keep-alives.
    let timeout_ms =
        Some(lock_wait_ms.unwrap_or(0).saturating_add(DEFAULT_TIMEOUT_MS).min(WAIT_MS));
    let lock_wait_ms = hot_shard.map(|_| OUT_OF_ORDER_WAIT_MS).or(lock_wait_ms);
    let work = |ops| FullWork { ops, timeout_ms, lock_wait_ms, ..FullWork::default() };
    for (shard, Share { places, ops }) in shares {
        let (then, home) = (Some(Then::Prepare), Some(home.clone()));
        let prepared = attempt.work(&shard, FullWork { then, home, hold_reads: true, ..work(ops) });
        places.scatter(&mut prepared.await.map_err(|error| places.relocate(error))?, &mut results);
    }

    let decided = attempt.decide(&home, work(last.ops)).await;
    let gtrid = attempt.ending.gtrid.clone();
    let Some(mut answer) = decided.map_err(|error| last.places.relocate(error))? else {
        let message = format!(
            "transaction {gtrid} committed, but its results were lost: do not run it again"
        );
        return Err(attempt
            .unknown(&home, message)
            .with(|error| error.last_outcome = Some(Outcome::Committed)));
    };
    last.places.scatter(&mut answer, &mut results);
    Ok(Answer { results: Some(results), gtrid: Some(gtrid), ..answer })
}
