//! When a leader begins its next round trip, for a group of events or for a confirmation.
//!
//! What comes during a round waits for the next, which costs one message for all of it. But to wait
//! for the end of a long round, as between zones, would add half to each latency. So rounds may
//! overlap if they begin in different milliseconds.

/// Of each kind. So a primary that is cut off leaves few events in doubt.
const UNDER_WAY: usize = 4;

#[derive(Default)]
pub struct Rounds {
    /// The last event of each of the latest groups, oldest first.
    group_ends: [u64; UNDER_WAY],
    group_began_ms: u64,
    confirmation_began_ms: u64,
    now_ms: u64,
}

impl Rounds {
    pub fn set_time(&mut self, now_ms: u64) {
        self.now_ms = now_ms;
    }

    pub fn may_overlap_groups(&self, committed: u64) -> bool {
        self.group_ends[0] <= committed && self.group_began_ms < self.now_ms
    }

    pub fn may_overlap_confirmations(&self, under_way: usize) -> bool {
        under_way < UNDER_WAY && self.confirmation_began_ms < self.now_ms
    }

    pub fn begin_group(&mut self, last_event: u64) {
        self.group_ends.rotate_left(1);
        self.group_ends[UNDER_WAY - 1] = last_event;
        self.group_began_ms = self.now_ms;
    }

    pub fn begin_confirmation(&mut self) {
        self.confirmation_began_ms = self.now_ms;
    }
}
