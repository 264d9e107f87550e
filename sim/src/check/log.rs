//! The one log of a shard, pieced together from what each replica has applied.

use std::collections::BTreeMap;

use xashard::format::Event;
use xashard::replica::Replica;
use xashard::store::State;
use xashard::store::binlog::segment::Reader;
use xashard::store::binlog::{Frame, Record, segment};
use xashard::store::disk::Disk;
use xashard_client::Gtid;

use super::model::{Model, Picture, Versions};
use super::truth::Applied;
use crate::clock;

#[derive(Default)]
pub struct Log {
    /// By number and GTID: two shards of one name, as before and after a restore, may share numbers.
    events: BTreeMap<(u64, Gtid), Record>,
    /// When each event was first applied, by its number.
    applied_us: Vec<u64>,
    /// States that replicas had, each with the replica's name, by the last event applied.
    pictures: BTreeMap<u64, Vec<(String, Picture)>>,
}

impl Log {
    /// Reads back what `replica` has applied from event `from` on. It must be in its binlog, and
    /// be what every other replica applied.
    pub fn follow(&mut self, name: &str, replica: &Replica, disk: &dyn Disk, from: u64) {
        let ledger = &replica.state().ledger;
        if from > ledger.applied {
            return;
        }
        self.reach(ledger.applied);
        let (first, mut records) = read_back(disk, replica.id().0, from);
        // The events before `first` came by clone.
        for number in from.max(first)..=ledger.applied {
            let Some(record) = records.remove(&number) else {
                panic!("{name} applied event {number}, which is not in its binlog");
            };
            let known =
                self.events.entry((number, ledger.lineage.gtid(number))).or_insert(record.clone());
            assert_eq!(*known, record, "{name} applied another event {number} than its peers");
        }
    }

    /// Notes that some replica has by now applied all events up to `applied`.
    pub fn reach(&mut self, applied: u64) {
        self.applied_us.resize(self.applied_us.len().max(applied as usize + 1), clock::now_us());
    }

    /// Keeps `state` for [`Self::replay`].
    pub fn picture(&mut self, name: &str, state: &State) {
        let pictures = self.pictures.entry(state.ledger.applied).or_default();
        pictures.push((name.to_owned(), Picture::of(state)));
    }

    /// Checks each pictured state against what the events up to it add up to.
    pub fn replay(&self) -> Versions {
        let mut model = Model::default();
        let mut previous: Option<&Gtid> = None;
        for ((number, gtid), record) in &self.events {
            // A shard is born, or restored, with its first event behind it.
            let due = previous.filter(|it| it.uid == gtid.uid).map_or(*number, |it| it.event + 1);
            assert_eq!(*number, due, "no replica had event {due} in its binlog");
            previous = Some(gtid);
            let number = *number;
            model.apply(number, Event::decode(&record.event).expect("an event can be decoded"));
            for (name, picture) in self.pictures.get(&number).into_iter().flatten() {
                assert_eq!(
                    *picture, model.picture,
                    "{name} differs from the log at event {number}"
                );
            }
        }
        model.versions
    }

    pub fn applied(&self) -> Vec<Applied> {
        let applied = |((number, gtid), record): (&(u64, Gtid), &Record)| Applied {
            gtid: gtid.clone(),
            at_us: self.applied_us[*number as usize],
            event: Event::decode(&record.event).expect("an event can be decoded"),
        };
        self.events.iter().map(applied).collect()
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.events.values()
    }
}

/// The latest record of each number, from the segments that reach back to `from` if any do, and the
/// first event of the oldest of those.
fn read_back(disk: &dyn Disk, member: u64, from: u64) -> (u64, BTreeMap<u64, Record>) {
    let (mut first, mut records) = (u64::MAX, BTreeMap::new());
    for number in segment::numbers(disk).expect("the folder can be listed").into_iter().rev() {
        let (mut reader, header) = Reader::open(disk, member, number).expect("a segment is whole");
        let mut written = header.carried;
        while let Some(frame) = reader.next_frame().expect("a frame can be decoded") {
            if let Frame::Events { records, .. } = frame {
                written.extend(records);
            }
        }
        for record in written.into_iter().rev().filter(|record| record.number >= from) {
            records.entry(record.number).or_insert(record);
        }
        first = first.min(header.first_event);
        if first <= from {
            break;
        }
    }
    (first, records)
}
