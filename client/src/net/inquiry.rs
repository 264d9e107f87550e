//! What nodes ask of each other's primaries. Its bodies are the node's own types, and no part of the API.

use super::encoded::Encoded;
use super::{Client, Endpoint};
use crate::{Error, Json};

impl Endpoint {
    #[doc(hidden)]
    pub async fn inquire(&self, inquiry: &Json) -> Result<Json, Error> {
        self.follow(encode(inquiry)).await.0?.try_into()
    }
}

impl Client {
    #[doc(hidden)]
    pub async fn inquire(&self, shard: &str, inquiry: &Json) -> Result<Json, Error> {
        self.send(shard, &encode(inquiry)).await?.try_into()
    }
}

fn encode(inquiry: &Json) -> Encoded {
    let mut encoded = Encoded::post::<Json>("/v1/admin/inquiry", inquiry);
    (encoded.only_reads, encoded.novelty) = (true, Some("a request about all shards"));
    encoded
}
