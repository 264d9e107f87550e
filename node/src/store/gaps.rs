//! Ranges of keys in which scans found nothing but deleted rows.
//!
//! A deletion is an entry, in the layers until a checkpoint and in the `lsm` until a compaction.
//! Without this, each look at the head of a queue would step over all that ever left it.

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};
use std::ops::Range;

/// When they take more, all are forgotten. Scans find again those that matter.
const MOST_BYTES: usize = 4 << 20;
const GAP_OVERHEAD_BYTES: usize = 128;

#[derive(Default)]
pub struct Gaps {
    /// From each start to its end. They do not touch.
    ends: BTreeMap<Vec<u8>, Vec<u8>>,
    bytes: usize,
}

impl Gaps {
    /// The gap that holds `key`.
    pub fn around(&self, key: &[u8]) -> Option<Range<&[u8]>> {
        self.last_from(key).map(|(start, end)| &start[..]..&end[..]).filter(|gap| key < gap.end)
    }

    pub fn add(&mut self, Range { mut start, mut end }: Range<Vec<u8>>) {
        while let Some((touched, _)) = self.last_from(&end).filter(|(_, end)| **end >= start) {
            let touched = self.remove(touched.clone());
            (start, end) = (start.min(touched.start), end.max(touched.end));
        }
        self.insert(start..end);
    }

    /// Notes that `key` now has a row.
    pub fn fill(&mut self, key: &[u8]) {
        if let Some((start, _)) = self.last_from(key).filter(|(_, end)| key < &end[..]) {
            let gap = self.remove(start.clone());
            self.insert(gap.start..key.to_vec());
            self.insert(successor(key)..gap.end);
        }
    }

    /// The last gap that starts no later than `key`.
    fn last_from(&self, key: &[u8]) -> Option<(&Vec<u8>, &Vec<u8>)> {
        self.ends.range::<[u8], _>((Unbounded, Included(key))).next_back()
    }

    fn insert(&mut self, gap: Range<Vec<u8>>) {
        if self.bytes > MOST_BYTES {
            *self = Self::default();
        }
        if !gap.is_empty() {
            self.bytes += bytes(&gap);
            self.ends.insert(gap.start, gap.end);
        }
    }

    fn remove(&mut self, start: Vec<u8>) -> Range<Vec<u8>> {
        let end = self.ends.remove(&start).expect("it was just found");
        let gap = start..end;
        self.bytes -= bytes(&gap);
        gap
    }
}

fn bytes(gap: &Range<Vec<u8>>) -> usize {
    gap.start.len() + gap.end.len() + GAP_OVERHEAD_BYTES
}

/// The least key that is greater.
pub fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}
