//! Both real engines, under the write-back layer, against a map.

use std::collections::BTreeMap;

use xashard::format::TableId;
use xashard::store::disk::{Disk, Folder};
use xashard::store::engine::KINDS;
use xashard::store::{Direction, Rows};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn contents(rows: &Rows, table: TableId) -> Model {
    rows.scan_table(table)
        .unwrap()
        .map(Result::unwrap)
        .map(|(key, value)| (key.into(), value.into()))
        .collect()
}

#[test]
fn rows_match_a_map_through_checkpoints_drops_and_reopening_and_old_views_stay_as_they_were() {
    for engine in KINDS {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::create(dir.path(), 1 << 20).unwrap();
        let mut rows = Rows::new(folder.create_engines(0).unwrap());
        let mut random = fastrand::Rng::with_seed(4);
        let (mut table, mut model) = (TableId { engine, number: 1 }, Model::new());
        let mut views = Vec::new();
        for round in 1..=60 {
            // Writes go on while the checkpoint runs.
            let flush = rows.freeze(round);
            for _ in 0..40 {
                let key = format!("k{}", random.u8(..150)).into_bytes();
                let value = (random.u8(..4) > 0)
                    .then(|| vec![random.alphanumeric() as u8; random.usize(..300)]);
                rows.set(table, &key, value.as_deref());
                match value.clone() {
                    Some(value) => model.insert(key.clone(), value),
                    None => model.remove(&key),
                };
                assert_eq!(rows.get(table, &key).unwrap().map(Vec::from), value);
            }
            assert_eq!(contents(&rows, table), model, "{engine}, round {round}");
            rows.thaw(flush().unwrap());
            views.push((rows.clone(), table, model.clone()));
            if round % 13 == 0 {
                rows.drop_table(table);
                rows.flush(round).unwrap();
                assert_eq!(contents(&rows, table), Model::new());
                (table.number, model) = (table.number + 1, Model::new());
            }
            if round % 20 == 0 {
                rows.flush(round).unwrap();
                for (view, table, then) in views.drain(..) {
                    assert_eq!(contents(&view, table), then, "{engine}, round {round}");
                }
                drop(rows);
                rows = Rows::new(folder.open_engines(0).unwrap());
                assert_eq!(rows.engines().applied()[engine as usize], round);
            }
            for direction in [Direction::Forward, Direction::Backward] {
                let within = rows.scan(table, b"k2"..b"k5", direction).unwrap().map(Result::unwrap);
                let expected = direction.along(model.range(b"k2".to_vec()..b"k5".to_vec()));
                let expected =
                    expected.map(|(key, value)| (key.clone().into(), value.clone().into()));
                assert!(within.eq(expected), "{engine}, round {round}, {direction:?}");
            }
        }
    }
}
