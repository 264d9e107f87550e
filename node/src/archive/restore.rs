//! Rebuilds a shard's state at one instant, in a scratch folder.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;

use anyhow::{Context, Result};
use bytes::{Buf, Bytes};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use tempfile::TempDir;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use xashard_client::Error;

use super::catalog::{Bounds, Catalog};
use super::destination::{Destination, blocking};
use super::events::Chain;
use super::instant::{Search, settle};
use super::names;
use super::timeline::time_text;
use crate::feed::{Cursor, Position};
use crate::format::archive::{Mark, MarkedShard};
use crate::format::{Event, Record};
use crate::store::disk::Folder;
use crate::store::{State, snapshot};

const CACHE_BYTES: u64 = 16 << 20;
const UNWRITTEN_BYTES: usize = 16 << 20;
const CHUNK_BYTES: usize = 256 << 10;

/// One instant of all shards.
pub struct Plan {
    destination: Destination,
    pub at_us: u64,
    shards: BTreeMap<String, MarkedShard>,
    /// Why the instant is earlier than the time, if it is.
    pub caveat: Option<String>,
}

/// A shard's state, whose files go with it.
pub struct Rebuilt {
    state: State,
    _folder: Folder,
    _scratch: TempDir,
}

impl Plan {
    /// `at` is an RFC 3339 time. Without one, it is the latest.
    pub async fn new(destination: &Destination, at: Option<&str>) -> Result<Self> {
        let Bounds { at_us, floor, ceiling } = Catalog::open(destination).await?.bounds(at).await?;
        let mut search = Search::new(cursor(&floor), &cursor(&ceiling), at_us);
        let mut readers = BTreeMap::new();
        while let Some((shard, from)) = search.wanted() {
            if !readers.contains_key(&shard) {
                let MarkedShard { track, event, .. } = &ceiling.shards[&shard];
                let chain = Chain::list(destination, track, from..=*event).await?;
                // What lies after the time is not needed, and may be missing.
                let gap = stream::iter(chain.check_is_whole().err().map(Err));
                readers.insert(shard.clone(), chain.read().chain(gap));
            }
            let reader = readers.get_mut(&shard).context("it was just added")?;
            let (records, _) = reader.try_next().await?.context("the events end early")?;
            search.add(&shard, records)?;
        }
        let (mut shards, caveat) = (floor.shards, search.newcomer().map(|shard| {
            format!(
                "shard {shard} had joined and had no base yet, so the instant ends before its first transaction with the others"
            )
        }));
        for (shard, Position { event, decided, .. }) in search.cut().0 {
            shards.entry(shard).and_modify(|it| (it.event, it.decided) = (event, decided));
        }
        Ok(Self { destination: destination.clone(), at_us, shards, caveat })
    }

    pub fn shards(&self) -> Vec<String> {
        self.shards.keys().cloned().collect()
    }

    /// `progress` counts the bytes read.
    pub async fn rebuild(
        &self,
        shard: &str,
        scratch: &Path,
        progress: &ProgressBar,
    ) -> Result<Rebuilt> {
        let destination = &self.destination;
        let MarkedShard { track, base, event, decided } =
            self.shards.get(shard).ok_or_else(|| {
                let (at, known) = (time_text(self.at_us), self.shards().join(", "));
                Error::invalid(format!(
                    "{destination} has no shard {shard} at {at}: it has {known}"
                ))
            })?;
        let chain = Chain::list(destination, track, base.event + 1..=*event).await?;
        chain.check_is_whole()?;
        progress.set_length(base.bytes + chain.bytes());
        let folder = tempfile::Builder::new().prefix("xashard-restore-").tempdir_in(scratch);
        let folder = folder.map_err(|cause| {
            Error::invalid(format!(
                "cannot work in {} ({cause}): choose another --scratch",
                scratch.display()
            ))
        })?;

        let parts = stream::iter(0..base.parts)
            .then(async |part| destination.get(&names::part(track, base, part)).await);
        let rebuilt = pipe(parts, progress, |parts| Rebuilt::from_base(folder, parts)).await?;
        let decided = decided.clone();
        pipe(chain.read(), progress, move |records| {
            let mut rebuilt = rebuilt;
            rebuilt.replay(records)?;
            settle(&mut rebuilt.state, &decided).map(|()| rebuilt)
        })
        .await
    }
}

impl Rebuilt {
    /// As a backup. It ends with an error unless it is whole.
    pub fn into_backup(self) -> impl Stream<Item = io::Result<Bytes>> + Send + 'static {
        let (sender, mut chunks) = mpsc::channel(4);
        spawn_blocking(move || {
            let mut output = BufWriter::with_capacity(CHUNK_BYTES, ChunkWriter(sender.clone()));
            let sent = snapshot::send(&self.state, &mut output);
            drop(self);
            if let Err(cause) = sent {
                sender.blocking_send(Err(io::Error::other(format!("{cause:#}")))).ok();
            }
        });
        stream::poll_fn(move |context| chunks.poll_recv(context))
    }

    fn from_base(scratch: TempDir, parts: mpsc::Receiver<Vec<u8>>) -> Result<Self> {
        let folder = Folder::existing(scratch.path(), CACHE_BYTES)?;
        let state = snapshot::receive(&folder, 1, &mut PartReader(parts, Bytes::new()));
        let state = state
            .with_context(|| format!("cannot unpack the base in {}", scratch.path().display()))?;
        Ok(Self { state, _folder: folder, _scratch: scratch })
    }

    fn replay(&mut self, mut objects: mpsc::Receiver<Vec<Record>>) -> Result<()> {
        while let Some(records) = objects.blocking_recv() {
            for Record { number, term, event, .. } in records {
                self.state.apply(number, term, Event::decode(&event)?)?;
                if self.state.rows.active_bytes() >= UNWRITTEN_BYTES {
                    self.state.rows.flush(number)?;
                }
            }
        }
        Ok(())
    }
}

fn cursor(mark: &Mark) -> Cursor {
    let position = |(name, shard): (&String, &MarkedShard)| {
        let mut position = Position::new(&shard.track.uid, shard.event);
        position.decided.clone_from(&shard.decided);
        (name.clone(), position)
    };
    Cursor(mark.shards.iter().map(position).collect())
}

/// Gives the objects to `work`, on another thread. One that cannot be read fails it all.
async fn pipe<Item: Send + 'static, T: Send + 'static>(
    objects: impl Stream<Item = Result<(Item, u64), Error>>,
    progress: &ProgressBar,
    work: impl FnOnce(mpsc::Receiver<Item>) -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, receiver) = mpsc::channel(1);
    let feed = async move {
        let mut objects = std::pin::pin!(objects);
        while let Some((item, bytes)) = objects.try_next().await? {
            if sender.send(item).await.is_err() {
                break;
            }
            progress.inc(bytes);
        }
        anyhow::Ok(())
    };
    let (fed, worked) = tokio::join!(feed, blocking(move || work(receiver)));
    fed.and(worked)
}

struct PartReader(mpsc::Receiver<Vec<u8>>, Bytes);

impl Read for PartReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.1.is_empty() {
            let Some(part) = self.0.blocking_recv() else { return Ok(0) };
            self.1 = part.into();
        }
        (&mut self.1).reader().read(buffer)
    }
}

struct ChunkWriter(mpsc::Sender<io::Result<Bytes>>);

impl Write for ChunkWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent = self.0.blocking_send(Ok(Bytes::copy_from_slice(bytes)));
        sent.map(|()| bytes.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
