//! The operator's metrics.

use prometheus::core::Collector;
use prometheus::{IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};

pub struct Metrics {
    pub registry: Registry,
    pub reconciles: IntCounterVec,
    pub failovers: IntCounterVec,
    pub resolutions: IntCounterVec,
    pub shard_ready: IntGaugeVec,
    pub shard_balanced: IntGaugeVec,
    pub archive_ready: IntGaugeVec,
    pub active: IntGauge,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("xashard_operator".into()), None)?;
        let counter = |name: &str, help: &str, labels: &[&str]| {
            registered(&registry, IntCounterVec::new(Opts::new(name, help), labels)?)
        };
        let shard = ["namespace", "shard"];
        let ready = Opts::new("shard_ready", "Whether the Shard's Ready condition is true.");
        let balanced =
            Opts::new("shard_balanced", "0 while the Shard's Balanced condition is false.");
        let archive = Opts::new("archive_ready", "Whether the Archive's Ready condition is true.");
        let archive_ready = IntGaugeVec::new(archive, &["namespace", "archive"])?;
        let resolutions = counter("resolutions_total", "XaResolutions that ended.", &["result"])?;
        let reconciles = counter("reconciles_total", "Reconciles that ran.", &["kind", "result"])?;
        let active = IntGauge::new("active", "Whether it holds the Lease and is ready.")?;
        // A rate misses the first increase of a series that did not exist before.
        for result in ["succeeded", "failed"] {
            resolutions.with_label_values(&[result]).reset();
        }
        for kind in ["status", "shard", "resolution", "keys", "archive", "slots"] {
            reconciles.with_label_values(&[kind, "ok"]).reset();
            reconciles.with_label_values(&[kind, "error"]).reset();
        }
        Ok(Self {
            reconciles,
            failovers: counter("failovers_total", "Changes of primary not asked for.", &shard)?,
            resolutions,
            shard_ready: registered(&registry, IntGaugeVec::new(ready, &shard)?)?,
            shard_balanced: registered(&registry, IntGaugeVec::new(balanced, &shard)?)?,
            archive_ready: registered(&registry, archive_ready)?,
            active: registered(&registry, active)?,
            registry,
        })
    }

    pub fn count_reconcile(&self, kind: &str, succeeded: bool) {
        self.reconciles.with_label_values(&[kind, if succeeded { "ok" } else { "error" }]).inc();
    }

    pub fn forget_shard(&self, namespace: &str, shard: &str) {
        // These fail only if the Shard went before it was reported.
        self.failovers.remove_label_values(&[namespace, shard]).ok();
        self.shard_balanced.remove_label_values(&[namespace, shard]).ok();
        self.shard_ready.remove_label_values(&[namespace, shard]).ok();
    }
}

fn registered<C: Collector + Clone + 'static>(registry: &Registry, it: C) -> prometheus::Result<C> {
    registry.register(Box::new(it.clone()))?;
    Ok(it)
}
