//! Moving snapshots between the network and the blocking code that reads and writes them.

use std::io::{self, BufWriter, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use xashard_client::Stream;

use super::peer_wire::read_verdict;
use crate::store::disk::Folder;
use crate::store::{State, snapshot};

const CHUNK_BYTES: usize = 256 << 10;
const QUEUED_CHUNKS: usize = 4;
const STALL: Duration = Duration::from_secs(30);

/// The snapshot of `state`, made as fast as it is taken.
pub fn produce(state: State) -> mpsc::Receiver<io::Result<Bytes>> {
    let (chunks, stream) = mpsc::channel(QUEUED_CHUNKS);
    spawn_blocking(move || {
        if let Err(cause) = snapshot::send(
            &state,
            &mut BufWriter::with_capacity(CHUNK_BYTES, ChunkWriter(chunks.clone())),
        ) {
            chunks.blocking_send(Err(io::Error::other(format!("{cause:#}")))).ok();
        }
    });
    stream
}

pub async fn send_clone(mut stream: Box<dyn Stream>, state: State) -> Result<()> {
    let mut chunks = produce(state);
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

struct ChunkWriter(mpsc::Sender<io::Result<Bytes>>);

impl Write for ChunkWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = Bytes::copy_from_slice(&bytes[..bytes.len().min(CHUNK_BYTES)]);
        let length = chunk.len();
        self.0
            .blocking_send(Ok(chunk))
            .map(|()| length)
            .map_err(|_| io::ErrorKind::BrokenPipe.into())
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
