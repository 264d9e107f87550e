//! Waiting for the cluster to get somewhere.

use std::thread;
use std::time::{Duration, Instant};

/// Only ends a test that hangs: no test passes or fails by being quick.
pub(super) const GIVE_UP: Duration = Duration::from_secs(180);
const POLL: Duration = Duration::from_millis(400);

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(start.elapsed() < GIVE_UP, "gave up after {GIVE_UP:?} of waiting for {what}");
        thread::sleep(POLL);
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}
