//! All that the coordinator and the resolver need of the world.

use std::time::{Duration, SystemTime};

use crate::wire::{Extras, Reply, Request};
use crate::{Error, Secret};

const ATTEMPTS: u32 = 3;
const PAUSE: Duration = Duration::from_millis(100);

/// Reaches shards by name. Programs use HTTP, a node calls itself directly, and the simulator
/// supplies a fake network and clock.
pub trait Transport: Clone + Send + Sync + 'static {
    /// Delivers `request` to the shard's primary, and never resends one that may have taken effect.
    /// A failure of the network is `XAER_RMFAIL`, with `safe_to_retry` if nothing was delivered.
    fn call(
        &self,
        shard: &str,
        request: Request,
    ) -> impl Future<Output = Result<Reply, Error>> + Send;

    /// As [`call`](Self::call). A request with an idempotency key may be resent after all.
    fn call_with(
        &self,
        shard: &str,
        request: Request,
        extras: Extras,
    ) -> impl Future<Output = Result<Reply, Error>> + Send {
        async move {
            if !extras.is_empty() {
                return Err(Error::invalid(
                    "this transport carries no extras: implement `call_with`",
                ));
            }
            self.call(shard, request).await
        }
    }

    fn sleep(&self, duration: Duration) -> impl Future<Output = ()> + Send {
        tokio::time::sleep(duration)
    }

    /// Milliseconds since 1970. Only orders gtrids: no promise depends on it.
    fn now_ms(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
    }

    fn new_secret(&self) -> Secret {
        Secret::random()
    }
}

/// Sends a request that is harmless to repeat, again if its answer is lost.
pub(crate) async fn insist<R: TryFrom<Reply, Error = Error>>(
    transport: &impl Transport,
    shard: &str,
    request: Request,
) -> Result<R, Error> {
    for _ in 1..ATTEMPTS {
        match transport.call(shard, request.clone()).await {
            Err(error) if error.is_outcome_unknown() => transport.sleep(PAUSE).await,
            result => return result?.try_into(),
        }
    }
    transport.call(shard, request).await?.try_into()
}
