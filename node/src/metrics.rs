//! The node's metrics. Every label has a small, fixed set of values.

use std::collections::HashMap;

use prometheus::{GaugeVec, IntCounter, IntCounterVec, IntGauge, Opts, Registry, TextEncoder};
use xashard_client::Code;
use xashard_client::resolver::Resolved;
use xashard_client::wire::{FullStatus, Member, Role};

use crate::format::slots::Layout;

const CODES: [Code; 16] = [
    Code::Ok,
    Code::ReadOnly,
    Code::Invalid,
    Code::Unauthorized,
    Code::Forbidden,
    Code::NoBranch,
    Code::NotFound,
    Code::Protocol,
    Code::Duplicate,
    Code::Integrity,
    Code::Deadlock,
    Code::Timeout,
    Code::RolledBack,
    Code::HeuristicCommit,
    Code::HeuristicRollback,
    Code::Unavailable,
];
const OUTCOMES: [(Resolved, &str); 3] = [
    (Resolved::Committed, "committed"),
    (Resolved::RolledBack, "rolled_back"),
    (Resolved::InDoubt, "in_doubt"),
];

pub struct Metrics {
    /// Adds the label `shard` to whatever is registered in it.
    pub registry: Registry,
    answers: Counters<Code>,
    resolutions: Counters<Resolved>,
    feed_readers: IntGauge,
}

/// Counts in a gauge until it is dropped.
pub struct Counted(IntGauge);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

/// One counter for each value of a label. All start at zero, so that the first rise shows as a rate.
struct Counters<T>(Vec<(T, IntCounter)>);

impl<T: PartialEq> Counters<T> {
    fn new(
        registry: &Registry,
        options: Opts,
        label: &str,
        values: impl IntoIterator<Item = (T, impl AsRef<str>)>,
    ) -> prometheus::Result<Self> {
        let family = IntCounterVec::new(options, &[label])?;
        registry.register(Box::new(family.clone()))?;
        let counters = values
            .into_iter()
            .map(|(value, text)| (value, family.with_label_values(&[text.as_ref()])));
        Ok(Self(counters.collect()))
    }

    fn count(&self, value: T) {
        if let Some((_, counter)) = self.0.iter().find(|(known, _)| *known == value) {
            counter.inc();
        }
    }
}

impl Metrics {
    pub fn new(shard: &str) -> prometheus::Result<Self> {
        let registry = registry_of(shard)?;
        let answers = Counters::new(
            &registry,
            Opts::new(
                "xashard_answers_total",
                "Answers, counted at the replica that the caller asked.",
            ),
            "code",
            CODES.map(|code| (code, code.to_string())),
        )?;
        let resolutions = Counters::new(
            &registry,
            Opts::new(
                "xashard_resolutions_total",
                "Attempts to resolve a branch that blocked others.",
            ),
            "outcome",
            OUTCOMES,
        )?;
        let feed_readers =
            IntGauge::new("xashard_feed_readers", "Feeds that this replica serves.")?;
        registry.register(Box::new(feed_readers.clone()))?;
        Ok(Self { registry, answers, resolutions, feed_readers })
    }

    pub fn feed_reader(&self) -> Counted {
        self.feed_readers.inc();
        Counted(self.feed_readers.clone())
    }

    pub fn count_answer(&self, code: Code) {
        self.answers.count(code);
    }

    pub fn count_resolution(&self, outcome: Resolved) {
        self.resolutions.count(outcome);
    }

    pub fn render(&self, status: &FullStatus, layout: &Layout) -> String {
        let mut families = self.registry.gather();
        families.extend(
            gauges(status, layout).expect("the gauges' names are valid and distinct").gather(),
        );
        TextEncoder::new().encode_to_string(&families).expect("gathered families are not empty")
    }
}

fn registry_of(shard: &str) -> prometheus::Result<Registry> {
    Registry::new_custom(None, Some(HashMap::from([("shard".into(), shard.into())])))
}

/// Made anew for each scrape, so that no series outlives its member or its role.
fn gauges(status: &FullStatus, layout: &Layout) -> prometheus::Result<Registry> {
    let registry = registry_of(&status.shard)?;
    let family = |name: &str, help: &str, labels: &[&str]| -> prometheus::Result<GaugeVec> {
        let family = GaugeVec::new(Opts::new(name, help).namespace("xashard"), labels)?;
        registry.register(Box::new(family.clone())).map(|()| family)
    };
    let single = |name: &str, help: &str, value: f64| -> prometheus::Result<()> {
        family(name, help, &[]).map(|family| family.with_label_values::<&str>(&[]).set(value))
    };

    let count = family("prepared_branches", "Prepared branches.", &["owner"])?;
    let age = family(
        "oldest_prepared_branch_age_seconds",
        "Age of the oldest prepared branch.",
        &["owner"],
    )?;
    for (owner, prepared) in
        [("xashard", &status.prepared), ("external", &status.prepared_external)]
    {
        count.with_label_values(&[owner]).set(prepared.count as f64);
        age.with_label_values(&[owner]).set(prepared.oldest_age_ms as f64 / 1000.0);
    }

    let is_primary = status.role == Role::Primary;
    let voters: Vec<&Member> =
        status.members.iter().filter(|it| it.role != Role::Learner).collect();
    single(
        "heuristic_branches",
        "Forced branches that are not yet forgotten.",
        status.heuristic_branches as f64,
    )?;
    single("open_branches", "Branches that are not prepared.", status.open_branches as f64)?;
    single("lock_waiters", "Requests that wait for a lock.", status.lock_waiters as f64)?;
    single("primary", "1 on the primary.", is_primary.into())?;
    single("ready", "1 on a replica that can serve.", status.ready.into())?;
    single("level", "The shard's level.", status.level.into())?;
    let supported = status.supported_level.into();
    single("supported_level", "The highest level that this program supports.", supported)?;
    single("voters", "Voting members of the shard.", voters.len() as f64)?;
    single("applied_event", "The number of the last event applied.", status.applied as f64)?;
    single(
        "disk_low",
        "1 while new writes are refused for lack of space.",
        status.disk_low.into(),
    )?;

    single("slots", "Slots that the shard owns.", layout.slots_of(&status.shard).len() as f64)?;
    let moving =
        layout.moving.as_ref().filter(|it| it.from == status.shard || it.to == status.shard);
    single(
        "moving_slots",
        "Slots that are moving to or from the shard.",
        moving.map_or(0, |it| it.slots.len()) as f64,
    )?;

    if is_primary {
        let reachable = voters.iter().filter(|it| it.id == status.id || it.reachable == Some(true));
        single(
            "reachable_voters",
            "Voters that the primary hears from, itself included.",
            reachable.count() as f64,
        )?;
        let lag = family("replica_lag_events", "Events that a member lacks.", &["member"])?;
        for member in &status.members {
            lag.with_label_values(&[&member.name]).set(member.lag.unwrap_or_default() as f64);
        }
    }
    Ok(registry)
}
