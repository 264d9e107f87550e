//! Reads request bodies within a limit for each, and a budget for all.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use xashard_client::Error;
use xashard_client::wire::Op;

use super::connection::Connection;
use crate::budget::{Budget, Offload, Share};

/// This much of each body is outside the budget, so that commits and rollbacks always fit.
const FREE_BYTES: usize = 16 << 10;
/// A full batch of commits is no larger. Such a body is read even when the budget is used up, but
/// only so many at once, and only if it comes promptly.
const URGENT_BYTES: usize = 64 << 10;
const URGENT_AT_ONCE: usize = 256;
const URGENT_TIME: Duration = Duration::from_millis(250);
/// What a parsed op takes beyond its text: its place in a list that grows by doubling.
pub const OP_BYTES: usize = 2 * size_of::<Op>();
const DISCARD_TIME: Duration = Duration::from_secs(5);

/// The most that a route takes, and how to say so.
#[derive(Clone, Copy)]
pub struct BodyLimit {
    pub bytes: usize,
    pub refusal: fn() -> Error,
}

pub struct BodyReader {
    budget: Budget,
    budget_bytes: usize,
    urgent_turns: Semaphore,
    parser: Offload,
}

impl BodyReader {
    pub fn new(budget_bytes: usize) -> Self {
        let (budget, urgent_turns) = (Budget::new(budget_bytes), Semaphore::new(URGENT_AT_ONCE));
        Self { budget, budget_bytes, urgent_turns, parser: Offload::default() }
    }

    /// `parse` also says how much memory its result takes beyond the body's length. Keep the share
    /// for as long as that result. With no share there is no room: go on only with what is urgent.
    pub async fn read<T: Send + 'static>(
        &self,
        body: &mut Body,
        limit: BodyLimit,
        connection: &Connection,
        parse: impl FnOnce(&[u8]) -> Result<(T, usize), Error> + Send + 'static,
    ) -> Result<(T, Option<Share>), Error> {
        let mut share = self.budget.charge(0);
        connection.await_body();
        let bytes = self.collect(body, limit, &mut share).await?;
        connection.work();
        let (length, budget_bytes) = (bytes.len(), self.budget_bytes);
        let parse_and_charge = move || {
            let (parsed, more) = parse(&bytes)?;
            // A request within the limits must fit at least when it is alone.
            let needed = (length + more).saturating_sub(FREE_BYTES).min(budget_bytes);
            match share.try_grow_to(needed) {
                false if length > URGENT_BYTES => Err(no_room()),
                fits => Ok((parsed, fits.then_some(share))),
            }
        };
        self.parser.run(length, parse_and_charge).await
    }

    /// Bytes are counted as they arrive, so that a mere `Content-Length` reserves nothing.
    async fn collect(
        &self,
        body: &mut Body,
        limit: BodyLimit,
        share: &mut Share,
    ) -> Result<Bytes, Error> {
        let declared = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
        if declared > limit.bytes {
            return Err((limit.refusal)());
        }
        let mut whole = Vec::new();
        while let Some(chunk) = next_chunk(body).await? {
            if whole.is_empty() && body.is_end_stream() {
                return Ok(chunk);
            }
            whole.extend_from_slice(&chunk);
            if whole.len() > limit.bytes {
                return Err((limit.refusal)());
            }
            if !share.try_grow_to(whole.len().saturating_sub(FREE_BYTES)) {
                if declared.max(whole.len()) > URGENT_BYTES {
                    return Err(no_room());
                }
                return Box::pin(self.collect_urgent(body, whole)).await;
            }
        }
        Ok(whole.into())
    }

    async fn collect_urgent(&self, body: &mut Body, mut whole: Vec<u8>) -> Result<Bytes, Error> {
        let _turn = self.urgent_turns.acquire().await;
        let rest = axum::body::to_bytes(std::mem::take(body), URGENT_BYTES - whole.len());
        let Ok(Ok(rest)) = timeout(URGENT_TIME, rest).await else { return Err(no_room()) };
        whole.extend_from_slice(&rest);
        Ok(whole.into())
    }
}

pub fn no_room() -> Error {
    Error::overloaded("the replica holds too many large requests: try again shortly")
}

pub async fn next_chunk(body: &mut Body) -> Result<Option<Bytes>, Error> {
    match body.frame().await {
        Some(Ok(frame)) => Ok(frame.into_data().ok()),
        Some(Err(cause)) => Err(Error::invalid(format!("the body is cut short: {cause}"))),
        None => Ok(None),
    }
}

/// A body whose unread rest is dropped as it comes. Closing the connection at once would reset it,
/// and a client that is still sending would never read the refusal.
pub struct RequestBody {
    unread: Option<Incoming>,
    connection: Arc<Connection>,
}

impl RequestBody {
    pub fn new(body: Incoming, connection: Arc<Connection>) -> Self {
        Self { unread: Some(body).filter(|body| !body.is_end_stream()), connection }
    }
}

impl HttpBody for RequestBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Some(body) = &mut self.unread else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(body).poll_frame(context));
        let is_data = matches!(&frame, Some(Ok(frame)) if !frame.is_trailers());
        self.unread.take_if(|body| !is_data || body.is_end_stream());
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.unread.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.unread.as_ref().map(Incoming::size_hint).unwrap_or_default()
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if let Some(mut body) = self.unread.take() {
            self.connection.closing.store(true, Relaxed);
            let discard = async move { while let Some(Ok(_)) = body.frame().await {} };
            tokio::spawn(async { timeout(DISCARD_TIME, discard).await });
        }
    }
}
