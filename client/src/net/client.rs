//! Finds each shard's primary, and follows it when it moves.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant, SystemTime};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use http::{HeaderName, HeaderValue};
use tokio::time::{sleep, timeout};

use super::route::Route;
use super::{Access, Address, Endpoint, SHARD_HEADER};
use crate::wire::{Directory, Reply, Request, Role};
use crate::{Code, Error, Transport};

const DEFAULT_PATIENCE: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(25);
/// A replica that leaves even a status request unanswered for this long has gone silent.
const SILENCE: Duration = Duration::from_millis(700);

/// The [`Transport`] over HTTP. Clones share their connections.
///
/// A request that certainly had no effect is offered to the shard's replicas in turn. One that may
/// have had an effect is never sent again.
#[derive(Clone)]
pub struct Client {
    shards: Arc<BTreeMap<String, Replicas>>,
    patience: Duration,
}

struct Replicas {
    endpoints: Vec<Endpoint>,
    /// The index of the last one known to be primary, or else of the next one to try.
    preferred: AtomicUsize,
}

impl Client {
    pub fn new(directory: &Directory, access: &Access) -> Result<Self, Error> {
        let mut shards = BTreeMap::new();
        for (shard, urls) in &directory.shards {
            if urls.is_empty() {
                return Err(Error::invalid(format!("shard {shard} has no URL: give it one")));
            }
            let name = HeaderValue::try_from(shard).map_err(|_| {
                Error::invalid(format!("{shard:?} is no shard's name: use a DNS label"))
            })?;
            let mut endpoints = Vec::new();
            for url in urls {
                let header = HeaderName::from_static(SHARD_HEADER);
                endpoints.push(Endpoint::new(url, access)?.with_header(header, name.clone()));
            }
            shards.insert(shard.clone(), Replicas { endpoints, preferred: AtomicUsize::new(0) });
        }
        Ok(Self { shards: Arc::new(shards), patience: DEFAULT_PATIENCE })
    }

    /// A client of all shards in the directory of the replica at `url`.
    pub async fn discover(url: &str, access: &Access) -> Result<Self, Error> {
        Self::new(&Endpoint::new(url, access)?.directory().await?, access)
    }

    /// How long to look for a shard's primary before giving up; 5 s by default.
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }
}

impl Transport for Client {
    async fn call(&self, shard: &str, request: Request) -> Result<Reply, Error> {
        let replicas = self.shards.get(shard).ok_or_else(|| {
            let known = Vec::from_iter(self.shards.keys().map(String::as_str)).join(", ");
            Error::new(Code::NotFound, format!("no shard is named {shard:?}: use one of [{known}]"))
        })?;
        let (route, began) = (Route::of(&request), Instant::now());
        let mut tries: usize = 0;
        loop {
            match replicas.ask_preferred(&request, &route).await {
                Err(error) if error.safe_to_retry && !error.past_limit => {
                    tries += 1;
                    if tries >= replicas.endpoints.len() {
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

    async fn sleep(&self, duration: Duration) {
        sleep(duration).await;
    }

    fn now_ms(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
    }
}

impl Replicas {
    async fn ask_preferred(&self, request: &Request, route: &Route) -> Result<Reply, Error> {
        let asked = self.preferred.load(Ordering::Relaxed);
        let address = self.endpoints[asked].address();
        let (mut result, primary) = tokio::select! {
            biased;
            answered = self.endpoints[asked].follow(route) => answered,
            successor = self.successor_of_silent(asked) => {
                let error = Error::outcome_unknown(format!(
                    "{address} went silent: check whether the request took effect"
                ));
                (Err(error.with(|error| error.safe_to_retry = request.only_reads())), Some(successor))
            }
        };
        // A status is never forwarded, and that of a blank or cut-off replica would mislead.
        if matches!(&result, Ok(Reply::Status(status)) if *request == Request::Status && status.role != Role::Primary)
        {
            result = Err(Error::unavailable(format!("{address} is not the primary: try again")));
        }
        let failed =
            matches!(&result, Err(error) if error.code == Code::Unavailable && !error.past_limit);
        let hinted = primary.and_then(|primary| {
            self.endpoints.iter().position(|endpoint| *endpoint.address() == primary)
        });
        if let Some(next) = hinted.or(failed.then(|| (asked + 1) % self.endpoints.len())) {
            // Another request may have found a better one meanwhile.
            let _ =
                self.preferred.compare_exchange(asked, next, Ordering::Relaxed, Ordering::Relaxed);
        }
        result
    }

    /// Ends once replica `asked` answers nothing and another is primary. A long lock wait looks
    /// like a dead machine, so a timeout alone could not tell them apart this soon.
    async fn successor_of_silent(&self, asked: usize) -> Address {
        if self.endpoints.len() == 1 {
            return std::future::pending().await;
        }
        sleep(SILENCE).await;
        // Boxed, so that the many requests that end sooner do not carry this large future.
        Box::pin(async {
            loop {
                if let Ok(Ok(_)) = timeout(SILENCE, self.endpoints[asked].status()).await {
                    sleep(SILENCE).await;
                } else if let Ok(Some(primary)) = timeout(SILENCE, self.other_primary(asked)).await
                {
                    return primary;
                } else {
                    sleep(RETRY_PAUSE).await;
                }
            }
        })
        .await
    }

    async fn other_primary(&self, asked: usize) -> Option<Address> {
        let mut claims = FuturesUnordered::new();
        for other in (0..self.endpoints.len()).filter(|&other| other != asked) {
            let endpoint = &self.endpoints[other];
            claims.push(async move { (endpoint, endpoint.status().await) });
        }
        while let Some((endpoint, status)) = claims.next().await {
            if status.is_ok_and(|status| status.role == Role::Primary) {
                return Some(endpoint.address().clone());
            }
        }
        None
    }
}
