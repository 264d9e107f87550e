//! Forms one shard, and replaces the replicas that it loses.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::time::sleep;
use xashard_client::wire::{Admin, Directory, Request, Role};
use xashard_client::{Access, Endpoint, Error};

use super::seeds::Seed;
use crate::cli::formation::Survey;
use crate::cli::output::note;

const BUSY_PAUSE: Duration = Duration::from_millis(50);
const IDLE_PAUSE: Duration = Duration::from_millis(500);
/// Elections and restarts end by themselves sooner, and need no word.
const REPORT_AFTER: Duration = Duration::from_secs(10);

pub struct ShardKeeper<'a> {
    pub shard: &'a str,
    directory: &'a Directory,
    replicas: Vec<Endpoint>,
    first_level: Option<u32>,
}

impl<'a> ShardKeeper<'a> {
    pub fn new(
        shard: &'a str,
        directory: &'a Directory,
        first_level: Option<u32>,
    ) -> Result<Self, Error> {
        let replicas =
            directory.shards[shard].iter().map(|url| Endpoint::new(url, &Access::default()));
        Ok(Self { shard, directory, replicas: replicas.collect::<Result<_, _>>()?, first_level })
    }

    pub async fn restore(&self, seed: Seed) -> Result<()> {
        loop {
            let survey = Survey::take(&self.replicas).await;
            if survey.all(|_| true) {
                ensure!(
                    survey.all(|status| status.role == Role::Blank),
                    "it has data: leave out --restore, or choose another --dir"
                );
                return seed.plant(&self.replicas[0], self.replicas.len()).await;
            }
            sleep(BUSY_PAUSE).await;
        }
    }

    /// Returns once all replicas are ready members that know the directory.
    pub async fn form(&self) {
        let (began, mut reported) = (Instant::now(), String::new());
        while let Err(obstacle) = self.step().await {
            let is_stuck = began.elapsed() > REPORT_AFTER;
            if is_stuck && obstacle.message != reported {
                reported.clone_from(&obstacle.message);
                note(format!("shard {}: {reported}", self.shard));
            }
            sleep(if is_stuck { IDLE_PAUSE } else { BUSY_PAUSE }).await;
        }
    }

    pub async fn keep(&self) {
        loop {
            sleep(IDLE_PAUSE).await;
            self.form().await;
        }
    }

    /// Succeeds only if there is nothing to do.
    async fn step(&self) -> Result<(), Error> {
        let survey = Survey::take(&self.replicas).await;
        if survey.all(|status| status.role == Role::Blank) {
            survey.init(self.first_level).await?;
        }
        let (primary, status) = survey.primary().ok_or_else(|| {
            Error::unavailable(
                "no primary yet; if a majority was wiped, see `xashard admin recover --help`",
            )
        })?;
        let progress = survey.step(primary, status).await?;
        if !progress.done {
            return Err(Error::unavailable(progress.message));
        }
        let digest = self.directory.digest();
        if status.directory != digest {
            primary.call(Request::Admin(Admin::Directory(self.directory.clone()))).await?;
        }
        let is_whole = survey.all(|status| status.ready && status.directory == digest);
        is_whole
            .then_some(())
            .ok_or_else(|| Error::unavailable("a replica is not ready: see its log"))
    }
}
