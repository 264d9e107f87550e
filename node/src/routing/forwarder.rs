//! Sends requests on to another replica of the shard.

use std::io;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue};
use http_body_util::{BodyExt, Empty};
use xashard_client::{Allowance, Code, Endpoint, Error, SHARD_HEADER, refusal};

use super::cached::Cached;
use super::requester::{FORWARDED_HEADER, Requester};
use crate::security::LiveCredentials;
use crate::txn::Authority;

pub type BackupChunks = BoxStream<'static, io::Result<Bytes>>;

pub struct Forwarder {
    shard: HeaderValue,
    as_application: Cached<String, Endpoint>,
    as_admin: Cached<String, Endpoint>,
}

impl Forwarder {
    pub fn new(shard: &str, credentials: LiveCredentials, allowance: Allowance) -> Self {
        Self {
            shard: shard.parse().expect("a shard's name is a DNS label"),
            as_application: Cached::new(credentials.clone(), allowance.clone()),
            as_admin: Cached::new(credentials, allowance),
        }
    }

    /// With the requester's rights, and no more.
    pub fn endpoint_for(&self, url: &String, requester: &Requester) -> Result<Endpoint, Error> {
        let endpoint = self.endpoint(url, requester.conditions.authority)?;
        Ok(match &requester.limited_token {
            Some(token) => endpoint.with_header(AUTHORIZATION, token.clone()),
            None => endpoint,
        })
    }

    pub async fn backup(&self, url: &String) -> Result<BackupChunks, Error> {
        let request = http::Request::get("/v1/admin/backup").body(Empty::<Bytes>::new());
        let endpoint = self.endpoint(url, Authority::Admin)?;
        let (head, body) = endpoint.stream(request.expect("the path is valid")).await?.into_parts();
        if head.status.is_success() {
            return Ok(body.into_data_stream().map_err(io::Error::other).boxed());
        }
        let body = body.collect().await.unwrap_or_default().to_bytes();
        Err(own_fault(refusal(&http::Response::from_parts(head, body))))
    }

    pub fn endpoint(&self, url: &String, authority: Authority) -> Result<Endpoint, Error> {
        let weak = matches!(authority, Authority::Application);
        let cached = if weak { &self.as_application } else { &self.as_admin };
        cached.get(url, |credentials| {
            let access = if weak { &credentials.as_application } else { &credentials.as_admin };
            let endpoint =
                Endpoint::new(url, access).map_err(|error| Error::unavailable(&error.message))?;
            Ok(endpoint
                .with_header(
                    HeaderName::from_static(FORWARDED_HEADER),
                    HeaderValue::from_static("1"),
                )
                .with_header(HeaderName::from_static(SHARD_HEADER), self.shard.clone()))
        })
    }
}

/// Another node's refusal of this node's token says nothing of the caller's.
pub fn own_fault(error: Error) -> Error {
    match error.code {
        Code::Unauthorized => Error::unavailable(
            "another replica refuses this one's token: give all the same token files",
        ),
        _ => error,
    }
}
