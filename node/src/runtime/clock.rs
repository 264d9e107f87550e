//! The time, as the core is told it.

use std::time::{SystemTime, UNIX_EPOCH};

use tokio::time::Instant;

use crate::txn::Now;

pub struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn at(&self, now: Instant) -> Now {
        let wall = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Now { steady_ms: (now - self.0).as_millis() as u64, wall_us: wall.as_micros() as u64 }
    }
}
