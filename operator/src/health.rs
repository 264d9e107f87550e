//! Whether the operator can do its work, for its readiness probe.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

/// A part that has not been heard of for so long is stuck, and a failure so old has passed.
const SILENCE: Duration = Duration::from_secs(10);
/// A watch fails once whenever it has fallen behind, and once more if the API server restarts.
const FAILURES_IN_A_ROW: u32 = 3;

#[derive(Clone, Default)]
pub struct Health(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    last_pulse: Option<Instant>,
    /// By kind.
    watches: BTreeMap<String, Failures>,
}

struct Failures {
    count: u32,
    last: Instant,
    cause: String,
}

impl Health {
    /// The controllers' thread runs, and its caches are filled.
    pub fn pulse(&self, now: Instant) {
        self.state().last_pulse = Some(now);
    }

    /// Nothing says that a quiet watch works again, but that it stops failing.
    pub fn watch_failed(&self, kind: &str, cause: String, now: Instant) {
        let watches = &mut self.state().watches;
        let earlier = watches.get(kind).filter(|it| now - it.last < SILENCE);
        let count = earlier.map_or(0, |it| it.count).saturating_add(1);
        watches.insert(kind.into(), Failures { count, last: now, cause });
    }

    pub fn trouble(&self, now: Instant) -> Option<String> {
        let state = self.state();
        let mut watches = state.watches.iter();
        let failing =
            watches.find(|(_, it)| it.count >= FAILURES_IN_A_ROW && now - it.last < SILENCE);
        match (failing, state.last_pulse) {
            (Some((kind, it)), _) => Some(format!("cannot watch the kind {kind}: {}", it.cause)),
            (None, None) => Some("still reading the cluster".into()),
            (None, Some(last)) => {
                (now - last > SILENCE).then(|| "the controllers are stuck".into())
            }
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("nothing panics under this lock")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_operator_is_not_ready_before_it_starts_while_a_watch_keeps_failing_or_when_stuck() {
        let (health, start) = (Health::default(), Instant::now());
        let at = |second: u64| start + Duration::from_secs(second);
        assert!(health.trouble(at(0)).is_some());
        for second in [0, 2, 4] {
            health.pulse(at(second));
            assert_eq!(health.trouble(at(second)), None);
            health.watch_failed("Shard", "forbidden".into(), at(second));
        }
        assert_eq!(health.trouble(at(5)).unwrap(), "cannot watch the kind Shard: forbidden");
        health.pulse(at(15));
        assert_eq!(health.trouble(at(15)), None);
        assert_eq!(health.trouble(at(26)).unwrap(), "the controllers are stuck");
    }
}
