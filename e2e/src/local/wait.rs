//! Waiting for a state, not for a time.

use std::time::{Duration, Instant};

/// Generous, since a test must pass on a busy machine too.
const GIVE_UP: Duration = Duration::from_secs(90);

/// Asks `check` until it gives a value.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(value) = check().await {
            return value;
        }
        assert!(began.elapsed() < GIVE_UP, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
