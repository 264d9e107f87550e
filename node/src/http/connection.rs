//! What is known of one connection, and how long its client may keep the node waiting.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::future::{BoxFuture, MaybeDone, maybe_done};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf, Take};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};
use xashard_client::Stream;

/// Between requests a connection may be silent for this many read timeouts.
const IDLE_FACTOR: u32 = 3;
/// hyper's buffer starts at 8 KiB, and grows whenever one read fills it.
const READ_BYTES: usize = (8 << 10) - 1;

/// Requests only move the deadline. One timer for each connection watches it, so that a request
/// sets no timer of its own.
pub struct Connection {
    pub read_timeout: Duration,
    /// Past the limit on connections: served once, and only for what cannot be put off.
    pub surplus: bool,
    /// After a TLS handshake: whether the client showed a certificate of this shard.
    pub certified: OnceLock<bool>,
    /// The next answer is the last.
    pub closing: AtomicBool,
    /// It no longer speaks HTTP.
    pub upgraded: AtomicBool,
    awaited: Mutex<Awaited>,
    cut_off: Notify,
}

/// What the node waits for from the client.
#[derive(Default)]
struct Awaited {
    deadline: Option<Instant>,
    /// How much has come of the next request's head, if that is what is awaited.
    head_bytes: Option<usize>,
}

impl Connection {
    pub fn new(read_timeout: Duration, surplus: bool) -> Self {
        let first = Awaited { deadline: Some(Instant::now() + read_timeout), head_bytes: Some(0) };
        let (certified, upgraded, cut_off) = Default::default();
        let (closing, awaited) = (surplus.into(), first.into());
        Self { read_timeout, surplus, certified, closing, upgraded, awaited, cut_off }
    }

    pub fn await_body(&self) {
        self.awaited().deadline = Some(Instant::now() + self.read_timeout);
    }

    /// The client waits for the node, which may take as long as it needs.
    pub fn work(&self) {
        *self.awaited() = Awaited::default();
    }

    /// The client is to read what was sent, and then perhaps to ask again.
    pub fn await_client(&self) {
        let deadline = Some(Instant::now() + self.read_timeout * IDLE_FACTOR);
        *self.awaited() = Awaited { deadline, head_bytes: Some(0) };
    }

    pub fn awaits_client(&self) -> bool {
        self.awaited().deadline.is_some()
    }

    /// Ends the client's time now. A request that has arrived meanwhile still saves it.
    pub fn cut_off(&self) {
        self.awaited().deadline = Some(Instant::now());
        self.cut_off.notify_one();
    }

    pub async fn timed_out(&self) {
        loop {
            let now = Instant::now();
            let next_look = now + self.read_timeout;
            let deadline = self.awaited().deadline.unwrap_or(next_look);
            if deadline <= now {
                return;
            }
            timeout_at(deadline.min(next_look), self.cut_off.notified()).await.ok();
        }
    }

    fn awaited(&self) -> MutexGuard<'_, Awaited> {
        self.awaited.lock().expect("nothing panics under this lock")
    }
}

/// Keeps hyper's buffer small. Only a long head can make it grow, and such a head waits its turn.
pub struct SmallReads {
    stream: Take<Box<dyn Stream>>,
    connection: Arc<Connection>,
    turn: MaybeDone<BoxFuture<'static, Option<OwnedSemaphorePermit>>>,
}

impl SmallReads {
    pub fn new(
        stream: Box<dyn Stream>,
        connection: Arc<Connection>,
        turns: Arc<Semaphore>,
    ) -> Self {
        let turn: BoxFuture<_> = Box::pin(async { turns.acquire_owned().await.ok() });
        Self { stream: stream.take(0), connection, turn: maybe_done(turn) }
    }
}

impl AsyncRead for SmallReads {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let Self { stream, connection, turn } = self.get_mut();
        if connection.upgraded.load(Relaxed) {
            return Pin::new(stream.get_mut()).poll_read(context, buffer);
        }
        let mut awaited = connection.awaited();
        if awaited.head_bytes > Some(READ_BYTES) && !connection.closing.load(Relaxed) {
            ready!(Pin::new(turn).poll(context));
            // Nothing else gives the buffer back.
            connection.closing.store(true, Relaxed);
        }
        stream.set_limit(READ_BYTES as u64);
        let polled = Pin::new(&mut *stream).poll_read(context, buffer);
        if let Some(head_bytes) = &mut awaited.head_bytes {
            *head_bytes += READ_BYTES - stream.limit() as usize;
        }
        polled
    }
}

impl AsyncWrite for SmallReads {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(self.stream.get_mut()).poll_write_vectored(context, slices)
    }

    /// Otherwise hyper would copy each answer, and the copy would be outside the budget.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(self.stream.get_mut()).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(self.stream.get_mut()).poll_shutdown(context)
    }
}
