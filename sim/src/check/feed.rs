//! Whether a snapshot and the feed behind it tell the true history.

use std::collections::{BTreeMap, BTreeSet};

use xashard::format::key;
use xashard_client::wire::FeedLine;

use super::history::{Entry, Item, Kind, Writers, writer_of};

pub struct Followed {
    /// The entry of the snapshot behind which it began.
    pub snapshot: usize,
    pub lines: Vec<FeedLine>,
    /// It was read until nothing more was committed.
    pub is_complete: bool,
}

impl Followed {
    /// `entries` are those that began before the feed was last read.
    pub fn check(&self, entries: &[Entry], writers: &Writers, has_true_clocks: bool) {
        let mut given: BTreeMap<&Item, Vec<usize>> =
            writers.0.keys().map(|item| (item, vec![])).collect();
        let mut order = Vec::new();
        for line in &self.lines {
            let Some((number, items)) = written_by(line, writers) else { continue };
            items.iter().for_each(|item| given.entry(item).or_default().push(number));
            // An outside manager's branches each have a line.
            if entries[number].kind == Kind::Transaction {
                assert!(
                    items.into_iter().eq(&entries[number].writes),
                    "#{number} is not whole in {line:?}"
                );
                order.push(number);
            }
        }
        for (item, given) in &given {
            self.check_key(item, given, entries, writers);
        }
        let place: BTreeMap<usize, usize> = order.iter().copied().zip(0..).collect();
        for (at, entry) in order.iter().map(|&number| &entries[number]).enumerate() {
            for (item, seen) in &entry.reads {
                let source = seen.and_then(|writer| place.get(&writer));
                let next =
                    writers.after(item, *seen).first().and_then(|(_, writer)| place.get(writer));
                assert!(
                    source.is_none_or(|it| *it < at),
                    "{entry:?} comes before what it read of {item:?}"
                );
                assert!(
                    next.is_none_or(|it| *it >= at),
                    "{entry:?} comes after an overwrite of {item:?}"
                );
            }
            let is_earlier = |other: &&usize| {
                entries[**other].acknowledged_us().is_some_and(|us| us < entry.began_us)
            };
            let overtaken = order[at..].iter().find(is_earlier).filter(|_| has_true_clocks);
            assert!(overtaken.is_none(), "{entry:?} comes before #{overtaken:?}, which had ended");
        }
    }

    /// The feed goes on where the snapshot ends, and misses, repeats and invents nothing.
    fn check_key(&self, item: &Item, given: &[usize], entries: &[Entry], writers: &Writers) {
        let read = entries[self.snapshot].reads.iter().find(|(read, _)| read == item);
        let due =
            writers.after(item, read.and_then(|(_, seen)| *seen)).iter().map(|(_, writer)| *writer);
        let mut due = Vec::from_iter(due.filter(|writer| *writer < entries.len()));
        if read.is_none() {
            due.drain(
                ..due.iter().position(|writer| Some(writer) == given.first()).unwrap_or(due.len()),
            );
        }
        let holds = if self.is_complete { due == given } else { due.starts_with(given) };
        assert!(
            holds,
            "behind snapshot #{} the feed has {given:?} for {item:?}, not {due:?}",
            self.snapshot
        );
    }
}

/// The entry that a line is of, and its keys. `None` for a table that is not in the history.
fn written_by<'a>(line: &FeedLine, writers: &'a Writers) -> Option<(usize, BTreeSet<&'a Item>)> {
    let (mut numbers, mut items) = (BTreeSet::new(), BTreeSet::new());
    for change in &line.changes {
        numbers.insert(writer_of(change.value.as_ref()?.as_str().as_bytes())?);
        let key = key::join(&change.table, change.key.as_ref()?);
        let item =
            writers.0.keys().find(|(shard, written)| *shard == change.shard && *written == key);
        assert!(
            items.insert(item.unwrap_or_else(|| panic!("{change:?} was never committed"))),
            "{line:?}"
        );
    }
    assert_eq!(numbers.len(), 1, "{line:?} is of several transactions");
    numbers.pop_first().map(|number| (number, items))
}
