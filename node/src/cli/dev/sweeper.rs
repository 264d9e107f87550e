//! Resolves the branches that a restart leaves on one shard, and those that linger.

use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::sleep;
use xashard_client::resolver::{Sweep, sweep};
use xashard_client::wire::{Request, Status};
use xashard_client::{Client, Transport};

use crate::cli::output::note;
use crate::cli::resolve::Totals;

/// Also the time that a live coordinator has to finish by itself.
const PAUSE: Duration = Duration::from_secs(1);
const LINGER: Duration = Duration::from_secs(60);
/// Ages are rough, and a branch from just after a restart must not pass for one from before it.
const AGE_SLACK: Duration = Duration::from_millis(500);

pub struct Sweeper<'a> {
    client: &'a Client,
    shard: &'a str,
    /// Branches from before this moment may have lost their coordinator.
    last_restart: Instant,
    /// Of the last sweep since then.
    totals: Option<Totals>,
}

impl<'a> Sweeper<'a> {
    /// Begins with a sweep of all that the last run left.
    pub async fn start(client: &'a Client, shard: &'a str) -> Self {
        let mut sweeper = Self { client, shard, last_restart: Instant::now(), totals: None };
        sweeper.sweep(0).await;
        sweeper
    }

    /// Any replica's restart counts, since it may have coordinated for this shard, or be its home.
    pub async fn run(mut self, mut restarts: watch::Receiver<Option<u64>>) {
        loop {
            sleep(PAUSE).await;
            let status = self.client.call(self.shard, Request::Status).await;
            let Ok(status) = status.and_then(Status::try_from) else { continue };
            let min_age_ms =
                (self.last_restart.elapsed() + AGE_SLACK).min(LINGER).as_millis() as u64;
            if self.totals.is_none() || status.prepared.oldest_age_ms > min_age_ms {
                self.sweep(min_age_ms).await;
            }
            if restarts.has_changed().unwrap_or_default() {
                restarts.mark_unchanged();
                (self.last_restart, self.totals) = (Instant::now(), None);
            }
        }
    }

    async fn sweep(&mut self, min_age_ms: u64) {
        let options = Sweep { dry_run: false, min_age_ms };
        let Ok(resolutions) = sweep(self.client, self.shard, options).await else { return };
        let totals = Totals::of(&resolutions);
        if self.totals.replace(totals) != Some(totals) && !resolutions.is_empty() {
            note(format!("shard {}: swept its prepared branches: {totals}", self.shard));
        }
    }
}
