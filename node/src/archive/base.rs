//! Copies a backup into the archive. Its parts are objects of their own, so each is checked and
//! retried alone, and a crash leaves no unfinished upload that only the bucket knows of.

use std::time::{Duration, Instant};

use futures::stream;
use xashard_client::Error;

use super::destination::Destination;
use super::source::{Backup, Source, of_shard};
use super::{Note, names};
use crate::format::Lineage;
use crate::format::archive::{Base, Track, backup_heading};

const PART_BYTES: usize = 8 << 20;
/// Room for the lineage of a shard that was restored a thousand times.
const HEADING_BYTES: usize = 64 << 10;
const REPORT_EVERY: Duration = Duration::from_secs(10);

pub struct Job {
    pub source: Source,
    pub destination: Destination,
    pub track: Track,
    /// The track has no events from before this one.
    pub least_event: u64,
    pub age_us: u64,
    pub note: Note,
}

impl Job {
    pub async fn run(self) -> Result<Base, Error> {
        let Self { source, destination, track, least_event, age_us, note } = &self;
        let shard = &track.shard;
        let mut backup = source.backup(shard).await?;
        let (start, event, lineage) =
            heading(&mut backup).await.map_err(|it| of_shard(shard, it))?;
        if lineage.uid().is_none_or(|uid| **uid != track.uid) || event < *least_event {
            return Err(of_shard(shard, Error::unavailable("a former primary sent the backup")));
        }
        let (attempt, origin) = (fastrand::u32(..), origin(&lineage));
        let mut base = Base { event, attempt, parts: 0, bytes: 0, age_us: *age_us, origin };
        if let Err(error) = self.copy(backup, start, &mut base).await {
            // Whatever stays is left to retention.
            let parts = (0..=base.parts).map(|part| Ok(names::part(track, &base, part)));
            destination.remove(stream::iter(parts)).await.ok();
            return Err(of_shard(shard, error));
        }
        note(format!("shard {shard}: stored a base of {} bytes at event {event}", base.bytes));
        Ok(base)
    }

    async fn copy(
        &self,
        mut backup: Backup,
        mut part: Vec<u8>,
        base: &mut Base,
    ) -> Result<(), Error> {
        let mut reported = Instant::now();
        loop {
            let has_more = fill(&mut backup, &mut part, PART_BYTES).await?;
            let name = names::part(&self.track, base, base.parts);
            base.bytes += self.destination.put(&name, std::mem::take(&mut part)).await?.0;
            base.parts += 1;
            if !has_more {
                return Ok(());
            }
            if reported.elapsed() > REPORT_EVERY {
                reported = Instant::now();
                (self.note)(format!(
                    "shard {}: {} bytes of its base are stored",
                    self.track.shard, base.bytes
                ));
            }
        }
    }
}

/// The shard's first uid, which only a backup tells.
pub async fn origin_of(source: &Source, shard: &str) -> Result<String, Error> {
    let (.., lineage) = heading(&mut source.backup(shard).await?).await?;
    Ok(origin(&lineage))
}

fn origin(lineage: &Lineage) -> String {
    lineage.gtid(1).uid.to_string()
}

async fn heading(backup: &mut Backup) -> Result<(Vec<u8>, u64, Lineage), Error> {
    let mut start = Vec::new();
    fill(backup, &mut start, HEADING_BYTES).await?;
    let (event, lineage) = backup_heading(&start)
        .map_err(|cause| Error::unavailable(format!("its backup cannot be read: {cause:#}")))?;
    Ok((start, event, lineage))
}

/// False once the backup has ended.
async fn fill(backup: &mut Backup, buffer: &mut Vec<u8>, bytes: usize) -> Result<bool, Error> {
    while buffer.len() < bytes {
        let Some(chunk) = backup.next_chunk().await? else { return Ok(false) };
        buffer.extend_from_slice(&chunk);
    }
    Ok(true)
}
