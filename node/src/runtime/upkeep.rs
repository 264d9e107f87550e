//! The folder's upkeep in the background: scrubbing it, and giving back unused space.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use prometheus::IntCounter;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep_until};

use crate::store::Scrub;
use crate::store::disk::Folder;

/// A step counts as no less, for its seeks.
const LEAST_STEP_BYTES: u64 = 256 << 10;
/// After a pass it rests so many times as long as that took.
const PASS_RESTS: u32 = 10;
const GIVE_BACK_RESTS: u32 = 50;
const LEAST_REST: Duration = Duration::from_secs(1);

pub struct Upkeep {
    pub folder: Arc<Folder>,
    pub member: u64,
    /// 0 for no scrub.
    pub scrub_bytes_per_second: u64,
    pub scrubbed_bytes: IntCounter,
    pub scrubs: IntCounter,
}

impl Upkeep {
    /// Runs for as long as `replica` does. Damage ends both.
    pub async fn beside(self, replica: impl Future<Output = Result<()>>) -> Result<()> {
        let (stop, stopped) = oneshot::channel::<()>();
        let mut upkeep = tokio::spawn(self.run(stopped));
        let ended = tokio::select! {
            ended = replica => ended,
            damage = &mut upkeep => return damage?,
        };
        // A step that is under way keeps the folder locked.
        drop(stop);
        ended.and(upkeep.await?)
    }

    async fn run(self, mut stopped: oneshot::Receiver<()>) -> Result<()> {
        let mut pass = None;
        let mut give_back_at = Instant::now() + LEAST_REST;
        let mut scrub_at = give_back_at;
        loop {
            tokio::select! {
                () = sleep_until(scrub_at), if self.scrub_bytes_per_second > 0 => {
                    let rest = self.scrub(&mut pass).await.context("the scrub stopped the replica")?;
                    scrub_at = Instant::now() + rest;
                }
                () = sleep_until(give_back_at) => {
                    let (folder, began) = (self.folder.clone(), Instant::now());
                    spawn_blocking(move || folder.give_back_space()).await??;
                    give_back_at = Instant::now() + LEAST_REST.max(began.elapsed() * GIVE_BACK_RESTS);
                }
                _ = &mut stopped => return Ok(()),
            }
        }
    }

    /// Takes one step of the pass, or of a new one. Gives the time to rest.
    async fn scrub(&self, pass: &mut Option<(Scrub, Instant)>) -> Result<Duration> {
        let (folder, member, so_far) = (self.folder.clone(), self.member, pass.take());
        let step = move || {
            let begin = || anyhow::Ok((Scrub::new(&*folder, member, 0)?, Instant::now()));
            let (mut scrub, began) = so_far.map_or_else(begin, Ok)?;
            anyhow::Ok((scrub.step(&*folder)?, scrub, began))
        };
        let (bytes, scrub, began) = spawn_blocking(step).await??;
        let Some(bytes) = bytes else {
            self.scrubs.inc();
            return Ok(LEAST_REST.max(began.elapsed() * PASS_RESTS));
        };
        self.scrubbed_bytes.inc_by(bytes);
        *pass = Some((scrub, began));
        let seconds = bytes.max(LEAST_STEP_BYTES) as f64 / self.scrub_bytes_per_second as f64;
        Ok(Duration::from_secs_f64(seconds))
    }
}
