//! What clients asked and were told, and whether the logs bear that out.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use xashard_client::wire::Outcome;

use super::model::Versions;
use super::order::Order;

/// A key of a shard.
pub type Item = (&'static str, Bytes);

/// Every value is a JSON string that starts with the number of the entry that wrote it.
pub fn writer_of(value: &[u8]) -> Option<usize> {
    str::from_utf8(value).ok()?.strip_prefix('"')?.split_once(' ')?.0.parse().ok()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Transaction,
    /// Of an outside manager. Plain reads see its branches commit one by one.
    External,
    PlainRead,
    /// It must see this event.
    StaleRead(u64),
    Snapshot,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    /// With the time of the answer.
    Acknowledged(u64),
    Refused,
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub kind: Kind,
    pub began_us: u64,
    pub fate: Fate,
    /// Each with the entry whose value it saw, if it saw one.
    pub reads: Vec<(Item, Option<usize>)>,
    /// All that it meant to write.
    pub writes: BTreeSet<Item>,
    /// What shards on which it writes have given as its `last_outcome`.
    pub last_outcomes: Vec<Outcome>,
}

impl Entry {
    pub(super) fn acknowledged_us(&self) -> Option<u64> {
        if let Fate::Acknowledged(at_us) = self.fate { Some(at_us) } else { None }
    }

    /// A plain read does not wait for an outside manager's branch. Until that manager has committed
    /// them all, the read may miss its write and still come after it.
    fn may_pass(&self, writer: &Self) -> bool {
        (self.kind, writer.kind) == (Kind::PlainRead, Kind::External)
            && writer.acknowledged_us().is_none_or(|at_us| at_us >= self.began_us)
    }
}

#[derive(Default)]
pub struct History(pub Vec<Entry>);

/// The committed writers of each key in order, each with its event.
pub struct Writers(pub(super) BTreeMap<Item, Vec<(u64, usize)>>);

impl Writers {
    /// Those who wrote `item` after `seen` did.
    pub(super) fn after(&self, item: &Item, seen: Option<usize>) -> &[(u64, usize)] {
        let writers = self.0.get(item).map_or(&[][..], Vec::as_slice);
        let Some(seen) = seen else { return writers };
        match writers.iter().position(|&(_, writer)| writer == seen) {
            Some(place) => &writers[place + 1..],
            None => panic!("the write of #{seen} to {item:?} was read, but never committed"),
        }
    }
}

impl History {
    pub fn check(&self, shards: impl Iterator<Item = (&'static str, Versions)>) -> Writers {
        let mut writers = Writers(BTreeMap::new());
        for (shard, versions) in shards {
            for (key, values) in versions {
                let named = values.iter().filter_map(|(at, value)| Some((*at, writer_of(value)?)));
                writers.0.insert((shard, key), named.collect());
            }
        }
        let committed = self.check_atomicity(&writers);
        self.check_serializability(&writers, &committed);
        self.check_stale_reads(&writers);
        self.check_snapshots(&writers, &committed);
        writers
    }

    /// All of an entry's writes are committed once, or none is. Tells which entries took effect.
    fn check_atomicity(&self, writers: &Writers) -> Vec<bool> {
        let mut written: Vec<Vec<&Item>> = vec![vec![]; self.0.len()];
        for (item, writers) in &writers.0 {
            writers.iter().for_each(|&(_, writer)| written[writer].push(item));
        }
        let check = |(number, (entry, written)): (usize, (&Entry, Vec<&Item>))| {
            let is_whole = written.iter().copied().eq(&entry.writes);
            let (holds, wrong) = match entry.fate {
                Fate::Acknowledged(_) => (is_whole, "was acknowledged"),
                Fate::Refused => (written.is_empty(), "was refused"),
                Fate::Unknown => (is_whole || written.is_empty(), "must be atomic"),
            };
            assert!(holds, "#{number} {wrong}, but wrote {written:?} of {:?}", entry.writes);
            let truth = if written.is_empty() { Outcome::RolledBack } else { Outcome::Committed };
            let untrue = entry.last_outcomes.iter().find(|outcome| **outcome != truth);
            assert!(untrue.is_none(), "#{number} was called {untrue:?}, but wrote {written:?}");
            entry.acknowledged_us().is_some() || !written.is_empty()
        };
        self.0.iter().zip(written).enumerate().map(check).collect()
    }

    /// One order of the transactions and plain reads explains every read, and agrees with real time.
    fn check_serializability(&self, writers: &Writers, committed: &[bool]) {
        let mut order = Order::new(self.0.len());
        for pair in writers.0.values().flat_map(|writers| writers.windows(2)) {
            order.require(pair[0].1, pair[1].1);
        }
        let mut spans = Vec::new();
        for (number, entry) in self.0.iter().enumerate() {
            let counts =
                committed[number] && !matches!(entry.kind, Kind::StaleRead(_) | Kind::Snapshot);
            for (item, seen) in &entry.reads {
                let mut missed = writers.after(item, *seen).iter();
                let next = missed.find(|(_, writer)| !entry.may_pass(&self.0[*writer]));
                if counts {
                    seen.iter().for_each(|&writer| order.require(writer, number));
                    next.iter().for_each(|(_, writer)| order.require(number, *writer));
                }
            }
            if counts {
                spans.push((number, entry.began_us, entry.acknowledged_us()));
            }
        }
        order.require_real_time(&spans);
        if let Some(cycle) = order.cycle() {
            let entries: Vec<_> = cycle.iter().map(|&number| (number, &self.0[number])).collect();
            panic!("no serial order has each of these after the next: {entries:?}");
        }
    }

    /// A snapshot misses nothing that was acknowledged before it began, nor any part of what it shows,
    /// nor anything that this rests on. An outside manager's branches each stand alone.
    fn check_snapshots(&self, writers: &Writers, committed: &[bool]) {
        let is_own = |number: &usize| self.0[*number].kind == Kind::Transaction;
        let own_after = |item, seen| writers.after(item, seen).iter().map(|it| it.1).filter(is_own);
        let mut order = Order::new(self.0.len());
        for item in writers.0.keys() {
            let own = Vec::from_iter(own_after(item, None));
            own.windows(2).for_each(|pair| order.require(pair[0], pair[1]));
        }
        let has_written = |number: &usize| committed[*number] && !self.0[*number].writes.is_empty();
        for number in (0..self.0.len()).filter(is_own).filter(has_written) {
            for (item, seen) in &self.0[number].reads {
                seen.filter(is_own).into_iter().for_each(|writer| order.require(writer, number));
                own_after(item, *seen).take(1).for_each(|writer| order.require(number, writer));
            }
        }
        for (number, entry) in self.0.iter().enumerate().filter(|(_, it)| it.kind == Kind::Snapshot)
        {
            let mut due =
                Vec::from_iter(entry.reads.iter().filter_map(|(_, seen)| seen.filter(is_own)));
            let is_earlier = |other: &usize| {
                self.0[*other].acknowledged_us().is_some_and(|at| at < entry.began_us)
            };
            due.extend((0..self.0.len()).filter(is_earlier));
            let is_due = order.up_to(due);
            for (item, seen) in &entry.reads {
                let missed = writers.after(item, *seen).iter().find(|(_, writer)| is_due[*writer]);
                assert!(
                    missed.is_none(),
                    "snapshot #{number} misses {missed:?} of {item:?}: {entry:?}"
                );
            }
        }
    }

    /// A stale read misses no write that its `min_gtid` covers.
    fn check_stale_reads(&self, writers: &Writers) {
        for (number, entry) in self.0.iter().enumerate() {
            let Kind::StaleRead(due) = entry.kind else { continue };
            for (item, seen) in &entry.reads {
                let missed = writers.after(item, *seen).iter().find(|(event, _)| *event <= due);
                assert!(missed.is_none(), "#{number} missed the write {missed:?}: {entry:?}");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Reads<'a> = &'a [(&'static str, Option<usize>)];

    fn entry(span: [u64; 2], reads: Reads<'_>, writes: &[&'static str]) -> Entry {
        Entry {
            kind: Kind::Transaction,
            began_us: span[0],
            fate: Fate::Acknowledged(span[1]),
            reads: reads.iter().map(|&(key, seen)| (("east", key.into()), seen)).collect(),
            writes: writes.iter().map(|&key| ("east", key.into())).collect(),
            last_outcomes: vec![],
        }
    }

    fn check(entries: Vec<Entry>, log: &[(&'static str, usize)]) {
        let mut versions = Versions::new();
        for (event, &(key, writer)) in (1..).zip(log) {
            versions.entry(key.into()).or_default().push((event, format!("\"{writer} \"").into()));
        }
        History(entries).check([("east", versions)].into_iter());
    }

    #[test]
    fn a_read_that_overlaps_a_write_may_miss_it() {
        check(vec![entry([0, 5], &[], &["x"]), entry([4, 9], &[("x", None)], &[])], &[("x", 0)]);
    }

    #[test]
    #[should_panic(expected = "no serial order")]
    fn a_read_after_a_write_may_not() {
        check(vec![entry([0, 5], &[], &["x"]), entry([6, 9], &[("x", None)], &[])], &[("x", 0)]);
    }

    #[test]
    #[should_panic(expected = "no serial order")]
    fn nor_may_a_plain_read() {
        let read = Entry { kind: Kind::PlainRead, ..entry([6, 9], &[("x", None)], &[]) };
        check(vec![entry([0, 5], &[], &["x"]), read], &[("x", 0)]);
    }

    /// #0 reads x and writes y. While it runs, #1 overwrites x, and then a plain read misses y.
    fn overtake(kind: Kind) {
        let slow = Entry { kind, ..entry([0, 9], &[("x", None)], &["y"]) };
        let read = Entry { kind: Kind::PlainRead, ..entry([4, 5], &[("y", None)], &[]) };
        check(vec![slow, entry([2, 3], &[], &["x"]), read], &[("x", 1), ("y", 0)]);
    }

    #[test]
    #[should_panic(expected = "no serial order")]
    fn a_plain_read_shows_a_read_lock_that_was_freed_early() {
        overtake(Kind::Transaction);
    }

    #[test]
    fn a_plain_read_may_pass_an_outside_managers_branch() {
        overtake(Kind::External);
    }

    #[test]
    #[should_panic(expected = "was called Some(Committed)")]
    fn a_lost_write_that_is_called_committed_is_found() {
        let lost = Entry { fate: Fate::Unknown, ..entry([0, 5], &[], &["x"]) };
        check(vec![Entry { last_outcomes: vec![Outcome::Committed], ..lost }], &[]);
    }

    #[test]
    #[should_panic(expected = "no serial order")]
    fn write_skew_is_found() {
        let skew = |read, written| entry([0, 9], &[(read, None)], &[written]);
        check(vec![skew("y", "x"), skew("x", "y")], &[("x", 0), ("y", 1)]);
    }

    #[test]
    #[should_panic(expected = "must be atomic")]
    fn half_a_commit_is_found() {
        check(vec![Entry { fate: Fate::Unknown, ..entry([0, 5], &[], &["x", "y"]) }], &[("x", 0)]);
    }

    fn snapshot(reads: Reads<'_>) -> Entry {
        Entry { kind: Kind::Snapshot, ..entry([1, 9], reads, &[]) }
    }

    #[test]
    #[should_panic(expected = "misses")]
    fn a_snapshot_with_half_a_transaction_is_found() {
        let torn = snapshot(&[("x", Some(0)), ("y", None)]);
        check(vec![entry([2, 3], &[], &["x", "y"]), torn], &[("x", 0), ("y", 0)]);
    }

    #[test]
    #[should_panic(expected = "misses")]
    fn so_is_one_with_an_effect_and_not_its_cause() {
        let (cause, effect) =
            (entry([2, 3], &[], &["x"]), entry([4, 5], &[("x", Some(0))], &["y"]));
        check(vec![cause, effect, snapshot(&[("x", None), ("y", Some(1))])], &[("x", 0), ("y", 1)]);
    }

    #[test]
    #[should_panic(expected = "misses")]
    fn so_is_one_that_is_older_than_its_request() {
        check(vec![entry([0, 0], &[], &["x"]), snapshot(&[("x", None)])], &[("x", 0)]);
    }

    #[test]
    #[should_panic(expected = "never committed")]
    fn a_dirty_read_is_found() {
        let writer = Entry { fate: Fate::Refused, ..entry([0, 5], &[], &["x"]) };
        check(vec![writer, entry([1, 2], &[("x", Some(0))], &[])], &[]);
    }
}
