//! An archiver that takes bases and marks, and restores to random times between its marks.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use xashard::archive::{Search, settle};
use xashard::feed::Cursor;
use xashard::format::{Event, Record, key};
use xashard::store::{State, snapshot};

use super::world::{TABLES, World};
use crate::check::{Entry, Fate, Kind, writer_of};
use crate::client::Client;
use crate::clock::{self, MS, chance, pick, sleep, trace};
use crate::disk::FakeDisk;
use crate::snapshots;

const RESTORES: usize = 8;

#[derive(Default)]
pub struct Archive {
    /// Each with its shard and its last event, oldest first.
    bases: Vec<(&'static str, u64, Vec<u8>)>,
    marks: Vec<Mark>,
}

/// Its times are true ones.
struct Mark {
    cut: Cursor,
    began_us: u64,
    taken_us: u64,
}

pub async fn keep(world: Rc<World>) -> Archive {
    let shards = Vec::from_iter(world.shards.iter().map(|shard| shard.name));
    let (mut archive, pause_ms) = (Archive::default(), pick(&[200, 1_500]));
    let client = Client { lag_ms: pick(&[0, 30]), ..Client::ADMIN };
    while !world.healed.get() {
        for shard in &world.shards {
            let lacks_base = archive.bases.iter().all(|(name, ..)| *name != shard.name);
            let primary = shard.present_primary().filter(|_| lacks_base || chance(0.1));
            let base = primary.and_then(|node| node.look(|replica| back_up(replica.state())));
            archive.bases.extend(base.map(|(event, bytes)| (shard.name, event, bytes)));
        }
        let began_us = clock::now_us();
        if let Ok(token) = snapshots::take_token(client, &shards).await {
            let cut = token.cursor.expect("it is of all shards");
            if shards.iter().all(|shard| archive.base(shard, &cut).is_some()) {
                archive.marks.push(Mark { cut, began_us, taken_us: clock::now_us() });
            }
        }
        sleep(fastrand::u64(..pause_ms)).await;
    }
    archive
}

impl Archive {
    /// Enters what each restore holds in the history, to be checked as a snapshot. Gives their number.
    pub fn restore_at_random(&self, world: &World) -> usize {
        let [first, .., last] = &self.marks[..] else { return 0 };
        let logs = BTreeMap::from_iter(world.shards.iter().map(|shard| {
            let is_present = |(_, uid): &(Record, Arc<str>)| last.cut.0[shard.name].is_of(uid);
            let records = shard.records().into_iter();
            let with_uids = records.zip(shard.applied().into_iter().map(|it| it.gtid.uid));
            (shard.name, Vec::from_iter(with_uids.filter(is_present).map(|(record, _)| record)))
        }));
        for _ in 0..RESTORES {
            self.restore(world, &logs, fastrand::u64(first.taken_us..=last.began_us));
        }
        RESTORES
    }

    fn restore(&self, world: &World, logs: &BTreeMap<&'static str, Vec<Record>>, at_us: u64) {
        let floor = self.marks.iter().rfind(|mark| mark.taken_us <= at_us).expect("it is in range");
        let ceiling =
            self.marks.iter().find(|mark| mark.began_us >= at_us).expect("it is in range");
        let wall_us = clock::wall_ms(0) * MS + clock::now_us() % MS - clock::now_us() + at_us;
        let find = || {
            let mut search = Search::new(floor.cut.clone(), &ceiling.cut, wall_us);
            while let Some((shard, from)) = search.wanted() {
                let object = after(&logs[&*shard], from - 1).iter().take(pick(&[1, 4, 1_000]));
                search.add(&shard, object.cloned().collect()).expect("the events are sound");
            }
            search.cut()
        };
        let cut = find();
        trace!("a restore to {at_us} between {:?} and {:?} is {cut:?}", floor.cut, ceiling.cut);
        assert_eq!(cut, find(), "shards that are restored apart would disagree");

        let mut reads = Vec::new();
        for (&shard, log) in logs {
            let (event, base) = self.base(shard, &floor.cut).expect("a mark has its bases");
            let mut state =
                snapshot::receive(&FakeDisk::default(), 1, &mut &base[..]).expect("it is whole");
            for record in after(log, event).iter().take_while(|it| it.number <= cut.0[shard].event)
            {
                let (stamp, event) = Event::decode_stamped(&record.event).expect("it is an event");
                let is_searched = record.number > floor.cut.0[shard].event;
                let is_late = stamp.is_some_and(|stamp| stamp.wall_us > wall_us);
                assert!(
                    !(is_late && is_searched),
                    "a restore to {at_us} holds {record:?} of {shard}"
                );
                state.apply(record.number, record.term, event).expect("it follows the base");
            }
            let external = prepared(&state, false);
            settle(&mut state, &cut.0[shard].decided).expect("the branches are prepared");
            assert_eq!((prepared(&state, false), prepared(&state, true)), (external, 0));
            for (table, key) in
                TABLES.iter().flat_map(|(it, _)| (0..world.keys).map(move |key| (it, key)))
            {
                let key = key::join(table, &key.to_string());
                let value = state.get(&key).expect("a row is read");
                reads.push((
                    (shard, key),
                    value.map(|it| writer_of(&it).expect("it is one of ours")),
                ));
            }
        }
        // With wrong clocks, only what was acknowledged before the earlier mark is sure to be there.
        let began_us = if world.is_calm { at_us } else { floor.began_us };
        let (kind, fate) = (Kind::Snapshot, Fate::Acknowledged(ceiling.taken_us));
        let entry =
            Entry { kind, began_us, fate, reads, writes: <_>::default(), last_outcomes: vec![] };
        world.history.borrow_mut().0.push(entry);
    }

    fn base(&self, shard: &str, cut: &Cursor) -> Option<(u64, &[u8])> {
        let is_usable =
            |(name, event, _): &&(&str, u64, _)| *name == shard && *event <= cut.0[shard].event;
        self.bases.iter().rfind(is_usable).map(|(_, event, bytes)| (*event, &bytes[..]))
    }
}

fn back_up(state: &State) -> (u64, Vec<u8>) {
    let mut bytes = Vec::new();
    snapshot::send(state, &mut bytes).expect("it is sent");
    (state.ledger.applied, bytes)
}

fn after(log: &[Record], event: u64) -> &[Record] {
    &log[log.partition_point(|record| record.number <= event)..]
}

fn prepared(state: &State, with_home: bool) -> usize {
    let branches = state.ledger.branches.values().filter(|branch| branch.forced.is_none());
    branches.filter(|branch| branch.prepared.home.is_some() == with_home).count()
}
