//! Gets a request to the primary of the shard that it names.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::batcher::Batcher;
use super::encoded::Encoded;
use super::replicas::{RETRY_PAUSE, Replicas};
use super::{Access, Endpoint};
use crate::wire::{Directory, Extras, Reply, Request};
use crate::{Code, Error, Json, Transport};

const DEFAULT_PATIENCE: Duration = Duration::from_secs(5);

/// The [`Transport`] over HTTP. Clones share their connections.
///
/// A request that certainly had no effect is offered to the shard's replicas in turn. One that may
/// have had an effect is sent again only if it has an idempotency key.
#[derive(Clone)]
pub struct Client {
    shards: Arc<BTreeMap<String, (Arc<Replicas>, Batcher)>>,
    patience: Duration,
    batches: bool,
}

impl Client {
    pub fn new(directory: &Directory, access: &Access) -> Result<Self, Error> {
        let mut shards = BTreeMap::new();
        for (shard, urls) in &directory.shards {
            let replicas = Arc::new(Replicas::new(shard, urls, access)?);
            shards.insert(shard.clone(), (replicas, Batcher::default()));
        }
        Ok(Self { shards: Arc::new(shards), patience: DEFAULT_PATIENCE, batches: false })
    }

    /// A client of all shards in the directory of the replica at `url`.
    pub async fn discover(url: &str, access: &Access) -> Result<Self, Error> {
        Self::new(&Endpoint::new(url, access)?.directory().await?, access)
    }

    /// How long to look for a shard's primary before giving up; 5 s by default.
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Sends XA requests that are made at the same moment as one batch. It takes the admin token.
    pub fn with_batches(self) -> Self {
        Self { batches: true, ..self }
    }

    /// As [`Endpoint::waits`], of the shard's primary.
    pub async fn waits(&self, shard: &str) -> Result<Json, Error> {
        self.send(shard, &Encoded::waits()).await?.try_into()
    }

    /// Fails with `NOT_FOUND` if the directory has no such shard.
    pub fn check_shard(&self, shard: &str) -> Result<(), Error> {
        self.shard(shard).map(drop)
    }

    pub(super) async fn send(&self, shard: &str, encoded: &Encoded) -> Result<Reply, Error> {
        self.offer(&self.shard(shard)?.0, encoded, false).await
    }

    pub(super) fn endpoints(&self, shard: &str) -> Result<Vec<Endpoint>, Error> {
        Ok(self.shard(shard)?.0.endpoints.clone())
    }

    fn shard(&self, shard: &str) -> Result<&(Arc<Replicas>, Batcher), Error> {
        self.shards.get(shard).ok_or_else(|| {
            let known = Vec::from_iter(self.shards.keys().map(String::as_str)).join(", ");
            Error::new(Code::NotFound, format!("no shard is named {shard:?}: use one of [{known}]"))
        })
    }

    async fn call_alone(
        &self,
        replicas: &Replicas,
        request: Request,
        extras: Extras,
    ) -> Result<Reply, Error> {
        let (wants_primary, has_key) =
            (request == Request::Status, extras.idempotency_key.is_some());
        let encoded = Encoded::encode(request, extras).await?;
        let mut result = self.offer(replicas, &encoded, wants_primary).await;
        if !(has_key && result.as_ref().is_err_and(Error::is_outcome_unknown)) {
            return result;
        }
        let first_lost = Instant::now();
        while result.as_ref().is_err_and(|error| error.code == Code::Unavailable)
            && first_lost.elapsed() < self.patience
        {
            sleep(RETRY_PAUSE).await;
            result = self.offer(replicas, &encoded, false).await;
        }
        // A failure says nothing of the try that was lost, which may yet arrive.
        result.map_err(|error| match error.code {
            Code::Duplicate => error,
            code => Error::outcome_unknown(format!(
                "one try lost its answer, and the last failed ({code}: {}): send it again with the same key",
                error.message
            )),
        })
    }

    /// Asks one replica after another, for as long as the request has certainly had no effect.
    async fn offer(
        &self,
        replicas: &Replicas,
        encoded: &Encoded,
        wants_primary: bool,
    ) -> Result<Reply, Error> {
        let (began, mut tries) = (Instant::now(), 0_usize);
        loop {
            match replicas.ask(encoded, wants_primary).await {
                Err(error) if error.another_replica_may_help() => {
                    tries += 1;
                    if tries >= replicas.count() {
                        if began.elapsed() >= self.patience {
                            return Err(error);
                        }
                        sleep(RETRY_PAUSE).await;
                    }
                }
                result => return result,
            }
        }
    }
}

impl Transport for Client {
    fn call(
        &self,
        shard: &str,
        request: Request,
    ) -> impl Future<Output = Result<Reply, Error>> + Send {
        self.call_with(shard, request, Extras::default())
    }

    async fn call_with(
        &self,
        shard: &str,
        request: Request,
        extras: Extras,
    ) -> Result<Reply, Error> {
        let (replicas, batcher) = self.shard(shard)?;
        if self.batches
            && extras.is_empty()
            && let Request::Xa(xid, verb) = &request
            && let Some(result) = batcher.call(replicas, xid, verb).await
            && !result.as_ref().is_err_and(Error::another_replica_may_help)
        {
            return result.map(Reply::from);
        }
        // Boxed, so that a call in a batch does not carry this large future.
        Box::pin(self.call_alone(replicas, request, extras)).await
    }
}
