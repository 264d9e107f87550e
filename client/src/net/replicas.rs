//! Finds one shard's primary, and follows it when it moves.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use http::{HeaderName, HeaderValue};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::encoded::Encoded;
use super::endpoint::Hinted;
use super::{Access, Address, Endpoint, SHARD_HEADER};
use crate::wire::{CallAnswer, Reply, Role};
use crate::{Code, Error};

pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(25);
/// A replica that leaves even a status request unanswered for this long has gone silent.
const SILENCE: Duration = Duration::from_millis(700);

pub(super) struct Replicas {
    pub endpoints: Vec<Endpoint>,
    /// The index of the last one known to be primary, or else of the next one to try.
    preferred: AtomicUsize,
    /// The last for each replica. Requests share it, or thousands that wait for a lock would each
    /// open a connection.
    checks: Vec<Mutex<Option<SilenceCheck>>>,
}

/// When it ended, and the replica's successor if it was silent.
type SilenceCheck = (Instant, Option<Address>);

impl Replicas {
    pub fn new(shard: &str, urls: &[String], access: &Access) -> Result<Self, Error> {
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
        let checks = urls.iter().map(|_| Mutex::default()).collect();
        Ok(Self { endpoints, checks, preferred: AtomicUsize::new(0) })
    }

    pub fn count(&self) -> usize {
        self.endpoints.len()
    }

    /// Asks the preferred replica, once.
    pub async fn ask(&self, encoded: &Encoded, wants_primary: bool) -> Result<Reply, Error> {
        let asked = self.preferred.load(Ordering::Relaxed);
        let endpoint = &self.endpoints[asked];
        let asking = async {
            match endpoint.follow(encoded.clone()).await {
                // A status is never forwarded, and that of a blank or cut-off replica would mislead.
                (Ok(Reply::Status(status)), primary)
                    if wants_primary && status.role != Role::Primary =>
                {
                    let message = format!("{} is not the primary: try again", endpoint.address());
                    (Err(Error::unavailable(message)), primary)
                }
                answered => answered,
            }
        };
        self.watch(asked, encoded.only_reads, asking).await
    }

    pub async fn ask_batch(
        &self,
        batch: Bytes,
        pass_on: impl FnMut(CallAnswer),
    ) -> Result<(), Error> {
        let asked = self.preferred.load(Ordering::Relaxed);
        self.watch(asked, false, self.endpoints[asked].batch(batch, pass_on)).await
    }

    /// Awaits replica `asked` unless it goes silent, and learns from the result whom to ask next.
    async fn watch<R>(
        &self,
        asked: usize,
        only_reads: bool,
        asking: impl Future<Output = Hinted<R>>,
    ) -> Result<R, Error> {
        let (result, primary) = tokio::select! {
            biased;
            answered = asking => answered,
            successor = self.successor_of_silent(asked) => {
                let address = self.endpoints[asked].address();
                let error = Error::outcome_unknown(format!(
                    "{address} went silent: check whether the request took effect"
                ));
                (Err(error.with(|error| error.safe_to_retry = only_reads)), Some(successor))
            }
        };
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
        loop {
            let since = Instant::now();
            sleep(SILENCE).await;
            let mut check = self.checks[asked].lock().await;
            if check.as_ref().is_none_or(|(ended, _)| *ended <= since + SILENCE / 2) {
                // Boxed, so that the many requests that end sooner do not carry this large future.
                let successor = Box::pin(self.check_silence(asked)).await;
                *check = Some((Instant::now(), successor));
            }
            if let Some((_, Some(successor))) = &*check {
                return successor.clone();
            }
        }
    }

    /// `None` as soon as the replica answers, even if only that it is overloaded.
    async fn check_silence(&self, asked: usize) -> Option<Address> {
        loop {
            match timeout(SILENCE, self.endpoints[asked].status()).await {
                Ok(Ok(_)) => return None,
                Ok(Err(error)) if error.past_limit => return None,
                _ => {}
            }
            if let Ok(Some(primary)) = timeout(SILENCE, self.other_primary(asked)).await {
                return Some(primary);
            }
            sleep(RETRY_PAUSE).await;
        }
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
