//! Whether this replica keeps up with its primary.

/// Under load a healthy replica is always a few groups behind.
pub const UP_TO_DATE_EVENTS: u64 = 5_000;
/// A few events can be a great many bytes, so time counts too: 3 seconds.
const LATE_TICKS: usize = 60;

pub struct Lag {
    /// The highest event that a primary has said is committed.
    committed: u64,
    /// What `committed` was `ticks` ago.
    goal: u64,
    ticks: usize,
    /// Stays until a goal is reached in time, so that a slow replica is not ready now and then.
    is_late: bool,
}

impl Lag {
    pub fn new() -> Self {
        Self { committed: 0, goal: 0, ticks: 0, is_late: true }
    }

    pub fn note_committed(&mut self, event: u64) {
        self.committed = self.committed.max(event);
    }

    pub fn tick(&mut self, applied: u64) {
        self.ticks += 1;
        self.is_late |= self.ticks > LATE_TICKS;
        if applied >= self.goal {
            let was_in_time = self.ticks <= LATE_TICKS || applied >= self.committed;
            self.is_late &= !(self.goal > 0 && was_in_time);
            (self.goal, self.ticks) = (self.committed, 0);
        }
    }

    pub fn is_far_behind(&self, applied: u64) -> bool {
        applied < self.committed && (self.is_late || self.committed - applied > UP_TO_DATE_EVENTS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether it is far behind at each tick, with an event committed at each and applied `delay` later.
    fn verdicts(delay: u64) -> Vec<bool> {
        let mut lag = Lag::new();
        let mut verdict = |tick: u64| {
            lag.note_committed(1_000 + tick);
            lag.tick(1_000 + tick - delay);
            lag.is_far_behind(1_000 + tick - delay)
        };
        (0..500).map(&mut verdict).collect()
    }

    #[test]
    fn a_replica_that_is_steadily_late_is_never_taken_to_keep_up() {
        assert!(verdicts(80).iter().all(|&is_behind| is_behind));
        assert!(verdicts(5)[5..].iter().all(|&is_behind| !is_behind));
    }
}
