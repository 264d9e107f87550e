//! Watched copies of the objects that the operator reads, so that a reconcile costs no API call.

use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures::StreamExt;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{Node, PersistentVolumeClaim, Pod, Secret, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::runtime::reflector::{self, ObjectRef, Store};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;

use super::Object;
use crate::config::Config;
use crate::crd::{Shard, XaResolution};
use crate::names::{MANAGED_BY_LABEL, OPERATOR, namespace};

pub struct Caches {
    pub shards: Cache<Shard>,
    pub resolutions: Cache<XaResolution>,
    pub pods: Cache<Pod>,
    pub claims: Cache<PersistentVolumeClaim>,
    pub stateful_sets: Cache<StatefulSet>,
    pub services: Cache<Service>,
    pub budgets: Cache<PodDisruptionBudget>,
    pub network_policies: Cache<NetworkPolicy>,
    pub secrets: Cache<Secret>,
    pub jobs: Cache<Job>,
    cordoned_nodes: Store<Node>,
}

impl Caches {
    /// Returns when all are filled, except the nodes, which the operator may not be allowed to see.
    pub async fn start(client: &Client, config: &Config) -> anyhow::Result<Self> {
        let all = watcher::Config::default().page_size(50);
        let managed = all.clone().labels(&format!("{MANAGED_BY_LABEL}={OPERATOR}"));
        let cordoned = all.clone().fields("spec.unschedulable=true");
        Ok(Self {
            cordoned_nodes: watch(Api::all(client.clone()), cordoned, Arc::default()),
            shards: Cache::start(client, config, &all).await?,
            resolutions: Cache::start(client, config, &all).await?,
            pods: Cache::start(client, config, &managed).await?,
            claims: Cache::start(client, config, &managed).await?,
            stateful_sets: Cache::start(client, config, &managed).await?,
            services: Cache::start(client, config, &managed).await?,
            budgets: Cache::start(client, config, &managed).await?,
            network_policies: Cache::start(client, config, &managed).await?,
            secrets: Cache::start(client, config, &managed).await?,
            jobs: Cache::start(client, config, &managed).await?,
        })
    }

    pub fn is_cordoned(&self, node: &str) -> bool {
        self.cordoned_nodes.get(&ObjectRef::new(node)).is_some()
    }
}

pub struct Cache<K: Object> {
    store: Store<K>,
    changes: Arc<AtomicU64>,
}

impl<K: Object> Cache<K> {
    async fn start(
        client: &Client,
        config: &Config,
        which: &watcher::Config,
    ) -> anyhow::Result<Self> {
        let changes: Arc<AtomicU64> = Arc::default();
        let store = watch(watched(client, config), which.clone(), changes.clone());
        store.wait_until_ready().await?;
        Ok(Self { store, changes })
    }

    /// Grows after each change to any of the objects.
    pub fn version(&self) -> u64 {
        self.changes.load(Ordering::Acquire)
    }

    pub fn get(&self, namespace: &str, name: &str) -> Option<Arc<K>> {
        self.store.get(&ObjectRef::new(name).within(namespace))
    }

    pub fn all(&self) -> Vec<Arc<K>> {
        self.store.state()
    }

    /// The objects of one namespace that pass `keep`, in the order of their names.
    pub fn filter(&self, within: &str, keep: impl Fn(&K) -> bool) -> Vec<Arc<K>> {
        let mut objects =
            self.store.state_filter(|object| namespace(object) == within && keep(object));
        objects.sort_by(|one, other| one.meta().name.cmp(&other.meta().name));
        objects
    }
}

/// The objects of one kind in the namespaces that the operator manages.
pub fn watched<K: Object>(client: &Client, config: &Config) -> Api<K> {
    match &*config.watch_namespace {
        "" => Api::all(client.clone()),
        namespace => Api::namespaced(client.clone(), namespace),
    }
}

fn watch<K>(api: Api<K>, which: watcher::Config, count: Arc<AtomicU64>) -> Store<K>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
{
    let (store, writer) = reflector::store();
    let changes = watcher(api, which)
        .default_backoff()
        .modify(|object| *object.managed_fields_mut() = Vec::new())
        .reflect(writer);
    tokio::spawn(changes.for_each(move |change| {
        match change {
            Ok(_) => drop(count.fetch_add(1, Ordering::Release)),
            Err(error) => {
                tracing::warn!(kind = %K::kind(&()), %error, "cannot watch; trying again")
            }
        }
        std::future::ready(())
    }));
    store
}
