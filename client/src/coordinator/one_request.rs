//! A transaction whose ops are all known at the start.
//!
//! It visits its shards in the order of their names, one round trip each, so two such transactions
//! never deadlock. All but the last prepare at once, and the last is the home.

use std::collections::BTreeMap;

use super::attempt::Attempt;
use crate::limits::{DEFAULT_TIMEOUT_MS, WAIT_MS};
use crate::wire::{Answer, Op, OpResult, Outcome, Request, Then, Transact, Work};
use crate::{Error, Transport};

/// One shard's ops, and the place of each in the request.
#[derive(Default)]
struct Share {
    places: Vec<usize>,
    ops: Vec<Op>,
}

pub(super) async fn run<T: Transport>(
    attempt: &mut Attempt<T>,
    default_shard: &str,
    Transact { ops, lock_wait_ms }: Transact,
) -> Result<Answer, Error> {
    let mut results = vec![OpResult::default(); ops.len()];
    let mut shares = divide(ops, default_shard);
    let (last_shard, last) = shares.pop_last().unwrap_or((default_shard.into(), Share::default()));
    if shares.is_empty() {
        let request = Request::Transact(Transact { ops: last.ops, lock_wait_ms });
        return attempt.ending.transport.call(&last_shard, request).await?.try_into();
    }

    attempt.allow_for_waits(lock_wait_ms.unwrap_or(0).min(WAIT_MS) * (shares.len() as u64 + 1));
    let home = attempt.home(&last_shard).await?;
    // Given, so that no default cuts the wait short, and so that the home expects keep-alives.
    let timeout_ms =
        Some(lock_wait_ms.unwrap_or(0).saturating_add(DEFAULT_TIMEOUT_MS).min(WAIT_MS));
    for (shard, Share { places, ops }) in shares {
        let (then, home) = (Some(Then::Prepare), Some(home.clone()));
        let work =
            Work { ops, then, home, hold_reads: true, timeout_ms, lock_wait_ms, ..Work::default() };
        let answer = attempt.work(&shard, work).await.map_err(|error| relocate(error, &places))?;
        scatter(answer.results, &places, &mut results);
    }

    let work = Work { ops: last.ops, timeout_ms, lock_wait_ms, ..Work::default() };
    let decided =
        attempt.decide(&home, work).await.map_err(|error| relocate(error, &last.places))?;
    let gtrid = attempt.ending.gtrid.clone();
    let Some(answer) = decided else {
        let message = format!(
            "transaction {gtrid} committed, but its results were lost: do not run it again"
        );
        return Err(attempt
            .unknown(&home, message)
            .with(|error| error.last_outcome = Some(Outcome::Committed)));
    };
    scatter(answer.results, &last.places, &mut results);
    Ok(Answer { results: Some(results), gtrid: Some(gtrid), ..answer })
}

fn divide(ops: Vec<Op>, default_shard: &str) -> BTreeMap<String, Share> {
    let mut shares: BTreeMap<String, Share> = BTreeMap::new();
    for (place, mut op) in ops.into_iter().enumerate() {
        let share =
            shares.entry(op.shard.take().unwrap_or_else(|| default_shard.into())).or_default();
        share.places.push(place);
        share.ops.push(op);
    }
    shares
}

fn scatter(shard_results: Option<Vec<OpResult>>, places: &[usize], results: &mut [OpResult]) {
    for (&place, result) in places.iter().zip(shard_results.unwrap_or_default()) {
        results[place] = result;
    }
}

/// A shard counts only its own ops, in `op` and at the start of the message.
fn relocate(mut error: Error, places: &[usize]) -> Error {
    let Some(op) = error.op else { return error };
    error.op = places.get(op).copied();
    if let Some((place, rest)) = error.op.zip(error.message.strip_prefix(&format!("op {op}:"))) {
        error.message = format!("op {place}:{rest}");
    }
    error
}
