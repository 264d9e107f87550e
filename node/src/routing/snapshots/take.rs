//! The rounds in which a snapshot is taken.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use futures::future::join_all;
use serde::de::DeserializeOwned;
use xashard_client::{Code, Error, Gtrid, Json};

use super::cut::{Dependencies, Reports};
use crate::feed::Cursor;
use crate::replica::Inquiry;
use crate::routing::Inquirer;
use crate::txn::{Links, Mark, SnapshotId, Step};

const ATTEMPTS: usize = 3;
/// Clocks are read in whole milliseconds, and all must have passed the instant.
const CLOCK_TICK: Duration = Duration::from_millis(1);

/// As text, the id and then the cursor.
pub struct Token {
    pub id: SnapshotId,
    /// Where the feed goes on behind the snapshot.
    pub cursor: Option<Cursor>,
}

impl fmt::Display for Token {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.id.fmt(formatter)?;
        self.cursor.iter().try_for_each(|cursor| cursor.fmt(formatter))
    }
}

/// A shard that is not reached drops the snapshot at its deadline.
pub fn release<'a>(
    shards: &impl Inquirer,
    at: impl IntoIterator<Item = &'a String>,
    id: SnapshotId,
) {
    for shard in at {
        shards.tell(shard.clone(), Inquiry::Snapshot(id, Step::Release));
    }
}

/// Takes a snapshot that can be read at the `wanted` shards for `ttl_ms`.
pub async fn take(
    shards: &impl Inquirer,
    wanted: &BTreeSet<String>,
    ttl_ms: u64,
) -> Result<Token, Error> {
    let (mut asked, mut failures) = (wanted.clone(), 0);
    loop {
        let attempt = Attempt { shards, id: SnapshotId(shards.new_secret().0), asked: &asked };
        let (id, result) = (attempt.id, attempt.run(wanted, ttl_ms).await);
        let is_taken = matches!(result, Ok(Attempted::Taken(_)));
        let unneeded = asked.iter().filter(|shard| !is_taken || !wanted.contains(*shard));
        release(shards, unneeded, id);
        match result {
            Ok(Attempted::Taken(cursor)) => return Ok(Token { id, cursor: Some(cursor) }),
            Ok(Attempted::AlsoNeeds(outsiders)) => asked.extend(outsiders),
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

enum Attempted {
    Taken(Cursor),
    AlsoNeeds(Vec<String>),
}

struct Attempt<'a, T> {
    shards: &'a T,
    id: SnapshotId,
    asked: &'a BTreeSet<String>,
}

impl<T: Inquirer> Attempt<'_, T> {
    async fn run(&self, wanted: &BTreeSet<String>, ttl_ms: u64) -> Result<Attempted, Error> {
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
            return Ok(Attempted::AlsoNeeds(outsiders.into_iter().map(str::to_owned).collect()));
        }
        dependencies.check_outcomes_are_known()?;
        let cut = dependencies.cut().ok_or_else(|| {
            Error::unavailable("an outcome was forced while the snapshot was taken: try again")
        })?;
        let fix = |shard: &str| {
            let committed = dependencies.committed(shard, &cut);
            Step::Fix { opened: opened[shard], event: cut[shard], committed, ttl_ms }
        };
        self.round::<()>(wanted, fix).await.map(|_| Attempted::Taken(dependencies.cursor(&cut)))
    }

    async fn round<R: DeserializeOwned>(
        &self,
        shards: &BTreeSet<String>,
        step: impl Fn(&str) -> Step,
    ) -> Result<BTreeMap<String, R>, Error> {
        let mut steps = Vec::new();
        for shard in shards {
            steps.push(self.shards.inquire(shard, Inquiry::Snapshot(self.id, step(shard))));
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
