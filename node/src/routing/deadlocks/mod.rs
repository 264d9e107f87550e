//! Finds deadlocks across shards. Each shard's lock table finds those within it at once.
//!
//! While a branch with an XID has waited long on a shard, its primary keeps asking all shards who
//! waits for whom. A transaction frees no lock while one of its branches waits, which joins the
//! answers into one graph. All primaries choose the same victim for a cycle, its youngest
//! transaction, and each ends only the waits on its own shard. So there is one victim, and no leader.
//!
//! The answers are of different moments, so they can show a cycle that never was. Before it ends a
//! wait, a primary therefore asks again, and keeps only what both rounds show. A wait or a hold that
//! has ended never comes back under the same numbers, so all of that held at once, between the rounds.
//!
//! Where many transactions take two hot keys in opposite orders, the next waiter closes a new cycle
//! as soon as a victim is gone. So searches follow each other quickly after a find, and a cycle's
//! survivors go to the head of their queues before its victim is ended.
//!
//! A shard that is silent, or of a release without this, is left out. A deadlock through it ends at
//! a wait limit.

mod graph;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::Duration;

use futures::future::join_all;

use self::graph::{Reports, WaitGraph};
use crate::txn::{Remedy, Wait, Waits};

const USUAL_PAUSE: Duration = Duration::from_millis(250);
const SHORT_PAUSE: Duration = Duration::from_millis(10);
/// So many searches after a find have the short pause.
const QUICK_SEARCHES: u8 = 30;

/// One primary's searches, each after a [`pause`](Self::pause).
#[derive(Default)]
pub struct Searcher {
    /// What the last search found for this shard.
    found_before: Vec<Remedy>,
    quick_searches_left: u8,
}

impl Searcher {
    pub fn pause(&self) -> Duration {
        if self.quick_searches_left > 0 { SHORT_PAUSE } else { USUAL_PAUSE }
    }

    /// `ask` gives a shard's waits, or soon `None`. The remedies are for the shard `own`.
    pub async fn search<F: Future<Output = Option<Waits>>>(
        &mut self,
        own: &str,
        shards: impl FnOnce() -> Vec<String>,
        ask: impl Fn(String) -> F,
    ) -> Vec<Remedy> {
        let mut found = find(own, shards, ask).await;
        self.quick_searches_left = if found.is_empty() {
            self.quick_searches_left.saturating_sub(1)
        } else {
            QUICK_SEARCHES
        };
        found.retain(|(shard, _)| shard == own);
        let found = Vec::from_iter(found.into_iter().map(|(_, remedy)| remedy));
        let before = BTreeSet::from_iter(mem::replace(&mut self.found_before, found));
        // A victim waits for one more search, in which other shards let the survivors jump.
        let is_due = |remedy: &&Remedy| !remedy.rolls_back || before.contains(remedy);
        self.found_before.iter().filter(is_due).copied().collect()
    }
}

/// The remedies of all shards.
async fn find<F: Future<Output = Option<Waits>>>(
    own: &str,
    shards: impl FnOnce() -> Vec<String>,
    ask: impl Fn(String) -> F,
) -> Vec<(String, Remedy)> {
    let Some(here) = ask(own.into()).await.filter(|here| !here.waits.is_empty()) else {
        return Vec::new();
    };
    let mut first = survey(shards().into_iter().filter(|shard| shard != own).collect(), &ask).await;
    first.insert(own.into(), here);
    if remedies(&first).is_empty() {
        return Vec::new();
    }
    let mut second = survey(first.keys().cloned().collect(), &ask).await;
    second.retain(|shard, waits| first[shard].term == waits.term);
    second
        .iter_mut()
        .for_each(|(shard, waits)| keep_lasting(&mut waits.waits, &first[shard].waits));
    remedies(&second)
}

async fn survey<F: Future<Output = Option<Waits>>>(
    shards: Vec<String>,
    ask: &impl Fn(String) -> F,
) -> Reports {
    let answers = join_all(Vec::from_iter(shards.iter().cloned().map(ask))).await;
    let mut reports = Reports::new();
    for (shard, waits) in shards.into_iter().zip(answers) {
        reports.extend(waits.filter(|it| !it.waits.is_empty()).map(|waits| (shard, waits)));
    }
    reports
}

fn keep_lasting(later: &mut Vec<Wait>, earlier: &[Wait]) {
    let earlier = BTreeMap::from_iter(earlier.iter().map(|wait| (wait.turn, wait)));
    later.retain_mut(|wait| {
        let Some(before) = earlier.get(&wait.turn) else { return false };
        wait.holders.retain(|holder| before.holders.binary_search(holder).is_ok());
        true
    });
}

fn remedies(reports: &Reports) -> Vec<(String, Remedy)> {
    let all = WaitGraph::new(reports).remedies().into_iter();
    all.map(|(shard, remedy)| (shard.into(), remedy)).collect()
}
