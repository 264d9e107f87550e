//! What is known of one connection, and how long its client may keep the node waiting.

use std::sync::{Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

/// Between requests a connection may be silent for this many read timeouts.
const IDLE_FACTOR: u32 = 3;

/// Requests only move the deadline. One timer for each connection watches it, so that a request
/// sets no timer of its own.
pub struct Connection {
    pub read_timeout: Duration,
    /// Past the limit on connections: served only for health, metrics and peers.
    pub surplus: bool,
    /// After a TLS handshake: whether the client showed a certificate of this shard.
    pub certified: OnceLock<bool>,
    deadline: Mutex<Option<Instant>>,
}

impl Connection {
    pub fn new(read_timeout: Duration, surplus: bool) -> Self {
        let deadline = Mutex::new(Some(Instant::now() + read_timeout));
        Self { read_timeout, surplus, certified: OnceLock::new(), deadline }
    }

    pub fn await_body(&self) {
        *self.deadline() = Some(Instant::now() + self.read_timeout);
    }

    /// The client waits for the node, which may take as long as it needs.
    pub fn work(&self) {
        *self.deadline() = None;
    }

    /// The client is to read what was sent, and then perhaps to ask again.
    pub fn await_client(&self) {
        *self.deadline() = Some(Instant::now() + self.read_timeout * IDLE_FACTOR);
    }

    pub async fn timed_out(&self) {
        loop {
            let now = Instant::now();
            let next_look = now + self.read_timeout;
            let deadline = self.deadline().unwrap_or(next_look);
            if deadline <= now {
                return;
            }
            sleep_until(deadline.min(next_look)).await;
        }
    }

    fn deadline(&self) -> MutexGuard<'_, Option<Instant>> {
        self.deadline.lock().expect("nothing panics under this lock")
    }
}
