//! What all requests share, and how the node stops taking them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use super::body::BodyReader;
use super::limits::Limits;
use super::response::AnswerEncoder;
use crate::metrics::Metrics;
use crate::routing::Dispatcher;
use crate::security::{BrowserGuard, LiveCredentials};

/// Long enough for a client that is between two requests to send the second.
const NEXT_REQUEST_WAIT: Duration = Duration::from_millis(100);
/// Each holds buffers, a thread, and a view that keeps the engines from reusing their space.
const BACKUPS_AT_ONCE: usize = 4;

pub struct Server {
    pub(super) dispatcher: Dispatcher,
    pub(super) credentials: LiveCredentials,
    pub(super) browsers: BrowserGuard,
    pub(super) metrics: Arc<Metrics>,
    pub(super) limits: Limits,
    pub(super) bodies: BodyReader,
    pub(super) answers: AnswerEncoder,
    pub(super) backups: Arc<Semaphore>,
    /// Each request holds a clone for as long as it lives, however it ends.
    pub(super) in_flight: Arc<()>,
    stopping: AtomicBool,
}

impl Server {
    pub fn new(
        dispatcher: Dispatcher,
        credentials: LiveCredentials,
        browsers: BrowserGuard,
        metrics: Arc<Metrics>,
        limits: Limits,
    ) -> Self {
        Self {
            bodies: BodyReader::new(limits.max_buffered_bytes),
            answers: AnswerEncoder::new(dispatcher.handle().answer_budget().clone()),
            backups: Arc::new(Semaphore::new(BACKUPS_AT_ONCE)),
            in_flight: Arc::default(),
            stopping: AtomicBool::default(),
            dispatcher,
            credentials,
            browsers,
            metrics,
            limits,
        }
    }

    /// Lets requests finish, for up to `limit`. Each answer now tells its client to close the
    /// connection, so that none sends a request into one that is about to break.
    pub async fn drain(&self, limit: Duration) {
        self.stopping.store(true, Relaxed);
        sleep(NEXT_REQUEST_WAIT).await;
        self.await_answers(limit).await;
    }

    pub async fn await_answers(&self, limit: Duration) {
        let deadline = Instant::now() + limit;
        while Arc::strong_count(&self.in_flight) > 1 && Instant::now() < deadline {
            sleep(Duration::from_millis(10)).await;
        }
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }
}
