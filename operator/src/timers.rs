//! How long something has been so. An operator that starts anew only waits longer.

use std::collections::HashMap;
use std::time::{Duration, Instant};

#[derive(Default)]
pub struct Timers(HashMap<String, Instant>);

impl Timers {
    /// Keeps these running, starts those that do not run yet, and drops all others.
    pub fn run_only(&mut self, keys: impl IntoIterator<Item = String>, now: Instant) {
        let timer = |key: String| {
            let since = self.0.get(&key).copied().unwrap_or(now);
            (key, since)
        };
        self.0 = keys.into_iter().map(timer).collect();
    }

    pub fn elapsed(&self, key: &str, now: Instant) -> Option<Duration> {
        Some(now - *self.0.get(key)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timer_starts_again_after_a_break() {
        let (mut timers, start) = (Timers::default(), Instant::now());
        let at = |second: u64| start + Duration::from_secs(second);
        timers.run_only(["a".into(), "b".into()], at(0));
        timers.run_only(["a".into()], at(1));
        timers.run_only(["a".into(), "b".into()], at(2));
        let seconds = |key| timers.elapsed(key, at(5)).map(|it| it.as_secs());
        assert_eq!(["a", "b", "c"].map(seconds), [Some(5), Some(3), None]);
    }
}
