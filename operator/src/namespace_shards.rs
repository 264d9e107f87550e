//! The Shards of one namespace, which can share a transaction.

use std::sync::Arc;

use kube::ResourceExt;
use xashard_client::wire::Directory;

use crate::crd::Shard;
use crate::names::MOST_REPLICAS;

#[derive(Debug)]
pub struct NamespaceShards {
    pub all: Vec<Arc<Shard>>,
    /// Where they find each other, and its digest.
    pub directory: Directory,
    pub digest: String,
}

impl NamespaceShards {
    pub fn new(shards: Vec<Arc<Shard>>) -> Self {
        let entry = |shard: &Arc<Shard>| {
            // While a shard scales down, its primary may be one of the pods that will go.
            let pods = shard.status.as_ref()?.replicas.max(shard.spec.replicas).unsigned_abs();
            let urls = (0..MOST_REPLICAS.min(pods as usize))
                .map(|ordinal| shard.pod_url(&shard.pod_name(ordinal)));
            Some((shard.name_any(), urls.collect()))
        };
        let directory = Directory { shards: shards.iter().filter_map(entry).collect() };
        Self { all: shards, digest: directory.digest(), directory }
    }

    /// The Shard through which a program reaches them all: the oldest that has data, so that a new
    /// one changes nothing, and if possible one that stays.
    pub fn entrance(&self) -> Option<&Shard> {
        let with_data = self.all.iter().filter(|shard| shard.data_uid().is_some());
        with_data.min_by_key(|it| (it.is_deleted(), it.creation_timestamp())).map(|it| &**it)
    }
}
