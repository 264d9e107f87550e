//! What applying an event returns is enough to follow the state.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use fastrand::Rng;
use xashard::format::{Event, Ledger, Outcome, Prepared, key};
use xashard::store::disk::{Disk, Folder};
use xashard::store::{Changed, Direction, Rows, State};
use xashard_client::Xid;

const TABLES: [&str; 2] = ["a", "b"];

fn next_event(ledger: &Ledger, random: &mut Rng) -> Event {
    let xid: Xid = random.u8(..6).to_string().parse().unwrap();
    let table = TABLES[random.usize(..2)];
    let value = (random.u8(..4) > 0).then(|| random.u32(..).to_string().into());
    let writes = vec![(key::join(table, &random.u8(..8).to_string()), value)];
    match (ledger.branches.get(&xid).map(|logged| logged.forced), random.u8(..12)) {
        (_, 0) => Event::DropTable(table.into()),
        (_, 1..4) => Event::CommitOnePhase { xid: None, writes, decision: None },
        (None, _) => Event::Prepare(
            Prepared { xid, home: None, prepared_ms: 0, writes, other_locks: vec![] }.into(),
        ),
        (Some(None), choice) => {
            let outcome = if random.bool() { Outcome::Committed } else { Outcome::RolledBack };
            Event::Finish { xid, outcome, heuristic: choice > 9 }
        }
        (Some(Some(_)), _) => Event::Forget(xid),
    }
}

#[test]
fn the_changes_add_up_to_the_rows_and_the_prepared_branches() {
    let dir = tempfile::tempdir().unwrap();
    let engines = Folder::create(dir.path(), 1 << 20).unwrap().create_engines(0).unwrap();
    let mut state = State { ledger: Ledger::default(), rows: Rows::new(engines) };
    let (mut rows, mut prepared) = (BTreeMap::<Bytes, Bytes>::new(), BTreeSet::new());
    let mut random = Rng::with_seed(9);
    for number in 1..=1_000 {
        let changed = state.apply(number, 1, next_event(&state.ledger, &mut random)).unwrap();
        for (key, value) in changed.writes() {
            rows.remove(key);
            rows.extend(value.clone().map(|value| (key.clone(), value)));
        }
        match changed {
            Changed::Prepared(branch) => assert!(prepared.insert(branch.event)),
            Changed::Finished(branch, _) => assert!(prepared.remove(&branch.event)),
            Changed::DroppedTable(table) => rows.retain(|key, _| key::split(key).0 != table),
            Changed::CommittedInOnePhase(_) | Changed::Nothing => {}
        }

        let stored = TABLES.into_iter().flat_map(|table| {
            let rows = state
                .scan(&key::whole_table(table), Direction::Forward)
                .unwrap()
                .map(Result::unwrap);
            rows.map(move |(key, value)| (key::join(table, str::from_utf8(&key).unwrap()), value))
        });
        assert_eq!(stored.collect::<BTreeMap<_, _>>(), rows, "event {number}");
        let events = state.ledger.prepared_set().into_iter().map(|(_, event)| event);
        assert_eq!(events.collect::<BTreeSet<_>>(), prepared, "event {number}");
    }
}
