//! What all controllers share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use crate::cluster::{Applied, Caches, Writer};
use crate::config::Config;
use crate::crd::{Shard, Why};
use crate::metrics::Metrics;
use crate::names::{SHARD_LABEL, label, namespace};
use crate::probe::Probes;

pub struct Context {
    pub config: Config,
    pub writer: Writer,
    pub caches: Caches,
    pub metrics: Metrics,
    memories: Mutex<HashMap<ShardKey, Arc<Memory>>>,
}

/// The namespace, name and uid.
type ShardKey = (String, String, Option<String>);

/// What is kept of a Shard between reconciles. It only saves work, and passes on news: an
/// operator that starts without it takes the same steps.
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
}

impl Memory {
    pub fn notes(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock().expect("no panic while the notes were held")
    }
}

impl Context {
    pub fn new(config: Config, writer: Writer, caches: Caches, metrics: Metrics) -> Self {
        Self { config, writer, caches, metrics, memories: Mutex::default() }
    }

    pub fn memory(&self, shard: &Shard) -> Arc<Memory> {
        let key = (namespace(shard).to_owned(), shard.name_any(), shard.uid());
        self.memories().entry(key).or_default().clone()
    }

    pub fn forget_deleted_shards(&self) {
        self.memories().retain(|(namespace, name, uid), _| {
            let shard = self.caches.shards.get(namespace, name);
            if shard.is_none() {
                self.metrics.forget_shard(namespace, name);
            }
            shard.is_some_and(|shard| shard.uid() == *uid)
        });
    }

    /// All Shards of the namespace of `shard`, itself included.
    pub fn neighbours(&self, shard: &Shard) -> Vec<Arc<Shard>> {
        self.caches.shards.filter(namespace(shard), |_| true)
    }

    pub fn pods(&self, shard: &Shard) -> Vec<Arc<Pod>> {
        let name = shard.name_any();
        self.caches.pods.filter(namespace(shard), |pod| label(pod, SHARD_LABEL) == Some(&name))
    }

    fn memories(&self) -> MutexGuard<'_, HashMap<ShardKey, Arc<Memory>>> {
        self.memories.lock().expect("no panic while the memories were held")
    }
}
