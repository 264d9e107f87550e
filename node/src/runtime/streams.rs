//! Moving snapshots between the network and the blocking code that reads and writes them.

use std::io::{self, BufWriter, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::sync::mpsc::error::TrySendError;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use xashard_client::Stream;

use super::peer_wire::read_verdict;
use crate::store::disk::Folder;
use crate::store::{Spool, State, snapshot};

const CHUNK_BYTES: usize = 256 << 10;
const QUEUED_CHUNKS: usize = 4;
const STALL: Duration = Duration::from_secs(30);
/// How often a snapshot that waits for its reader looks at the disk.
const ROOM_POLL: Duration = Duration::from_millis(5);

type Chunks = mpsc::Sender<io::Result<Bytes>>;

/// The snapshot of `state`. It is made at the disk's speed, and what the reader has not yet taken
/// waits in a spool. With `gives_way`, it fails rather than take the space that writes need.
pub fn produce(
    folder: Arc<Folder>,
    state: State,
    gives_way: bool,
) -> mpsc::Receiver<io::Result<Bytes>> {
    let (chunks, stream) = mpsc::channel(QUEUED_CHUNKS);
    spawn_blocking(move || {
        let sent = Spool::new(folder, &state.rows, gives_way)
            .and_then(|spool| send_spooled(spool, state, &chunks));
        if let (Err(cause), false) = (sent, chunks.is_closed()) {
            tracing::warn!("a snapshot failed: {cause:#}");
            chunks.blocking_send(Err(io::Error::other(format!("{cause:#}")))).ok();
        }
    });
    stream
}

fn send_spooled(mut spool: Spool, state: State, chunks: &Chunks) -> Result<()> {
    let writer = ChunkWriter { spool: &mut spool, chunks };
    snapshot::send(&state, &mut BufWriter::with_capacity(CHUNK_BYTES, writer))?;
    drop(state);
    while !spool.is_empty() {
        chunks.blocking_send(Ok(spool.pop(CHUNK_BYTES)?))?;
    }
    Ok(())
}

pub async fn send_clone(
    mut stream: Box<dyn Stream>,
    folder: Arc<Folder>,
    state: State,
) -> Result<()> {
    // If a clone gave way, a busy shard might never get its replica back.
    let mut chunks = produce(folder, state, false);
    while let Some(chunk) = chunks.recv().await {
        timeout(STALL, stream.write_all(&chunk?)).await.context("the peer stopped reading")??;
    }
    timeout(STALL, stream.flush()).await.context("the peer stopped reading")??;
    timeout(STALL, read_verdict(&mut stream)).await.context("the peer did not answer")?
}

/// Reads a snapshot into a new generation of engines.
pub async fn consume(folder: Arc<Folder>, mut input: impl AsyncRead + Unpin) -> Result<State> {
    let (chunks, stream) = mpsc::channel(QUEUED_CHUNKS);
    let generation = random_id();
    let mut stored = spawn_blocking(move || {
        snapshot::receive(&*folder, generation, &mut ChunkReader(stream, Bytes::new()))
    });
    // Ending the channel makes the reader fail and clean up, if it wanted more.
    let feed = async move {
        loop {
            let mut chunk = BytesMut::with_capacity(CHUNK_BYTES);
            let read = timeout(STALL, input.read_buf(&mut chunk)).await;
            if !matches!(read, Ok(Ok(1..))) || chunks.send(chunk.freeze()).await.is_err() {
                break;
            }
        }
    };
    tokio::select! {
        state = &mut stored => state?,
        () = feed => stored.await?,
    }
}

struct ChunkWriter<'a> {
    spool: &'a mut Spool,
    chunks: &'a Chunks,
}

impl ChunkWriter<'_> {
    fn pass_on(&mut self, chunk: &[u8]) -> Result<()> {
        loop {
            match self.chunks.try_reserve() {
                Ok(place) if self.spool.is_empty() => {
                    place.send(Ok(Bytes::copy_from_slice(chunk)));
                    return Ok(());
                }
                Ok(place) => place.send(Ok(self.spool.pop(CHUNK_BYTES)?)),
                Err(TrySendError::Full(())) if self.spool.push(chunk)? => return Ok(()),
                Err(TrySendError::Full(())) => std::thread::sleep(ROOM_POLL),
                Err(TrySendError::Closed(())) => bail!("its reader has gone"),
            }
        }
    }
}

impl Write for ChunkWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = &bytes[..bytes.len().min(CHUNK_BYTES)];
        self.pass_on(chunk).map(|()| chunk.len()).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The chunks to come, and what is left of the last.
struct ChunkReader(mpsc::Receiver<Bytes>, Bytes);

impl Read for ChunkReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1.is_empty() {
            self.1 = self.0.blocking_recv().unwrap_or_default();
        }
        (&mut self.1).reader().read(buffer)
    }
}

/// Never zero, which Raft takes for no member.
pub fn random_id() -> u64 {
    u128::from_le_bytes(xashard_client::Secret::random().0) as u64 | 1
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{EngineKind, Ledger};
    use crate::store::Rows;
    use crate::store::disk::Disk;

    #[tokio::test]
    async fn a_snapshot_that_is_not_read_lets_its_state_go_and_still_arrives_whole() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Arc::new(Folder::create(dir.path(), 1 << 20).unwrap());
        let rows = Rows::new(folder.create_engines(0).unwrap());
        let mut state = State { ledger: Ledger::default(), rows };
        let table = state.ledger.create_table("t", EngineKind::Btree);
        (0..100).for_each(|key| state.rows.set(table, &[key], Some(&[key; 40_000])));
        let mut expected = Vec::new();
        snapshot::send(&state, &mut expected).unwrap();
        let (view, names) =
            (Arc::downgrade(&state.rows.engines().views[0]), folder.names().unwrap());

        let mut chunks = produce(folder.clone(), state, false);
        let let_go = async {
            while view.strong_count() > 0 {
                tokio::time::sleep(ROOM_POLL).await;
            }
        };
        timeout(STALL, let_go).await.unwrap();
        assert_eq!(folder.names().unwrap(), names, "a crash now would leave nothing behind");
        let mut received = Vec::new();
        while let Some(chunk) = chunks.recv().await {
            received.extend_from_slice(&chunk.unwrap());
        }
        assert!(received == expected);
    }
}
