//! The forms that an answer takes.

use std::io;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use http::header::{
    CONTENT_SECURITY_POLICY, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderValue, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Either, Full, StreamBody};
use hyper::body::Frame;
use serde::Serialize;
use xashard_client::{Error, PRIMARY_HEADER};

pub const JSON: &str = "application/json";
/// JSON objects, one after another.
pub const JSON_STREAM: &str = "application/stream+json";
pub const TEXT: &str = "text/plain; charset=utf-8";
pub const BINARY: &str = "application/octet-stream";
const PAGE_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    connect-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'; base-uri 'none'";

pub type Response = http::Response<Either<Full<Bytes>, UnsyncBoxBody<Bytes, io::Error>>>;

pub fn typed(content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Either::Left(Full::new(body.into())));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn streamed(
    content_type: &'static str,
    chunks: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
) -> Response {
    let body = StreamBody::new(chunks.map_ok(Frame::data)).boxed_unsync();
    typed(content_type, "").map(|_| Either::Right(body))
}

pub fn json(body: &impl Serialize) -> Response {
    let mut bytes = Vec::with_capacity(256);
    write_json(&mut bytes, body);
    typed(JSON, bytes)
}

/// Ends with a line break, which suits a terminal, and by which a client finds the answers of a batch.
pub fn write_json(bytes: &mut Vec<u8>, value: &impl Serialize) {
    serde_json::to_writer(&mut *bytes, value).expect("wire types have a JSON form");
    bytes.push(b'\n');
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
    let status = StatusCode::from_u16(error.http_status()).expect("each code has a status");
    *response.status_mut() = status;
    let headers = response.headers_mut();
    match status {
        StatusCode::UNAUTHORIZED => {
            _ = headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))
        }
        StatusCode::TOO_MANY_REQUESTS => {
            _ = headers.insert(RETRY_AFTER, HeaderValue::from_static("1"))
        }
        _ => {}
    }
    response
}

pub fn page(content_type: &'static str, text: &'static str) -> Response {
    let mut response = typed(content_type, text);
    let headers = response.headers_mut();
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(PAGE_POLICY));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
