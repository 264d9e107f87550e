//! What all controllers share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::ResourceExt;

use crate::cluster::{Applied, Caches, Writer};
use crate::config::Config;
use crate::crd::{Archive, Shard, Why};
use crate::metrics::Metrics;
use crate::names::{MOST_REPLICAS, namespace};
use crate::namespace_shards::NamespaceShards;
use crate::probe::Probes;
use crate::slots::Balance;
use crate::timers::Timers;

pub struct Context {
    pub config: Config,
    pub writer: Writer,
    pub caches: Caches,
    pub metrics: Metrics,
    /// Held to start a mover, and to see that there is none before a Shard goes.
    pub movers: tokio::sync::Mutex<()>,
    memories: Mutex<HashMap<ShardKey, Arc<Memory>>>,
    /// What was applied for each Archive, by its namespace and name.
    archives: Mutex<HashMap<(String, String), SharedApplied>>,
    /// By namespace, as of one version of the cache of Shards.
    shards_by_namespace: Mutex<(u64, HashMap<String, Arc<NamespaceShards>>)>,
}

/// The namespace, name and uid.
type ShardKey = (String, String, Option<String>);
type SharedApplied = Arc<tokio::sync::Mutex<Applied>>;

/// What is kept of a Shard between reconciles. It only saves work, passes on news and measures
/// waits: an operator that starts without it takes the same steps, some of them later.
#[derive(Default)]
pub struct Memory {
    pub applied: tokio::sync::Mutex<Applied>,
    notes: Mutex<Notes>,
}

#[derive(Default)]
pub struct Notes {
    pub probes: Probes,
    /// Whether each running pod has been asked once. Until then, silence means nothing.
    pub has_probed: bool,
    /// How many reconciles in a row have failed.
    pub failures: u32,
    /// What keeps the operator from managing the shard, and from giving it keys.
    pub obstacle: Option<Why>,
    pub keys_obstacle: Option<Why>,
    /// The pod that the operator last asked to become primary.
    pub switching_to: Option<String>,
    /// How many branches stood prepared when they were last counted, and when to list them again.
    pub standing_branches: Option<usize>,
    pub next_listing: Option<Instant>,
    /// What was last found of its slots.
    pub balance: Option<Balance>,
    /// By the uid of its claim: since when a replica has been lost.
    pub lost: Timers,
    /// By its name: since when a replica has been out of the `-rw` Service.
    pub withdrawn: Timers,
    /// While a pod or a volume is missing: when to read the Events again, and what they said.
    pub refusal: Option<(Instant, Option<Why>)>,
}

impl Memory {
    pub fn notes(&self) -> MutexGuard<'_, Notes> {
        lock(&self.notes)
    }
}

impl Context {
    pub fn new(config: Config, writer: Writer, caches: Caches, metrics: Metrics) -> Self {
        Self {
            config,
            writer,
            caches,
            metrics,
            movers: Default::default(),
            memories: Mutex::default(),
            archives: Mutex::default(),
            shards_by_namespace: Mutex::default(),
        }
    }

    pub fn memory(&self, shard: &Shard) -> Arc<Memory> {
        let key = (namespace(shard).to_owned(), shard.name_any(), shard.uid());
        lock(&self.memories).entry(key).or_default().clone()
    }

    pub fn applied_for(&self, archive: &Archive) -> SharedApplied {
        let key = (namespace(archive).to_owned(), archive.name_any());
        lock(&self.archives).entry(key).or_default().clone()
    }

    pub fn forget_the_deleted(&self) {
        lock(&self.archives).retain(|(namespace, name), _| {
            let exists = self.caches.archives.get(namespace, name).is_some();
            if !exists {
                self.metrics.archive_ready.remove_label_values(&[namespace, name]).ok();
            }
            exists
        });
        lock(&self.memories).retain(|(namespace, name, uid), _| {
            let shard = self.caches.shards.get(namespace, name);
            if shard.is_none() {
                self.metrics.forget_shard(namespace, name);
            }
            shard.is_some_and(|shard| shard.uid() == *uid)
        });
    }

    /// It is built once for all its Shards, or a reconcile would cost more with each neighbour.
    pub fn namespace_shards(&self, namespace: &str) -> Arc<NamespaceShards> {
        let (shards, mut built) = (&self.caches.shards, lock(&self.shards_by_namespace));
        if built.0 != shards.version() {
            *built = (shards.version(), HashMap::new());
        }
        let build = || NamespaceShards::new(shards.filter(namespace, |_| true)).into();
        built.1.entry(namespace.into()).or_insert_with(build).clone()
    }

    pub fn pods(&self, shard: &Shard) -> Vec<Arc<Pod>> {
        let pod = |ordinal| self.caches.pods.get(namespace(shard), &shard.pod_name(ordinal));
        (0..MOST_REPLICAS).filter_map(pod).collect()
    }

    pub fn claims(&self, shard: &Shard) -> Vec<Arc<PersistentVolumeClaim>> {
        let claim = |ordinal| self.caches.claims.get(namespace(shard), &shard.claim_name(ordinal));
        (0..MOST_REPLICAS).filter_map(claim).collect()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("nothing panics under this lock")
}
