//! The forms that an answer takes, and the memory that it holds until it is written.

use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use serde::Serialize;
use tokio::time::sleep;
use xashard_client::{Error, PRIMARY_HEADER};

use super::connection::Connection;
use crate::budget::{Budget, Offload, Share};

pub const JSON: &str = "application/json";
/// JSON objects, one after another.
pub const JSON_STREAM: &str = "application/stream+json";
pub const JSON_LINES: &str = "application/x-ndjson";
pub const TEXT: &str = "text/plain; charset=utf-8";
pub const BINARY: &str = "application/octet-stream";
/// An answer up to this size is outside the budget.
pub const FREE_BYTES: usize = 16 << 10;
/// While the budget is used up, a client has this long to read an answer, and a second more for
/// each MiB of it.
const READ_GRACE: Duration = Duration::from_secs(2);

pub fn typed(content_type: &'static str, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn json(body: &impl Serialize) -> Response {
    typed(JSON, json_lines([body]))
}

/// Each ends with a line break, which suits a terminal, and by which a client finds the answers of
/// a batch.
pub fn json_lines(values: impl IntoIterator<Item = impl Serialize>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(256);
    for value in values {
        serde_json::to_writer(&mut bytes, &value).expect("wire types have a JSON form");
        bytes.push(b'\n');
    }
    bytes
}

/// Names the primary, if the request was forwarded to it.
pub fn forwarded(mut response: Response, primary_url: Option<String>) -> Response {
    if let Some(url) = primary_url.and_then(|url| HeaderValue::try_from(url).ok()) {
        response.headers_mut().insert(PRIMARY_HEADER, url);
    }
    response
}

pub fn failure(error: &Error) -> Response {
    let mut response = json(error);
    *response.status_mut() =
        StatusCode::from_u16(error.http_status()).expect("each code has a status");
    let (name, value) = match response.status() {
        StatusCode::UNAUTHORIZED => (WWW_AUTHENTICATE, "Bearer"),
        StatusCode::TOO_MANY_REQUESTS => (RETRY_AFTER, "1"),
        _ => return response,
    };
    response.headers_mut().insert(name, HeaderValue::from_static(value));
    response
}

pub struct AnswerEncoder {
    budget: Budget,
    offload: Offload,
}

/// Encoded bytes, which are charged until hyper has written the last of them.
struct Unsent(Vec<u8>, #[expect(dead_code, reason = "held until the drop")] Arc<Share>);

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl AnswerEncoder {
    pub fn new(budget: Budget) -> Self {
        Self { budget, offload: Offload::default() }
    }

    /// The encoded bytes take the place of the answers in the budget.
    pub async fn encode(
        &self,
        answers: impl IntoIterator<Item = impl Serialize> + Send + 'static,
        share: Option<Share>,
        connection: &Arc<Connection>,
    ) -> Bytes {
        let size = share.as_ref().map_or(0, Share::bytes);
        let mut bytes = self.offload.run(size, || json_lines(answers)).await;
        if bytes.len() <= FREE_BYTES {
            return bytes.into();
        }
        bytes.shrink_to_fit();
        let share = Arc::new(self.budget.charge(bytes.len()));
        let grace = READ_GRACE + Duration::from_micros(bytes.len() as u64);
        let (unsent, reader) = (Arc::downgrade(&share), Arc::downgrade(connection));
        tokio::spawn(cut_off_slow_reader(grace, unsent, self.budget.clone(), reader));
        Bytes::from_owner(Unsent(bytes, share))
    }
}

async fn cut_off_slow_reader(
    mut wait: Duration,
    unsent: Weak<Share>,
    budget: Budget,
    reader: Weak<Connection>,
) {
    while unsent.strong_count() > 0 {
        if wait.is_zero() && budget.is_scarce() {
            reader.upgrade().inspect(|reader| reader.cut_off());
        }
        sleep(READ_GRACE / 8).await;
        wait = wait.saturating_sub(READ_GRACE / 8);
    }
}
