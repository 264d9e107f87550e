//! The folder's upkeep in the background: scrubbing it, and giving back unused space.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep_until};

use crate::store::Scrub;
use crate::store::disk::Folder;

const SCRUB_BYTES_PER_SECOND: f64 = (8 << 20) as f64;
const LEAST_STEP_PAUSE: Duration = Duration::from_millis(100);
/// Between passes it rests so many times as long as the last one took.
const PASS_RESTS: u32 = 10;
const LEAST_GIVE_BACK_PAUSE: Duration = Duration::from_secs(1);
const GIVE_BACK_RESTS: u32 = 50;

/// Runs the upkeep for as long as `replica` runs. Damage ends both.
pub async fn beside(folder: Arc<Folder>, replica: impl Future<Output = Result<()>>) -> Result<()> {
    let (stop, stopped) = oneshot::channel::<()>();
    let mut upkeep = tokio::spawn(run(folder, stopped));
    let ended = tokio::select! {
        ended = replica => ended,
        damage = &mut upkeep => return damage?,
    };
    // A step that is under way keeps the folder locked.
    drop(stop);
    ended.and(upkeep.await?)
}

async fn run(folder: Arc<Folder>, mut stopped: oneshot::Receiver<()>) -> Result<()> {
    let mut pass: Option<(Scrub, Instant)> = None;
    let mut give_back_at = Instant::now() + LEAST_GIVE_BACK_PAUSE;
    let mut scrub_at = give_back_at;
    loop {
        tokio::select! {
            () = sleep_until(scrub_at.min(give_back_at)) => {}
            _ = &mut stopped => return Ok(()),
        }
        let (folder, now) = (folder.clone(), Instant::now());
        if give_back_at <= scrub_at {
            spawn_blocking(move || folder.give_back_space()).await??;
            give_back_at =
                Instant::now() + LEAST_GIVE_BACK_PAUSE.max(now.elapsed() * GIVE_BACK_RESTS);
            continue;
        }
        let (mut scrub, began) = pass.take().unwrap_or_else(|| (Scrub::new(&*folder), now));
        let (checked, scrub) = spawn_blocking(move || (scrub.step(&*folder), scrub)).await?;
        let pause = match checked.context("the background scrub found damage")? {
            Some(bytes) => {
                pass = Some((scrub, began));
                LEAST_STEP_PAUSE.max(Duration::from_secs_f64(bytes as f64 / SCRUB_BYTES_PER_SECOND))
            }
            None => began.elapsed() * PASS_RESTS,
        };
        scrub_at = Instant::now() + pause;
    }
}
