//! Encodes a primary's events, with their stamps once the shard's level allows them.

use bytes::Bytes;

use crate::format::{Ended, Event, Level, Logged, Outcome, Stamp, encode};

#[derive(Default)]
pub struct Stamper {
    pub level: Level,
    /// Events before this one may soon be purged.
    pub first_recent: u64,
    next: Stamp,
}

impl Stamper {
    pub fn set_time(&mut self, wall_us: u64) {
        self.next.wall_us = wall_us;
    }

    pub fn note_reader(&mut self, from: u64) {
        self.next.read_from = Some(self.next.read_from.map_or(from, |least| least.min(from)));
    }

    /// Call it just before `event`, which is of that prepared branch, is encoded.
    pub fn note_branch(&mut self, event: &Event, branch: &Logged) {
        let Event::Finish { outcome, .. } = event else { return };
        let is_late = *outcome == Outcome::Committed && branch.event < self.first_recent;
        self.next.ended = Some(Ended {
            prepare: branch.event,
            home: branch.prepared.home.as_ref().map(|home| home.shard.clone()),
            restated: is_late.then(|| branch.prepared.clone()),
        });
    }

    pub fn encode(&mut self, event: &Event) -> Bytes {
        let blank = Stamp { wall_us: self.next.wall_us, ..Stamp::default() };
        let stamp = std::mem::replace(&mut self.next, blank);
        if self.level > Level::ONE { event.encode_stamped(&stamp) } else { encode(event) }.into()
    }
}
