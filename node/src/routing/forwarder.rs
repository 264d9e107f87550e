//! Sends requests on to another replica of the shard.

use std::io;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::{HeaderName, HeaderValue};
use http_body_util::{BodyExt, Empty};
use xashard_client::wire::{Reply, Request};
use xashard_client::{Allowance, Code, Endpoint, Error, SHARD_HEADER, refusal};

use super::cached::Cached;
use super::requester::FORWARDED_HEADER;
use crate::security::LiveCredentials;
use crate::txn::{Authority, Conditions, Tags};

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

    pub async fn call(
        &self,
        url: &String,
        request: Request,
        conditions: &Conditions,
    ) -> Result<Reply, Error> {
        let mut endpoint = self.endpoint(url, conditions.authority)?;
        let writes = !request.only_reads();
        let Some(precondition) = conditions.precondition.as_ref().filter(|_| writes) else {
            return endpoint.call(request).await.map_err(own_fault);
        };
        for (name, tags) in
            [(IF_MATCH, &precondition.if_match), (IF_NONE_MATCH, &precondition.if_none_match)]
        {
            let value = match tags {
                None => continue,
                Some(Tags::Any) => "*".into(),
                // An empty list becomes the empty tag, which matches no value either.
                Some(Tags::Listed(tags)) => format!("\"{}\"", tags.join("\",\"")),
            };
            endpoint = endpoint.with_header(name, value.parse().expect("tags are hex digits"));
        }
        // A primary that would ignore the headers refuses the parameter.
        let result = endpoint.with_query("conditional", "1").call(request).await;
        result.map_err(|error| match error.code {
            Code::Invalid if error.message.starts_with("unknown query parameter") => Error::new(
                Code::Protocol,
                "the primary is too old to heed If-Match or If-None-Match, so nothing was written: upgrade it, or switch over",
            ),
            _ => own_fault(error),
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
