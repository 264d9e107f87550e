//! The snapshots that a primary keeps, by id, by age and by deadline.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;

use super::SnapshotId;

/// What a snapshot, or a row that it holds, takes beyond keys and values.
const ITEM_BYTES: usize = 200;

pub type Rows = BTreeMap<Bytes, Option<Bytes>>;

/// What keeps the state after `event` readable.
pub struct Pin {
    pub event: u64,
    pub deadline_ms: u64,
    /// The writes of the branches that were prepared then, and belong to the snapshot. `None`
    /// while its instant is being chosen, which may then be any event from `event` on.
    pub committed: Option<Rows>,
}

impl Pin {
    fn bytes(&self) -> usize {
        let rows = self.committed.iter().flatten();
        let bytes = rows.map(|(key, value)| key.len() + value.as_ref().map_or(0, Bytes::len));
        ITEM_BYTES + bytes.map(|bytes| ITEM_BYTES + bytes).sum::<usize>()
    }
}

type Index = BTreeSet<(u64, SnapshotId)>;

#[derive(Default)]
pub struct Pins {
    by_id: BTreeMap<SnapshotId, Pin>,
    by_event: Index,
    unfixed_by_event: Index,
    by_deadline: Index,
    pub bytes: usize,
}

impl Pins {
    pub fn get(&self, id: SnapshotId) -> Option<&Pin> {
        self.by_id.get(&id)
    }

    pub fn insert(&mut self, id: SnapshotId, pin: Pin) {
        self.remove(id);
        self.by_event.insert((pin.event, id));
        self.unfixed_by_event.extend(pin.committed.is_none().then_some((pin.event, id)));
        self.by_deadline.insert((pin.deadline_ms, id));
        self.bytes += pin.bytes();
        self.by_id.insert(id, pin);
    }

    pub fn remove(&mut self, id: SnapshotId) {
        let Some(pin) = self.by_id.remove(&id) else { return };
        self.by_event.remove(&(pin.event, id));
        self.unfixed_by_event.remove(&(pin.event, id));
        self.by_deadline.remove(&(pin.deadline_ms, id));
        self.bytes -= pin.bytes();
    }

    pub fn remove_oldest(&mut self) -> bool {
        self.by_event.first().copied().map(|(_, id)| self.remove(id)).is_some()
    }

    pub fn remove_one_expired(&mut self, now_ms: u64) -> bool {
        let expired = self.by_deadline.first().filter(|(deadline_ms, _)| *deadline_ms <= now_ms);
        expired.copied().map(|(_, id)| self.remove(id)).is_some()
    }

    /// Whether a snapshot is, or may yet be, of the state after one of these events.
    pub fn may_read(&self, events: Range<u64>) -> bool {
        let first = self.by_event.range((events.start, SnapshotId([0; 16]))..).next();
        let starts = first.map(|(event, _)| *event).into_iter().chain(self.oldest_unfixed());
        starts.min().is_some_and(|event| event < events.end)
    }

    pub fn oldest(&self) -> Option<u64> {
        self.by_event.first().map(|(event, _)| *event)
    }

    pub fn newest(&self) -> Option<u64> {
        self.by_event.last().map(|(event, _)| *event)
    }

    pub fn oldest_unfixed(&self) -> Option<u64> {
        self.unfixed_by_event.first().map(|(event, _)| *event)
    }
}
