//! Connections to one address, kept for the next request.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::Full;
use hyper::client::conn::http1::SendRequest;

/// Well below a node's own limit: a request that meets the node's close has an unknown outcome.
pub(super) const IDLE_LIMIT: Duration = Duration::from_secs(4);
/// Each idle connection holds a file here, and one of the node's places.
const IDLE_CONNECTIONS: usize = 512;

pub(super) type Pooled = SendRequest<Full<Bytes>>;

/// The oldest connection is at the front.
#[derive(Default)]
pub(super) struct Pool(Mutex<VecDeque<(Instant, Pooled)>>);

impl Pool {
    pub fn take(&self) -> Option<Pooled> {
        self.close_old();
        self.lock().pop_back().map(|(_, connection)| connection)
    }

    pub fn keep(&self, connection: Pooled) {
        let mut idle = self.lock();
        if idle.len() == IDLE_CONNECTIONS {
            idle.pop_front();
        }
        idle.push_back((Instant::now(), connection));
    }

    pub fn close_old(&self) {
        let mut idle = self.lock();
        while idle.pop_front_if(|(since, _)| since.elapsed() > IDLE_LIMIT).is_some() {}
    }

    pub fn clear(&self) {
        self.lock().clear();
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<(Instant, Pooled)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
