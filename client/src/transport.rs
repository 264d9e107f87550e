//! All that the coordinator and the resolver need of the world.

use std::time::Duration;

use crate::wire::{Reply, Request};
use crate::{Error, Secret};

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

    fn sleep(&self, duration: Duration) -> impl Future<Output = ()> + Send;

    /// Milliseconds since 1970. Only orders gtrids: no promise depends on it.
    fn now_ms(&self) -> u64;

    fn new_secret(&self) -> Secret {
        Secret::random()
    }
}
