//! The calls of a transaction in several requests, which a replica coordinates.

use http::Method;

use super::Endpoint;
use super::encoded::{Encoded, are_large, aside_if, escape};
use crate::limits::DEFAULT_TIMEOUT_MS;
use crate::wire::{Answer, Begin, Begun, FullOp, NextOps, OpResult, Reply};
use crate::{Code, Error, Json};

/// Any replica of the shard that began a transaction takes its later calls.
impl Endpoint {
    /// Begins a transaction in several requests, and gives its id.
    pub async fn begin(&self, begin: &Begin) -> Result<String, Error> {
        let begun = self.call_host(Encoded::post::<Json>("/v1/transactions/begin", begin)).await;
        // One whose id was lost holds nothing, and ends at its timeout.
        let begun = begun.map_err(|error| {
            let is_lost = error.is_outcome_unknown();
            error.with(|error| error.safe_to_retry |= is_lost)
        });
        Ok(Json::try_from(begun?)?.to::<Begun>()?.id)
    }

    /// Runs `ops` in it, on any shards. After an unknown outcome, roll it back. For lock waits of
    /// over a minute, use [`with_timeout`](Self::with_timeout).
    pub async fn run(&self, id: &str, ops: Vec<FullOp>) -> Result<Vec<OpResult>, Error> {
        let (path, is_large) = (path(id, "ops"), are_large(ops.iter().map(|full| &full.op)));
        let encoded = aside_if(is_large, || Encoded::post::<Answer>(path, &NextOps { ops })).await;
        let answer = self.call_host(encoded.locking(Some(DEFAULT_TIMEOUT_MS))).await?;
        Ok(Answer::try_from(answer)?.results.unwrap_or_default())
    }

    /// It is safe to repeat, and then gives the outcome.
    pub async fn commit(&self, id: &str) -> Result<Answer, Error> {
        self.end(id, "commit").await
    }

    /// It is safe to repeat. `XAER_PROTO` means that the transaction has committed.
    pub async fn rollback(&self, id: &str) -> Result<Answer, Error> {
        self.end(id, "rollback").await
    }

    async fn end(&self, id: &str, verb: &str) -> Result<Answer, Error> {
        let mut encoded = Encoded::bare::<Answer>(Method::POST, path(id, verb)).locking(None);
        encoded.urgent = true;
        let answer = self.call_host(encoded).await.map_err(|error| match error.code {
            // A replica that is too old for the route knows nothing of the outcome.
            Code::Protocol if error.last_outcome.is_none() => {
                Error::outcome_unknown(&error.message)
            }
            _ => error,
        });
        answer?.try_into()
    }

    async fn call_host(&self, mut encoded: Encoded) -> Result<Reply, Error> {
        encoded.novelty = Some("a transaction in several requests");
        self.follow(encoded).await.0
    }
}

fn path(id: &str, verb: &str) -> String {
    format!("/v1/transactions/{}/{verb}", escape(id))
}
