//! What the tasks of one random run share.

use std::cell::{Cell, RefCell};

use xashard::format::key;
use xashard_client::wire::{Action, EngineKind, Op, OpResult, Outcome, Scan};
use xashard_client::{Code, Error, Gtrid, Json};

use crate::check::{Entry, Fate, History, Item, Kind, writer_of};
use crate::clock;
use crate::clock::{chance, pick, trace};
use crate::shard::Shard;

/// The tables whose reads and writes are in the history.
pub const TABLES: [(&str, EngineKind); 2] = [("b", EngineKind::Btree), ("l", EngineKind::Lsm)];

const YEAR_MS: i64 = 365 * 24 * 3_600_000;

pub struct World {
    pub shards: Vec<Shard>,
    /// In each table. Few keys make conflicts, and many make phantoms.
    pub keys: usize,
    /// The most that a wall clock is off.
    pub skew_ms: i64,
    /// The most that a value of a large transaction takes.
    pub large_bytes: usize,
    /// Nothing fails and nobody meddles, but programs hold locks for long.
    pub is_calm: bool,
    pub healed: Cell<bool>,
    /// The shard whose machines' wall clocks are a year ahead just now.
    pub far_ahead: Cell<Option<&'static str>>,
    /// Of the programs' transactions, the latest last.
    pub gtrids: RefCell<Vec<Gtrid>>,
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

    /// Of a clock on one of that shard's machines.
    pub fn skew_ms_on(&self, shard: &str) -> i64 {
        self.any_skew_ms() + if self.far_ahead.get() == Some(shard) { YEAR_MS } else { 0 }
    }

    pub fn any_key(&self) -> String {
        fastrand::usize(..self.keys).to_string()
    }

    pub fn any_lock_wait_ms(&self) -> u64 {
        if self.is_calm { 2_500 } else { pick(&[20, 150, 150, 1_500]) }
    }

    /// The value that the next plan writes. Some span several sectors.
    pub fn next_value(&self) -> Json {
        self.next_value_padded(if chance(0.15) { 1_200 } else { 0 })
    }

    fn next_value_padded(&self, most_bytes: usize) -> Json {
        let padding = "x".repeat(fastrand::usize(..=most_bytes));
        Json::of(&format!("{} {padding}", self.history.borrow().0.len())).expect("a string is JSON")
    }

    /// It spans several segments, and takes a slow link a while.
    pub fn large_transaction(&self) -> Plan {
        let step = |_| {
            let value = self.next_value_padded(self.large_bytes);
            (self.any_shard().name, Op::put(pick(&TABLES).0, self.any_key(), value))
        };
        self.plan(Kind::Transaction, (0..6).map(step).collect())
    }

    /// On any shards, or `only` on one.
    pub fn any_transaction(&self, kind: Kind, only: Option<&'static str>) -> Plan {
        let mut steps: Vec<(&'static str, Op)> = Vec::new();
        for _ in 0..fastrand::usize(1..=4) {
            let shard = only.unwrap_or_else(|| self.any_shard().name);
            let (table, key) = (pick(&TABLES).0, self.any_key());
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
        let (fate, reads, last_outcomes) = (Fate::Unknown, vec![], vec![]);
        entries.push(Entry { kind, began_us, fate, reads, writes, last_outcomes });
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

    /// Notes what `shard` gave as the `last_outcome` of the plan's branch.
    pub fn heard_last_outcome(&self, plan: &Plan, shard: &str, outcome: Outcome) {
        let entry = &mut self.history.borrow_mut().0[plan.number];
        if entry.writes.iter().any(|(on, _)| *on == shard) {
            entry.last_outcomes.push(outcome);
        }
    }

    pub fn ended<T>(&self, plan: &Plan, result: &Result<T, Error>) {
        let fate = match result {
            Ok(_) => Fate::Acknowledged(clock::now_us()),
            Err(error) => {
                trace!("#{} fails: {error:?}", plan.number);
                // Conflicts and time limits have codes of their own.
                assert!(
                    !self.is_calm || self.healed.get() || error.code != Code::RolledBack,
                    "#{} was alive and nothing failed, but it was aborted: {error}",
                    plan.number
                );
                match error.last_outcome {
                    Some(Outcome::Committed) => Fate::Acknowledged(clock::now_us()),
                    _ if error.is_outcome_unknown() => Fate::Unknown,
                    _ => Fate::Refused,
                }
            }
        };
        self.settled(plan, fate);
    }

    pub fn settled(&self, plan: &Plan, fate: Fate) {
        trace!("#{} ends: {fate:?}", plan.number);
        self.history.borrow_mut().0[plan.number].fate = fate;
    }
}

fn item(shard: &'static str, op: &Op, key: &str) -> Item {
    (shard, key::join(&op.table, key))
}
