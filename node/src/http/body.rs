//! Reads request bodies within a limit for each, and a budget for all.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use xashard_client::Error;

use crate::budget::Share;

/// This much of each body is outside the budget, so that commits and rollbacks always fit.
const FREE_BYTES: usize = 16 << 10;
const DISCARD_TIME: Duration = Duration::from_secs(5);

/// The most that a route takes, and how to say so.
#[derive(Clone, Copy)]
pub struct BodyLimit {
    pub bytes: usize,
    pub refusal: fn() -> Error,
}

impl Share {
    /// Bytes are counted as they arrive, so that a mere `Content-Length` reserves nothing.
    pub async fn read(&mut self, body: &mut Incoming, limit: BodyLimit) -> Result<Bytes, Error> {
        if body.size_hint().lower() > limit.bytes as u64 {
            return Err((limit.refusal)());
        }
        let mut whole = Vec::new();
        while let Some(chunk) = next_chunk(body).await? {
            let length = whole.len() + chunk.len();
            if length > limit.bytes {
                return Err((limit.refusal)());
            }
            if !self.try_grow_to(length.saturating_sub(FREE_BYTES)) {
                return Err(Error::overloaded(
                    "the replica holds too many large requests: try again shortly",
                ));
            }
            if whole.is_empty() && body.is_end_stream() {
                return Ok(chunk);
            }
            whole.extend_from_slice(&chunk);
        }
        Ok(whole.into())
    }
}

pub async fn next_chunk(body: &mut Incoming) -> Result<Option<Bytes>, Error> {
    if body.is_end_stream() {
        return Ok(None);
    }
    match body.frame().await {
        Some(Ok(frame)) => Ok(frame.into_data().ok()),
        Some(Err(cause)) => Err(Error::invalid(format!("the body is cut short: {cause}"))),
        None => Ok(None),
    }
}

/// Drops the rest of a refused body as it comes. Closing the connection at once would reset it,
/// and a client that is still sending would never read the refusal.
pub fn discard(mut body: Incoming) {
    tokio::spawn(tokio::time::timeout(DISCARD_TIME, async move {
        while let Ok(Some(_)) = next_chunk(&mut body).await {}
    }));
}
