//! Notices a quick run of small groups, as a lone writer makes, and stays awake through it.
//!
//! Such a write crosses several processors, and waking each from sleep costs about as much as
//! the work that it then does. Under a heavier load they do not sleep anyway.

use std::thread;
use std::time::{Duration, Instant};

/// Fewer could be chance, such as the steps of one transaction.
const RUN_GROUPS: usize = 8;

pub struct QuickRun {
    /// The longest gap within a run, and so the longest that polling is in vain.
    gap: Duration,
    run_groups: usize,
    run_ends: Instant,
}

impl QuickRun {
    pub fn new(gap: Duration, processors: usize) -> Self {
        // Polling would take a lone processor from the work, or use up a container's quota.
        let gap = if processors > 1 { gap } else { Duration::ZERO };
        Self { gap, run_groups: 0, run_ends: Instant::now() }
    }

    pub fn note_group(&mut self, is_small: bool, now: Instant) {
        let continues = is_small && now < self.run_ends;
        self.run_groups = if continues { self.run_groups + 1 } else { 1 };
        self.run_ends = now + self.gap;
    }

    /// Returns when there is input, or when sleeping is the better way to wait for it.
    pub async fn poll(&self, has_input: impl Fn() -> bool) {
        while !has_input() && self.is_on(Instant::now()) {
            // This runs the other tasks and looks at the sockets. The next lets other threads run.
            tokio::task::yield_now().await;
            if !has_input() {
                thread::yield_now();
            }
        }
    }

    pub fn is_on(&self, now: Instant) -> bool {
        self.run_groups >= RUN_GROUPS && now < self.run_ends
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    const GAP: Duration = Duration::from_millis(1);

    /// Notes so many small groups, `apart` from each other, and gives the time of the last.
    fn note(run: &mut QuickRun, groups: usize, after: Instant, apart: Duration) -> Instant {
        (0..groups).fold(after, |last, _| {
            run.note_group(true, last + apart);
            last + apart
        })
    }

    #[test]
    fn it_is_on_from_the_eighth_quick_group_until_a_gap_has_passed() {
        let mut run = QuickRun::new(GAP, 2);
        let seventh = note(&mut run, 7, Instant::now(), GAP / 2);
        assert!(!run.is_on(seventh));
        let eighth = note(&mut run, 1, seventh, GAP / 2);
        assert!(run.is_on(eighth + GAP / 2));
        assert!(!run.is_on(eighth + GAP));
    }

    #[test]
    fn a_large_group_or_a_late_one_ends_the_run() {
        for (is_small, apart) in [(false, GAP / 2), (true, GAP)] {
            let mut run = QuickRun::new(GAP, 2);
            let next = note(&mut run, 100, Instant::now(), GAP / 2) + apart;
            run.note_group(is_small, next);
            assert!(!run.is_on(next));
        }
    }

    #[test]
    fn it_is_never_on_with_one_processor_or_when_turned_off() {
        for mut run in [QuickRun::new(GAP, 1), QuickRun::new(Duration::ZERO, 2)] {
            let last = note(&mut run, 100, Instant::now(), Duration::ZERO);
            assert!(!run.is_on(last));
        }
    }

    #[tokio::test]
    async fn other_tasks_run_while_it_polls() {
        let mut run = QuickRun::new(Duration::from_secs(60), 2);
        note(&mut run, RUN_GROUPS, Instant::now(), Duration::ZERO);
        let has_input = Cell::new(false);
        let waiter = async {
            run.poll(|| has_input.get()).await;
            assert!(has_input.get());
        };
        tokio::join!(waiter, async {
            tokio::time::sleep(GAP).await;
            has_input.set(true);
        });
    }
}
