//! Bounds what many endpoints take together, for a program that calls on behalf of others.

use std::any::Any;
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Error;

/// Stands for memory until it is dropped.
pub(super) type Charge = Arc<dyn Any + Send + Sync>;

/// A bound on open connections, and on the memory of large answers while they are read.
/// Clones share it. See [`Access::within`](crate::Access::within).
#[derive(Clone)]
pub struct Allowance {
    regular: Arc<Semaphore>,
    urgent: Arc<Semaphore>,
    charge: Arc<dyn Fn(usize) -> Option<Charge> + Send + Sync>,
}

impl Allowance {
    /// Past `connections`, a request is refused as overload, unless it frees locks or asks for a
    /// status: that one waits for one of `urgent_connections` more.
    ///
    /// `charge` is asked for room before a large answer is read, and what it returns is held
    /// meanwhile. While it returns `None`, a read is refused and any other request waits.
    pub fn new<C: Send + Sync + 'static>(
        connections: usize,
        urgent_connections: usize,
        charge: impl Fn(usize) -> Option<C> + Send + Sync + 'static,
    ) -> Self {
        Self {
            regular: Arc::new(Semaphore::new(connections)),
            urgent: Arc::new(Semaphore::new(urgent_connections)),
            charge: Arc::new(move |bytes| Some(Arc::new(charge(bytes)?))),
        }
    }

    /// Also says whether the connection may be pooled. An urgent one may not: it could be taken by
    /// a request that waits for a lock.
    pub(super) async fn open(&self, urgent: bool) -> Result<(OwnedSemaphorePermit, bool), Error> {
        match self.regular.clone().try_acquire_owned() {
            Ok(place) => Ok((place, true)),
            Err(_) if urgent => {
                Ok((self.urgent.clone().acquire_owned().await.expect("it is never closed"), false))
            }
            Err(_) => Err(Error::overloaded(
                "the replica is at its limit of connections to others: try again shortly",
            )),
        }
    }

    pub(super) fn charge(&self, bytes: usize) -> Option<Charge> {
        (self.charge)(bytes)
    }
}
