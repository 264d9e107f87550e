//! What to do about a namespace's slots. It is a pure function of the Shards, the count and the Job.

use std::collections::BTreeMap;
use std::sync::Arc;

use kube::ResourceExt;
use serde_json::json;
use xashard_client::slots::shares;

use super::balance::Balance;
use super::count::{Count, LOWEST_LEVEL, may_own_slots};
use crate::crd::{AVAILABLE, READY, Shard, Why};
use crate::digest::short_digest;
use crate::names::MOVER_JOB;

/// What a mover is told.
#[derive(Clone, Debug, PartialEq)]
pub struct Orders {
    pub weights: BTreeMap<String, u32>,
    pub rows_per_second: Option<i32>,
    pub max_pause_ms: Option<i32>,
}

impl Orders {
    pub fn new(shards: &[Arc<Shard>], count: &Count) -> Self {
        let weight = |shard: &Arc<Shard>| {
            let is_going = shard.is_deleted() && count.of(shard) == 0;
            (shard.name_any(), if is_going { 0 } else { shard.spec.weight.unsigned_abs() })
        };
        let limits = || shards.iter().map(|shard| &shard.spec.rebalancing);
        Self {
            weights: shards.iter().map(weight).collect(),
            rows_per_second: limits().filter_map(|it| it.rows_per_second).min(),
            max_pause_ms: limits().filter_map(|it| it.max_pause_ms).min(),
        }
    }

    pub fn digest(&self) -> String {
        short_digest(json!([self.weights, self.rows_per_second, self.max_pause_ms]))
    }
}

/// The Job, if there is one.
pub struct Mover {
    /// Of its orders.
    pub digest: String,
    pub state: MoverState,
}

#[derive(Clone, Debug, PartialEq)]
pub enum MoverState {
    /// With what holds it up, if anything does.
    Running(Option<String>),
    Done,
    Failed(String),
}

#[derive(Debug, PartialEq)]
pub enum Step {
    Start(Orders),
    /// Deletes the Job.
    Stop,
}

pub struct Plan {
    pub step: Option<Step>,
    /// Why Shards are not balanced, if any is not.
    pub why: Why,
    /// Nothing while the slots cannot be shared out.
    shares: Option<BTreeMap<String, usize>>,
}

pub fn plan(shards: &[Arc<Shard>], count: &Count, mover: Option<&Mover>) -> Plan {
    let orders = Orders::new(shards, count);
    let stop = mover.map(|_| Step::Stop);
    if orders.weights.values().all(|weight| *weight == 0) {
        let why = Why::new("NoWeight", "every Shard has weight 0: give one more, or add a Shard");
        return Plan { step: stop, why, shares: None };
    }
    let is_missing =
        |(name, slots): &(&String, &usize)| **slots > 0 && !orders.weights.contains_key(*name);
    if let Some((name, slots)) = count.owned.iter().find(is_missing) {
        let message = format!(
            "Shard {name} owns {slots} slots, and is gone: create it again on its volumes, or \
             restore all Shards"
        );
        return Plan { step: stop, why: Why::new("SlotsMissing", message), shares: None };
    }
    let shares = shares(&orders.weights);
    let is_even =
        count.moving.is_none() && shards.iter().all(|it| count.of(it) == shares[&it.name_any()]);
    let moving = Why::new("Moving", format!("Job {MOVER_JOB} moves slots"));
    let (step, why) = match (switched_off(shards), mover) {
        (Some(why), _) => (stop, why),
        (_, Some(mover)) if mover.digest != orders.digest() => (stop, moving),
        (_, Some(Mover { state, .. })) => match state {
            MoverState::Done => (stop, moving),
            MoverState::Running(None) => (None, moving),
            MoverState::Running(Some(why)) => {
                (None, Why::new("Moving", format!("{}; {why}", moving.message)))
            }
            MoverState::Failed(error) => {
                let message = format!("Job {MOVER_JOB} failed, and will be tried again: {error}");
                (None, Why::new("MoveFailed", message))
            }
        },
        (_, None) if is_even => (None, moving),
        (_, None) => match hindrance(shards, count, &shares) {
            Some(why) => (None, why),
            None => (Some(Step::Start(orders)), moving),
        },
    };
    Plan { step, why, shares: Some(shares) }
}

impl Plan {
    pub fn balance(&self, shard: &Shard, count: &Count) -> Balance {
        let slots = count.of(shard);
        let share = self.shares.as_ref().and_then(|shares| shares.get(&shard.name_any()));
        let is_balanced = share == Some(&slots) && !count.is_moving(shard);
        let why = match share {
            _ if is_balanced => Why::new("Balanced", format!("it owns its share, {slots} slots")),
            Some(share) => Why::new(
                self.why.reason,
                format!("its share is {share} slots: {}", self.why.message),
            ),
            None => self.why.clone(),
        };
        Balance::Counted { slots, is_balanced, why, generation: shard.metadata.generation }
    }
}

pub fn switched_off(shards: &[Arc<Shard>]) -> Option<Why> {
    let shard = shards.iter().find(|it| it.spec.paused || !it.spec.rebalancing.enabled)?;
    let what = if shard.spec.paused { "is paused" } else { "has turned spec.rebalancing off" };
    Some(Why::new("Off", format!("Shard {} {what}", shard.name_any())))
}

/// Why no mover may start now.
fn hindrance(
    shards: &[Arc<Shard>],
    count: &Count,
    shares: &BTreeMap<String, usize>,
) -> Option<Why> {
    for shard in shards {
        let name = shard.name_any();
        let gains = shares[&name] > count.of(shard) && !shard.is_deleted();
        let needed = if gains { READY } else { AVAILABLE };
        if !shard.holds(needed) || !count.owned.contains_key(&name) {
            return Some(Why::new("Waiting", format!("waiting for Shard {name} to be {needed}")));
        }
        if !may_own_slots(shard) {
            let message =
                format!("Shard {name} cannot own slots: set its spec.level to {LOWEST_LEVEL}");
            return Some(Why::new("LevelTooLow", message));
        }
    }
    // The mover would give it the default weight.
    let gone = count.owned.keys().find(|name| !shares.contains_key(*name))?;
    Some(Why::new("Waiting", format!("waiting for the shards to forget {gone}")))
}

#[cfg(test)]
mod tests {
    use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
    use k8s_openapi::jiff::Timestamp;

    use super::*;
    use crate::crd::set_condition;
    use crate::fixtures;

    fn set(shard: &mut Shard, kind: &str, holds: bool) {
        let conditions = &mut shard.status.as_mut().unwrap().conditions;
        set_condition(conditions, kind, (holds, Why::new("", "")), None, Timestamp::MAX);
    }

    /// `east` and `west` are ready and own so many slots. `change` is to `west`, and the mover has
    /// the orders from before it.
    fn outcome(owned: [usize; 2], change: fn(&mut Shard), mover: Option<MoverState>) -> String {
        let mut shards = ["east", "west"].map(|name| {
            let mut shard = fixtures::shard(1);
            shard.metadata.name = Some(name.into());
            shard.status.as_mut().unwrap().level = Some(2);
            [READY, AVAILABLE].iter().for_each(|kind| set(&mut shard, kind, true));
            shard
        });
        let count = Count {
            owned: shards.iter().map(|it| it.name_any()).zip(owned).collect(),
            moving: None,
        };
        let digest = Orders::new(&shards.clone().map(Arc::new), &count).digest();
        change(&mut shards[1]);
        let mover = mover.map(|state| Mover { digest, state });
        let plan = plan(&shards.clone().map(Arc::new), &count, mover.as_ref());
        match (&plan.step, plan.balance(&shards[1], &count)) {
            (Some(Step::Start(orders)), _) => format!("start {:?}", orders.weights.values()),
            (Some(Step::Stop), _) => "stop".into(),
            (None, Balance::Counted { why, .. }) => why.reason.into(),
            (None, other) => panic!("{other:?}"),
        }
    }

    fn delete(shard: &mut Shard) {
        shard.metadata.deletion_timestamp = Some(Time(Timestamp::MAX));
    }

    #[test]
    fn slots_spread_to_a_new_shard_once_it_is_ready_and_of_the_level() {
        assert_eq!(outcome([512, 512], |_| {}, None), "Balanced");
        assert_eq!(outcome([1024, 0], |_| {}, None), "start [1, 1]");
        assert_eq!(outcome([1024, 0], |west| set(west, READY, false), None), "Waiting");
        let old = |west: &mut Shard| west.status.as_mut().unwrap().level = Some(1);
        assert_eq!(outcome([1024, 0], old, None), "LevelTooLow");
        let replaced = |west: &mut Shard| west.metadata.name = Some("north".into());
        assert_eq!(outcome([512, 512], replaced, None), "SlotsMissing");
    }

    #[test]
    fn no_mover_starts_while_the_directory_has_a_shard_that_is_gone() {
        let count = Count { owned: [("gone".into(), 0)].into(), moving: None };
        let why = hindrance(&[], &count, &BTreeMap::new()).unwrap();
        assert_eq!(why.message, "waiting for the shards to forget gone");
    }

    #[test]
    fn deleting_a_shard_does_not_drain_it_but_an_empty_one_gets_no_slots() {
        assert_eq!(outcome([512, 512], delete, None), "Balanced");
        assert_eq!(outcome([1024, 0], delete, None), "Balanced");
        assert_eq!(outcome([1024, 0], delete, Some(MoverState::Running(None))), "stop");
        let drain = |west: &mut Shard| {
            west.spec.weight = 0;
            set(west, READY, false);
        };
        assert_eq!(outcome([512, 512], drain, None), "start [1, 0]");
    }

    #[test]
    fn a_mover_stops_when_it_is_done_or_its_orders_change_or_moves_are_turned_off() {
        let with = |change, state| outcome([900, 124], change, Some(state));
        assert_eq!(with(|_| {}, MoverState::Running(None)), "Moving");
        assert_eq!(with(|_| {}, MoverState::Failed("no".into())), "MoveFailed");
        assert_eq!(with(|_| {}, MoverState::Done), "stop");
        let changes: [fn(&mut Shard); 4] = [
            |west| west.spec.weight = 2,
            |west| west.spec.paused = true,
            |west| west.spec.rebalancing.enabled = false,
            |west| west.spec.rebalancing.rows_per_second = Some(9),
        ];
        for change in changes {
            assert_eq!(with(change, MoverState::Running(None)), "stop");
        }
        assert_eq!(outcome([900, 124], changes[2], None), "Off");
    }
}
