//! Decides when the operator starts an XaResolution. Each records which branches it covered, so
//! one that stays in doubt does not get a stream of them.

use std::sync::Arc;

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use xashard_client::wire::Branch;

use crate::crd::{Force, Phase, Shard, Trigger, TriggerReason, XaResolution, XaResolutionSpec};

/// A younger branch probably has a coordinator at work on it.
pub const STANDING_MS: u64 = 2000;
const SHORTEST_RETRY_MS: u64 = 5 * 60 * 1000;
/// As many as the definition of XaResolution allows.
const MOST_FORCED: usize = 100;

pub struct Situation<'a> {
    pub shard: &'a Shard,
    /// The primary's.
    pub term: i64,
    /// The branches that have been prepared for [`STANDING_MS`].
    pub standing: &'a [Branch],
    /// The XaResolutions that the operator started for the shard, oldest first.
    pub runs: &'a [Arc<XaResolution>],
    pub neighbours: &'a [Arc<Shard>],
    pub now: Timestamp,
}

pub fn due_run(situation: &Situation) -> Option<XaResolutionSpec> {
    let Situation { shard, term, standing, runs, now, .. } = *situation;
    let election = shard.status.as_ref()?.election.as_ref().filter(|it| it.term == term)?;
    let (uid, last_event) = (shard.data_uid()?, standing.iter().map(event).max()?);
    // After an election, coordinators get a moment to finish their own branches.
    if runs.iter().any(|run| !run.is_finished()) || millis(election.time.0, now) < STANDING_MS {
        return None;
    }
    let last = runs.iter().rev().find_map(|run| {
        Some((&**run, run.spec.trigger.as_ref().filter(|trigger| trigger.uid == uid)?))
    });
    let (covered_term, covered_event) = last.map_or((0, 0), |(_, it)| (it.term, it.last_event));
    let linger_ms = seconds_to_millis(shard.spec.resolution.linger_seconds);
    let force = timed_out(shard, standing);
    let reason = if !force.is_empty() && last.is_none_or(|(run, _)| run.spec.force != force) {
        TriggerReason::Timeout
    } else if covered_term < term && standing.iter().any(|it| event(it) <= election.last_event) {
        TriggerReason::Failover
    } else if standing.iter().any(|it| it.age_ms >= linger_ms && event(it) > covered_event) {
        TriggerReason::Lingering
    } else if last.is_some_and(|(run, trigger)| deserves_retry(situation, run, trigger)) {
        TriggerReason::Retry
    } else {
        return None;
    };
    Some(XaResolutionSpec {
        shard: shard.name_any(),
        force,
        min_age_seconds: (STANDING_MS / 1000) as i32,
        trigger: Some(Trigger { reason, uid: uid.into(), term, last_event }),
    })
}

fn timed_out(shard: &Shard, standing: &[Branch]) -> Vec<Force> {
    let Some(timeout) = &shard.spec.resolution.external_timeout else { return Vec::new() };
    standing
        .iter()
        .filter(|branch| {
            branch.home.is_none() && branch.age_ms >= seconds_to_millis(timeout.seconds)
        })
        .take(MOST_FORCED)
        .map(|branch| Force {
            xid: branch.xid.to_string(),
            outcome: timeout.outcome,
            gtid: branch.gtid.as_ref().map(ToString::to_string),
        })
        .collect()
}

/// A branch that a run left is tried again when its home has a new primary, and else each time its
/// age has doubled. A run that succeeded has said all there is to say of an external branch.
fn deserves_retry(situation: &Situation, run: &XaResolution, trigger: &Trigger) -> bool {
    let Some(status) = &run.status else { return false };
    let idle_ms = status.completion_time.as_ref().map_or(0, |end| millis(end.0, situation.now));
    let has_new_primary = |home: &str| {
        let neighbour = situation.neighbours.iter().find(|shard| shard.name_any() == home);
        let election = neighbour.and_then(|shard| shard.status.as_ref()?.election.as_ref());
        election.is_some_and(|it| Some(&it.time) >= run.metadata.creation_timestamp.as_ref())
    };
    situation.standing.iter().filter(|branch| event(branch) <= trigger.last_event).any(|branch| {
        let has_backed_off = idle_ms >= SHORTEST_RETRY_MS.max(branch.age_ms / 2);
        match &branch.home {
            Some(home) => has_backed_off || has_new_primary(&home.shard),
            None => has_backed_off && status.phase == Phase::Failed,
        }
    })
}

fn event(branch: &Branch) -> i64 {
    branch.gtid.as_ref().map_or(0, |gtid| gtid.event.cast_signed())
}

fn millis(from: Timestamp, to: Timestamp) -> u64 {
    to.duration_since(from).as_millis().try_into().unwrap_or(0)
}

fn seconds_to_millis(seconds: i32) -> u64 {
    u64::from(seconds.unsigned_abs()) * 1000
}

#[cfg(test)]
mod tests {
    use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
    use xashard_client::Gtid;
    use xashard_client::wire::{BranchState, Home};

    use super::TriggerReason::{Failover, Lingering, Retry, Timeout};
    use super::*;
    use crate::crd::{Election, ExternalTimeout, ForcedOutcome, XaResolutionStatus};
    use crate::fixtures::shard;

    /// A shard that is its own branches' home. Each is prepared at the second of its event number.
    struct World {
        shard: Shard,
        prepared: Vec<(i64, bool)>,
        runs: Vec<Arc<XaResolution>>,
        now: i64,
    }

    const OWN: bool = true;
    const EXTERNAL: bool = false;

    fn at(second: i64) -> Time {
        Time(Timestamp::from_second(second).unwrap())
    }

    impl World {
        fn new(prepared: &[(i64, bool)]) -> Self {
            let mut world =
                Self { shard: shard(3), prepared: prepared.into(), runs: vec![], now: 0 };
            world.elect(1);
            world
        }

        fn elect(&mut self, term: i64) {
            let (winner, time) = ("east-0".into(), at(self.now));
            self.shard.status.as_mut().unwrap().election =
                Some(Election { winner, term, time, last_event: self.now });
        }

        fn due(&self, neighbours: &[Arc<Shard>]) -> Option<XaResolutionSpec> {
            let branch = |&(second, is_own): &(i64, bool)| Branch {
                xid: format!("x{second}").parse().unwrap(),
                state: BranchState::Prepared,
                gtid: Some(Gtid { uid: "uid".into(), event: second as u64 }),
                age_ms: (self.now - second) as u64 * 1000,
                home: is_own.then(|| Home { shard: "east".into(), uid: "uid".into() }),
                locks: 1,
                waiting: 0,
            };
            let standing = self.prepared.iter().filter(|(second, _)| self.now - second >= 2);
            due_run(&Situation {
                shard: &self.shard,
                term: self.shard.status.as_ref()?.election.as_ref()?.term,
                standing: &standing.map(branch).collect::<Vec<_>>(),
                runs: &self.runs,
                neighbours,
                now: at(self.now).0,
            })
        }

        /// The runs that start before `end`, if each resolves nothing and ends in `phase`.
        fn run_until(&mut self, end: i64, phase: Phase) -> Vec<(i64, TriggerReason)> {
            let mut started = Vec::new();
            while self.now < end {
                self.now += 1;
                let Some(spec) = self.due(&[]) else { continue };
                started.push((self.now, spec.trigger.as_ref().unwrap().reason));
                let mut run = XaResolution::new("run", spec);
                run.metadata.creation_timestamp = Some(at(self.now));
                let completion_time = (phase != Phase::Running).then(|| at(self.now));
                run.status =
                    Some(XaResolutionStatus { phase, completion_time, ..Default::default() });
                self.runs.push(run.into());
            }
            started
        }
    }

    #[test]
    fn an_external_branch_gets_one_run_when_it_lingers_and_one_after_each_failover() {
        let mut world = World::new(&[(10, EXTERNAL), (500, EXTERNAL)]);
        assert_eq!(world.run_until(5000, Phase::Succeeded), [(70, Lingering), (560, Lingering)]);
        world.elect(2);
        assert_eq!(world.run_until(9000, Phase::Succeeded), [(5002, Failover)]);
    }

    #[test]
    fn a_failover_that_leaves_no_branch_starts_nothing() {
        let mut world = World::new(&[(10, OWN)]);
        world.elect(2);
        assert_eq!(world.run_until(60, Phase::Succeeded), []);
    }

    #[test]
    fn a_branch_whose_home_is_away_and_a_failed_run_are_retried_ever_more_slowly() {
        for (is_own, phase) in [(OWN, Phase::Succeeded), (EXTERNAL, Phase::Failed)] {
            let runs = World::new(&[(10, is_own)]).run_until(3000, phase);
            let retries = [370, 730, 1450, 2890].map(|second| (second, Retry));
            assert_eq!((runs[0], &runs[1..]), ((70, Lingering), &retries[..]));
        }
    }

    #[test]
    fn a_home_that_returns_is_asked_at_once() {
        let mut world = World::new(&[(10, OWN)]);
        world.run_until(100, Phase::Succeeded);
        let mut home = world.shard.clone();
        assert_eq!(world.due(&[home.clone().into()]), None);
        home.status.as_mut().unwrap().election.as_mut().unwrap().time = at(99);
        assert_eq!(world.due(&[home.into()]).unwrap().trigger.unwrap().reason, Retry);
    }

    #[test]
    fn nothing_starts_while_a_run_is_under_way() {
        let mut world = World::new(&[(10, OWN), (100, OWN)]);
        assert_eq!(world.run_until(1000, Phase::Running), [(70, Lingering)]);
    }

    #[test]
    fn the_timeout_forces_only_old_external_branches() {
        let mut world = World::new(&[(5, OWN), (10, EXTERNAL), (25, EXTERNAL)]);
        let outcome = ForcedOutcome::Rollback;
        world.shard.spec.resolution.external_timeout =
            Some(ExternalTimeout { seconds: 20, outcome });
        assert_eq!(world.run_until(40, Phase::Succeeded), [(30, Timeout)]);
        let force = Force { xid: "x10".into(), outcome, gtid: Some("uid:10".into()) };
        assert_eq!(world.runs[0].spec.force, [force]);
    }
}
