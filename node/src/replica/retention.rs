//! Which segments a checkpoint purges.

use std::collections::VecDeque;

use super::Config;
use crate::consensus::LogReader;
use crate::store::binlog::History;

/// How many more segments are kept for a reader that lags. Past that a clone is the shorter way.
const CATCH_UP_SEGMENTS: usize = 64;
/// For so long an event that the feed or the archive has asked for is kept, with all after it.
const READ_KEPT_MS: u64 = 300_000;
const READS_JOINED_MS: u64 = 10_000;

/// What the feed and the archive have lately asked for. Readers have no names: one that comes
/// back, perhaps through another replica, needs what it read a moment ago.
#[derive(Default)]
pub struct RecentReads {
    /// When a stretch of time began, and the least event asked for in it.
    stretches: VecDeque<(u64, u64)>,
}

impl RecentReads {
    pub fn note(&mut self, event: u64, now_ms: u64) {
        match self.stretches.back_mut().filter(|(since_ms, _)| now_ms < since_ms + READS_JOINED_MS)
        {
            Some((_, least)) => *least = event.min(*least),
            None => self.stretches.push_back((now_ms, event)),
        }
    }

    pub fn expire(&mut self, now_ms: u64) {
        let is_old =
            |(since_ms, _): &mut (u64, u64)| now_ms > *since_ms + READS_JOINED_MS + READ_KEPT_MS;
        while self.stretches.pop_front_if(is_old).is_some() {}
    }

    pub fn first_event(&self) -> Option<u64> {
        self.stretches.iter().map(|(_, event)| *event).min()
    }
}

/// How many of the oldest may go, with a checkpoint at `applied`. Prepared branches keep no
/// segment: the checkpoint holds them.
pub fn segments_to_purge(
    history: &History,
    applied: u64,
    readers: &[LogReader],
    first_read: Option<u64>,
    spare_bytes: i64,
    config: &Config,
) -> usize {
    let behind_checkpoint = history.position_of(applied + 1);
    let Ok(spare_bytes) = u64::try_from(spare_bytes) else { return behind_checkpoint };
    let unretained = behind_checkpoint.saturating_sub(config.retain_segments);
    // As much is kept for a clone as stays spare, so writes always have half of the room.
    let affordable = (spare_bytes / config.segment_bytes).try_into().unwrap_or(usize::MAX);
    let position = |reader: &LogReader| {
        let most = CATCH_UP_SEGMENTS.max(if reader.follows_clone { affordable } else { 0 });
        history.position_of(reader.next_event).max(unretained.saturating_sub(most))
    };
    let for_reads = first_read.map(|event| {
        // A commit does not repeat a prepare of the segment before its own.
        history
            .position_of(event)
            .saturating_sub(1)
            .max(unretained.saturating_sub(CATCH_UP_SEGMENTS.min(affordable)))
    });
    readers.iter().map(position).chain(for_reads).fold(unretained, usize::min)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::binlog::segment::Segment;

    /// Of 1,000 segments of one event and 1 KiB each, with two to be retained.
    fn purged(readers: &[(u64, bool)], spare_bytes: i64) -> usize {
        purged_with(readers, None, spare_bytes)
    }

    fn purged_with(readers: &[(u64, bool)], first_read: Option<u64>, spare_bytes: i64) -> usize {
        let segment = |number| Segment { number, first_event: number };
        let mut history = History::new(1, segment(1), 1);
        history.segments.extend((2..=1_001).map(segment));
        let reader = |&(next_event, follows_clone)| LogReader { next_event, follows_clone };
        let config = Config {
            name: String::new(),
            url: String::new(),
            segment_bytes: 1 << 10,
            retain_segments: 2,
            memtable_bytes: 0,
            snapshot_bytes: 0,
            reserve_bytes: 0,
            seed: 0,
            supported_level: Default::default(),
        };
        let readers = Vec::from_iter(readers.iter().map(reader));
        segments_to_purge(&history, 1_000, &readers, first_read, spare_bytes, &config)
    }

    #[test]
    fn the_feed_keeps_segments_up_to_a_bound_and_never_more_than_half_the_room() {
        assert_eq!(purged_with(&[], Some(990), 1 << 30), 988);
        assert_eq!(purged_with(&[], Some(11), 1 << 30), 998 - CATCH_UP_SEGMENTS);
        assert_eq!(purged_with(&[], Some(11), 10 << 10), 988);
        assert_eq!(purged_with(&[], Some(11), -1), 1_000);
    }

    #[test]
    fn what_was_read_is_kept_for_five_minutes() {
        let mut reads = RecentReads::default();
        (0..100).for_each(|second| reads.note(second, second * 1_000));
        let mut first_at = |second: u64| {
            reads.expire(second * 1_000);
            reads.first_event()
        };
        assert_eq!([309, 365, 410].map(&mut first_at), [Some(0), Some(60), None]);
    }

    #[test]
    fn a_clone_keeps_its_segments_while_the_disk_has_room_and_a_laggard_only_a_few() {
        assert_eq!(purged(&[], 1 << 30), 998);
        assert_eq!(purged(&[(990, false), (999, false)], 1 << 30), 989);
        assert_eq!(purged(&[(11, false)], 1 << 30), 998 - CATCH_UP_SEGMENTS);
        assert_eq!(purged(&[(5, false), (11, true)], 1 << 30), 10);
        assert_eq!(purged(&[(11, true)], 100 << 10), 898);
        assert_eq!(purged(&[(11, true)], -1), 1_000);
    }
}
