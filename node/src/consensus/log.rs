//! The binlog as Raft sees it. The newest events are in memory; older ones are fetched by a job.

use std::cell::Cell;
use std::collections::VecDeque;

use anyhow::Result;
use raft::eraftpb::{ConfState, Entry, EntryType, HardState, Snapshot};
use raft::{GetEntriesContext, RaftState, Storage, StorageError};

use crate::format::{Event, Ledger, Level};
use crate::store::binlog::{History, Record, Vote};
use crate::store::disk::Disk;

/// How much of what is applied stays in memory, for replicas that lag a little.
const CACHE_BYTES: usize = 8 << 20;
/// Enough for the replicas that can lag at once in a shard of seven.
const FETCHED_RUNS: usize = 3;
const FETCH_BYTES: usize = 4 << 20;

/// A read of old events from the binlog's files.
pub struct Fetch {
    history: History,
    from: u64,
    to: u64,
}

impl Fetch {
    pub fn run(self, disk: &dyn Disk) -> Result<Vec<Record>> {
        let (mut records, mut bytes) = (Vec::new(), 0);
        self.history.read(disk, self.from, self.to, |record| {
            bytes += size_of::<Entry>() + record.event.len();
            records.push(record);
            Ok(bytes < FETCH_BYTES)
        })?;
        Ok(records)
    }
}

pub struct RaftLog {
    pub history: History,
    /// The first event that can be sent. A replica that needs an earlier one is cloned.
    pub first: u64,
    pub applied: u64,
    pub is_fetching: bool,
    /// An event that Raft asked for, and that is only on disk.
    wanted: Cell<Option<u64>>,
    last: u64,
    /// Reaches to `last`, and holds at least all that is not applied.
    cache: VecDeque<Entry>,
    cache_bytes: usize,
    fetched: VecDeque<Vec<Entry>>,
    /// The last place in the log that a raise has had, and the highest level of those not yet passed.
    raise: (u64, Level),
    initial: RaftState,
}

impl RaftLog {
    pub fn new(history: History, ledger: &Ledger, vote: Vote, unapplied: VecDeque<Record>) -> Self {
        let ids = |voter: bool| {
            ledger
                .membership
                .members
                .iter()
                .filter(move |member| member.voter == voter)
                .map(|member| member.id.0)
        };
        let hard_state = HardState {
            term: vote.term,
            vote: vote.voted_for,
            commit: vote.commit,
            ..HardState::default()
        };
        let raise = unapplied.iter().fold((0, Level::ONE), |raise, record| {
            Event::raised_level(&record.event).map_or(raise, |to| (record.number, to.max(raise.1)))
        });
        let cache: VecDeque<Entry> = unapplied.into_iter().map(entry).collect();
        Self {
            first: history.first_retained(),
            history,
            applied: ledger.applied,
            is_fetching: false,
            wanted: Cell::default(),
            last: ledger.applied + cache.len() as u64,
            cache_bytes: cache.iter().map(bytes).sum(),
            cache,
            fetched: VecDeque::new(),
            raise,
            initial: RaftState::new(hard_state, ConfState::from((ids(true), ids(false)))),
        }
    }

    pub fn append(&mut self, entry: Entry) {
        while let Some(replaced) = self.cache.pop_back_if(|last| last.index >= entry.index) {
            self.cache_bytes -= bytes(&replaced);
        }
        if let Some(level) = Event::raised_level(&entry.data) {
            self.raise = (self.raise.0.max(entry.index), self.pending_level().max(level));
        }
        self.history.record(entry.index, entry.term);
        self.last = entry.index;
        self.cache_bytes += bytes(&entry);
        self.cache.push_back(entry);
    }

    /// A raise that was replaced here may yet be committed, so it counts until its place is applied.
    pub fn pending_level(&self) -> Level {
        if self.raise.0 > self.applied { self.raise.1 } else { Level::ONE }
    }

    /// No replica needs the events up to `unneeded`.
    pub fn trim(&mut self, unneeded: u64, is_followed: bool) {
        while let Some(oldest) = self.cache.front().filter(|oldest| oldest.index <= self.applied) {
            if (is_followed || oldest.index > unneeded) && self.cache_bytes <= CACHE_BYTES {
                break;
            }
            self.cache_bytes -= bytes(oldest);
            self.cache.pop_front();
        }
        self.fetched.retain(|run| run.last().is_some_and(|last| last.index > unneeded));
    }

    pub fn first_cached(&self) -> u64 {
        self.last + 1 - self.cache.len() as u64
    }

    pub fn next_fetch(&mut self) -> Option<Fetch> {
        let from = self.wanted.take().filter(|&from| !self.is_fetching && from >= self.first)?;
        self.is_fetching = true;
        Some(Fetch { history: self.history.clone(), from, to: self.applied })
    }

    pub fn fetched(&mut self, records: Result<Vec<Record>>) {
        self.is_fetching = false;
        match records {
            Ok(records) => {
                self.fetched.truncate(FETCHED_RUNS - 1);
                self.fetched.push_front(records.into_iter().map(entry).collect());
            }
            Err(cause) => {
                tracing::warn!(
                    "cannot read old events for a lagging replica, which will be cloned: {cause:#}"
                );
                self.first = self.first.max(self.first_cached());
            }
        }
    }

    pub fn cached(&self, from: u64) -> Option<impl Iterator<Item = Record>> {
        let skipped = from.checked_sub(self.first_cached())? as usize;
        Some(self.cache.range(skipped.min(self.cache.len())..).map(record))
    }

    pub fn unapplied(&self) -> impl Iterator<Item = Record> {
        self.cache.iter().filter(|entry| entry.index > self.applied).map(record)
    }
}

impl Storage for RaftLog {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(self.initial.clone())
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        let max_bytes = max_size.into().unwrap_or(u64::MAX);
        if let Some(skipped) = low.checked_sub(self.first_cached()) {
            return Ok(take(self.cache.range(skipped as usize..), high, max_bytes));
        }
        if low < self.first {
            return Err(StorageError::Compacted.into());
        }
        let from_low = |run: &'_ Vec<Entry>| {
            let rest = run
                .get(low.checked_sub(run.first()?.index)? as usize..)
                .filter(|rest| !rest.is_empty())?;
            Some(take(rest.iter(), high, max_bytes))
        };
        self.fetched.iter().find_map(from_low).ok_or_else(|| {
            self.wanted.set(Some(low));
            StorageError::LogTemporarilyUnavailable.into()
        })
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        match index {
            _ if index + 1 < self.first => Err(StorageError::Compacted.into()),
            _ if index > self.last => Err(StorageError::Unavailable.into()),
            _ => Ok(self.history.term(index)),
        }
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.first)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.last)
    }

    /// Only a signal: the message that carries it is never sent, and a clone goes in its place.
    fn snapshot(&self, _request_index: u64, _to: u64) -> raft::Result<Snapshot> {
        let mut snapshot = Snapshot::default();
        snapshot.mut_metadata().index = self.applied;
        Ok(snapshot)
    }
}

/// At least one entry, however large.
fn take<'a>(entries: impl Iterator<Item = &'a Entry>, high: u64, max_bytes: u64) -> Vec<Entry> {
    let mut taken = 0;
    let fits = |entry: &&Entry| {
        let has_room = taken == 0 || taken + bytes(entry) as u64 <= max_bytes;
        taken += bytes(entry) as u64;
        entry.index < high && has_room
    };
    entries.take_while(fits).cloned().collect()
}

pub fn bytes(entry: &Entry) -> usize {
    size_of::<Entry>() + entry.data.len() + entry.context.len()
}

/// Raft reads the data of a membership change itself, so there our event rides in the context.
pub fn record(entry: &Entry) -> Record {
    let (event, raft_change) = match entry.get_entry_type() {
        EntryType::EntryNormal => (&entry.data, &entry.context),
        EntryType::EntryConfChange | EntryType::EntryConfChangeV2 => (&entry.context, &entry.data),
    };
    Record {
        number: entry.index,
        term: entry.term,
        event: event.clone(),
        raft_change: raft_change.clone(),
    }
}

fn entry(Record { number, term, event, raft_change }: Record) -> Entry {
    let (entry_type, data, context) = if raft_change.is_empty() {
        (EntryType::EntryNormal, event, raft_change)
    } else {
        (EntryType::EntryConfChange, raft_change, event)
    };
    Entry { entry_type, index: number, term, data, context, ..Entry::default() }
}
