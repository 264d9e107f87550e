//! The rounds in which a snapshot is taken.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::future::join_all;
use serde::de::DeserializeOwned;
use xashard_client::{Code, Error, Gtrid, Json, Transport};

use super::cut::{Dependencies, Reports};
use crate::txn::{Links, Mark, SnapshotId, Step};

const ATTEMPTS: usize = 3;
/// Clocks are read in whole milliseconds, and all must have passed the instant.
const CLOCK_TICK: Duration = Duration::from_millis(1);

/// A transport that also carries the steps of a snapshot to a shard's primary.
pub trait Stepper: Transport {
    /// A repeated step does no harm, though it may be refused.
    fn step(
        &self,
        shard: &str,
        id: SnapshotId,
        step: Step,
    ) -> impl Future<Output = Result<Json, Error>> + Send;

    /// It returns at once. A shard that it does not reach drops the snapshot at its deadline.
    fn release(&self, shards: Vec<String>, id: SnapshotId);
}

/// Takes a snapshot that can be read at the `wanted` shards for `ttl_ms`.
pub async fn take(
    shards: &impl Stepper,
    wanted: &BTreeSet<String>,
    ttl_ms: u64,
) -> Result<SnapshotId, Error> {
    let (mut asked, mut failures) = (wanted.clone(), 0);
    loop {
        let attempt = Attempt { shards, id: SnapshotId(shards.new_secret().0), asked: &asked };
        let (id, result) = (attempt.id, attempt.run(wanted, ttl_ms).await);
        let is_taken = result.as_ref().is_ok_and(BTreeSet::is_empty);
        let unneeded = asked.iter().filter(|shard| !is_taken || !wanted.contains(*shard));
        shards.release(unneeded.cloned().collect(), id);
        match result {
            Ok(_) if is_taken => return Ok(id),
            Ok(outsiders) => asked.extend(outsiders),
            Err(error) if error.code != Code::Unavailable => return Err(error),
            Err(error) => {
                failures += 1;
                if failures == ATTEMPTS || error.past_limit {
                    return Err(error.with(|error| error.safe_to_retry = true));
                }
            }
        }
    }
}

struct Attempt<'a, T> {
    shards: &'a T,
    id: SnapshotId,
    asked: &'a BTreeSet<String>,
}

impl<T: Stepper> Attempt<'_, T> {
    /// Gives the further shards that must be asked too. If there are none, the snapshot is taken.
    async fn run(&self, wanted: &BTreeSet<String>, ttl_ms: u64) -> Result<BTreeSet<String>, Error> {
        let opened: BTreeMap<String, u64> = self.round(self.asked, |_| Step::Open).await?;
        let marks: BTreeMap<String, Mark> =
            self.round(self.asked, |shard| Step::Mark { opened: opened[shard] }).await?;

        let before_ms = marks.values().map(|mark| mark.wall_ms + 1).max().unwrap_or_default();
        let mut by_home: BTreeMap<&str, Vec<Gtrid>> = BTreeMap::new();
        for branch in marks.values().flat_map(|mark| &mark.prepared) {
            by_home.entry(&branch.home.shard).or_default().push(branch.xid.gtrid());
        }
        self.shards.sleep(CLOCK_TICK).await;
        let ask = |shard: &str| {
            let gtrids = by_home.get(shard).cloned().unwrap_or_default();
            Step::Links { opened: opened[shard], before_ms, gtrids }
        };
        let links: BTreeMap<String, Links> = self.round(self.asked, ask).await?;

        let reports = marks.into_iter().zip(links.into_values());
        let reports =
            Reports::from_iter(reports.map(|((shard, mark), links)| (shard, (mark, links))));
        let dependencies = Dependencies::new(&reports);
        let outsiders = dependencies.outsiders();
        if !outsiders.is_empty() {
            return Ok(outsiders.into_iter().map(str::to_owned).collect());
        }
        dependencies.check_outcomes_are_known()?;
        let cut = dependencies.cut().ok_or_else(|| {
            Error::unavailable("an outcome was forced while the snapshot was taken: try again")
        })?;
        let fix = |shard: &str| {
            let committed = dependencies.committed(shard, &cut);
            Step::Fix { opened: opened[shard], event: cut[shard], committed, ttl_ms }
        };
        self.round::<()>(wanted, fix).await.map(|_| BTreeSet::new())
    }

    async fn round<R: DeserializeOwned>(
        &self,
        shards: &BTreeSet<String>,
        step: impl Fn(&str) -> Step,
    ) -> Result<BTreeMap<String, R>, Error> {
        let mut steps = Vec::new();
        for shard in shards {
            steps.push(self.shards.step(shard, self.id, step(shard)));
        }
        let read = |(shard, answer): (&String, Result<Json, Error>)| match answer {
            Ok(json) => Ok((shard.clone(), json.to()?)),
            Err(error) => Err(error.with(|error| {
                error.message = format!("the snapshot needs shard {shard}: {}", error.message)
            })),
        };
        shards.iter().zip(join_all(steps).await).map(read).collect()
    }
}
