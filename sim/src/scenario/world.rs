//! What the tasks of one random run share.

use std::cell::{Cell, RefCell};

use xashard::format::key;
use xashard_client::wire::{Action, EngineKind, Op, OpResult, Scan};
use xashard_client::{Error, Json};

use crate::check::{Entry, Fate, History, Item, Kind, writer_of};
use crate::clock;
use crate::clock::{chance, pick, trace};
use crate::shard::Shard;

/// The tables whose reads and writes are in the history.
pub const TABLES: [(&str, EngineKind); 2] = [("b", EngineKind::Btree), ("l", EngineKind::Lsm)];

pub struct World {
    pub shards: Vec<Shard>,
    /// In each table. Few keys make conflicts, and many make phantoms.
    pub keys: usize,
    /// The most that a wall clock is off.
    pub skew_ms: i64,
    pub healed: Cell<bool>,
    pub history: RefCell<History>,
}

/// A transaction or a read, before it runs.
pub struct Plan {
    /// Of its entry in the history.
    pub number: usize,
    pub steps: Vec<(&'static str, Op)>,
}

impl World {
    pub fn any_shard(&self) -> &Shard {
        &self.shards[fastrand::usize(..self.shards.len())]
    }

    pub fn any_skew_ms(&self) -> i64 {
        fastrand::i64(-self.skew_ms..=self.skew_ms)
    }

    pub fn any_key(&self) -> String {
        fastrand::usize(..self.keys).to_string()
    }

    /// The value that the next plan writes. Some span several sectors.
    pub fn next_value(&self) -> Json {
        let padding = if chance(0.15) { fastrand::usize(..1_200) } else { 0 };
        let text = format!("{} {}", self.history.borrow().0.len(), "x".repeat(padding));
        Json::of(&text).expect("a string is JSON")
    }

    pub fn any_transaction(&self, kind: Kind) -> Plan {
        let mut steps: Vec<(&'static str, Op)> = Vec::new();
        for _ in 0..fastrand::usize(1..=4) {
            let (shard, table, key) = (self.any_shard().name, pick(&TABLES).0, self.any_key());
            let actions = match fastrand::u8(..20) {
                0..5 => vec![Action::Get { key, for_update: chance(0.2) }],
                5..7 => vec![Action::Scan(Scan::default())],
                7 => vec![Action::Insert { key, value: self.next_value() }],
                8..14 => vec![Action::Put { key, value: self.next_value() }],
                _ => vec![
                    Action::Get { key: key.clone(), for_update: false },
                    Action::Put { key, value: self.next_value() },
                ],
            };
            steps.extend(actions.into_iter().map(|action| (shard, Op::new(table, action))));
        }
        self.plan(kind, steps)
    }

    pub fn plan(&self, kind: Kind, steps: Vec<(&'static str, Op)>) -> Plan {
        let writes = steps
            .iter()
            .filter(|(_, op)| op.writes())
            .map(|(shard, op)| item(shard, op, op.action.key().expect("a write has a key")));
        let (began_us, writes) = (clock::now_us(), writes.collect());
        let entries = &mut self.history.borrow_mut().0;
        trace!("#{} begins: {kind:?} {steps:?}", entries.len());
        entries.push(Entry { kind, began_us, fate: Fate::Unknown, reads: vec![], writes });
        Plan { number: entries.len() - 1, steps }
    }

    /// Notes what the plan's step at `place` has read.
    pub fn saw(&self, plan: &Plan, place: usize, result: &OpResult) {
        let (shard, op) = &plan.steps[place];
        let writer =
            |value: &Json| writer_of(value.as_str().as_bytes()).expect("it is one of ours");
        let reads: Vec<(String, Option<usize>)> = match &op.action {
            Action::Get { key, .. } => vec![(key.clone(), result.value.as_ref().map(writer))],
            Action::Insert { key, .. } => vec![(key.clone(), None)],
            Action::Scan(_) => {
                let rows = result.rows.as_ref().expect("a scan has rows");
                let keys = (0..self.keys).map(|key| key.to_string());
                let seen = |key: &String| rows.iter().find(|row| row.key == *key);
                keys.map(|key| (key.clone(), seen(&key).map(|row| writer(&row.value)))).collect()
            }
            _ => vec![],
        };
        for (key, seen) in reads {
            let wrote_it = plan.steps[..place].iter().any(|(on, earlier)| {
                earlier.writes()
                    && (on, &earlier.table, earlier.action.key()) == (shard, &op.table, Some(&key))
            });
            assert_eq!(wrote_it, seen == Some(plan.number), "#{} and its own write", plan.number);
            if !wrote_it {
                self.history.borrow_mut().0[plan.number].reads.push((item(shard, op, &key), seen));
            }
        }
    }

    pub fn ended<T>(&self, plan: &Plan, result: &Result<T, Error>) {
        let fate = match result {
            Ok(_) => Fate::Acknowledged(clock::now_us()),
            Err(error) if error.is_outcome_unknown() => Fate::Unknown,
            Err(_) => Fate::Refused,
        };
        trace!("#{} ends: {fate:?} {:?}", plan.number, result.as_ref().err());
        self.history.borrow_mut().0[plan.number].fate = fate;
    }
}

fn item(shard: &'static str, op: &Op, key: &str) -> Item {
    (shard, key::join(&op.table, key))
}
