//! Which segments a checkpoint purges.

use super::Config;
use crate::consensus::LogReader;
use crate::store::binlog::History;

/// How many more segments are kept for a reader that lags. Past that a clone is the shorter way.
const CATCH_UP_SEGMENTS: usize = 64;

/// How many of the oldest may go, with a checkpoint at `applied`. Prepared branches keep no
/// segment: the checkpoint holds them.
pub fn segments_to_purge(
    history: &History,
    applied: u64,
    readers: &[LogReader],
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
    readers.iter().map(position).fold(unretained, usize::min)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::binlog::segment::Segment;

    /// Of 1,000 segments of one event and 1 KiB each, with two to be retained.
    fn purged(readers: &[(u64, bool)], spare_bytes: i64) -> usize {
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
        segments_to_purge(&history, 1_000, &readers, spare_bytes, &config)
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
