//! The metrics that only the runtime can measure.

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntGauge, IntGaugeVec, Opts, Registry, Result,
    exponential_buckets,
};

use crate::store::Summary;

#[derive(Clone)]
pub struct Meters {
    pub commit_seconds: Histogram,
    pub fsync_seconds: Histogram,
    pub group_events: Histogram,
    pub elections: IntCounter,
    pub checkpoints: IntCounter,
    pub clones: IntCounter,
    pub scrubs: IntCounter,
    pub scrubbed_bytes: IntCounter,
    pub binlog_bytes: IntGauge,
    pub disk_free_bytes: IntGauge,
    pub disk_spare_bytes: IntGauge,
    pub disk_size_bytes: IntGauge,
}

impl Meters {
    pub fn new(registry: &Registry, recovery: &Summary) -> Result<Self> {
        fn register<M: Collector + Clone + 'static>(
            registry: &Registry,
            metric: Result<M>,
        ) -> Result<M> {
            let metric = metric?;
            registry.register(Box::new(metric.clone())).map(|()| metric)
        }
        let histogram = |name: &str, help: &str, smallest: f64| {
            register(
                registry,
                Histogram::with_opts(
                    HistogramOpts::new(name, help).buckets(exponential_buckets(smallest, 2.0, 16)?),
                ),
            )
        };
        let counter = |name: &str, help: &str| register(registry, IntCounter::new(name, help));
        let gauge = |name: &str, help: &str| register(registry, IntGauge::new(name, help));

        let options = Opts::new(
            "xashard_recovered_branches",
            "Branches that recovery committed, rolled back or kept prepared at start-up.",
        );
        let recovered = register(registry, IntGaugeVec::new(options, &["outcome"]))?;
        for (outcome, count) in [
            ("committed", recovery.committed),
            ("rolled_back", recovery.rolled_back),
            ("prepared", recovery.prepared),
        ] {
            recovered.with_label_values(&[outcome]).set(count as i64);
        }
        Ok(Self {
            commit_seconds: histogram(
                "xashard_commit_seconds",
                "Time from a request to the answer that its event is durable.",
                0.000_125,
            )?,
            fsync_seconds: histogram(
                "xashard_fsync_seconds",
                "Time to write and sync one group of events.",
                0.000_125,
            )?,
            group_events: histogram("xashard_group_events", "Events covered by one fsync.", 1.0)?,
            elections: counter("xashard_elections_total", "New terms that this replica has seen.")?,
            checkpoints: counter("xashard_checkpoints_total", "Checkpoints written.")?,
            clones: counter("xashard_clones_total", "Clones sent to other replicas.")?,
            scrubs: counter("xashard_scrubs_total", "Whole passes of the scrub over the folder.")?,
            scrubbed_bytes: counter(
                "xashard_scrubbed_bytes_total",
                "Bytes that the scrub has read.",
            )?,
            binlog_bytes: gauge("xashard_binlog_bytes", "Size of the retained binlog segments.")?,
            disk_free_bytes: gauge(
                "xashard_disk_free_bytes",
                "Free space on the data folder's file system.",
            )?,
            disk_spare_bytes: gauge(
                "xashard_disk_spare_bytes",
                "Free space less the reserve and the room for checkpoints. Below 0, new writes are refused.",
            )?,
            disk_size_bytes: gauge(
                "xashard_disk_size_bytes",
                "Size of the data folder's file system.",
            )?,
        })
    }
}
