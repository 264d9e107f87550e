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

/// Any replica's restart counts, since it may have coordinated for this shard, or be its home.
pub async fn run(client: &Client, shard: &str, mut restarts: watch::Receiver<Option<u64>>) {
    // Branches from before this moment may have lost their coordinator.
    let mut last_restart = Instant::now();
    let mut sweep_is_owed = true;
    let mut reported = Totals::default();
    loop {
        sleep(PAUSE).await;
        let Ok(status) = client.call(shard, Request::Status).await.and_then(Status::try_from)
        else {
            continue;
        };
        let min_age_ms = last_restart.elapsed().min(LINGER).as_millis() as u64;
        if (sweep_is_owed || status.prepared.oldest_age_ms > min_age_ms)
            && let Ok(resolutions) =
                sweep(client, shard, Sweep { dry_run: false, min_age_ms }).await
        {
            let totals = Totals::of(&resolutions);
            if !resolutions.is_empty() && (sweep_is_owed || totals != reported) {
                note(format!("shard {shard}: resolved its prepared branches: {totals}"));
            }
            (sweep_is_owed, reported) = (false, totals);
        }
        if restarts.has_changed().unwrap_or_default() {
            restarts.mark_unchanged();
            (last_restart, sweep_is_owed) = (Instant::now(), true);
        }
    }
}
