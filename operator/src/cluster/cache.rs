//! Watched copies of the objects that the operator reads, so that a reconcile costs no API call.

use std::fmt::Debug;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures::StreamExt;
use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{Node, PersistentVolumeClaim, Pod, Secret, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::runtime::reflector::{self, ObjectRef, Store};
use kube::runtime::watcher::{self, Event, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::time::sleep;

use super::{Lenient, NodeState, Object, nodes};
use crate::config::Config;
use crate::crd::{Archive, Shard, Token, XaResolution};
use crate::health::Health;
use crate::names::{MANAGED_BY_LABEL, OPERATOR, namespace};

const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// For the kinds that the operator can do without.
const SLOW_RETRY_PAUSE: Duration = Duration::from_secs(15);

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
    pub tokens: Cache<Token>,
    pub archives: Cache<Archive>,
    pub deployments: Cache<Deployment>,
    nodes: Option<Store<Node>>,
}

impl Caches {
    /// Returns when all are filled, except the nodes, which the operator may not be allowed to see,
    /// and the Tokens and Archives, whose definitions may be missing.
    pub async fn start(client: &Client, config: &Config, health: &Health) -> anyhow::Result<Self> {
        let all = watcher::Config::default().page_size(50);
        let managed = all.clone().labels(&format!("{MANAGED_BY_LABEL}={OPERATOR}"));
        let nodes = || watch(Api::all(client.clone()), all.clone(), nodes::trim, None).0;
        Ok(Self {
            nodes: config.watch_nodes.then(nodes),
            tokens: Cache::new(client, config, &all, None),
            archives: Cache::new(client, config, &all, None),
            shards: Cache::filled(client, config, &all, health).await?,
            resolutions: Cache::filled(client, config, &all, health).await?,
            pods: Cache::filled(client, config, &managed, health).await?,
            deployments: Cache::filled(client, config, &managed, health).await?,
            claims: Cache::filled(client, config, &managed, health).await?,
            stateful_sets: Cache::filled(client, config, &managed, health).await?,
            services: Cache::filled(client, config, &managed, health).await?,
            budgets: Cache::filled(client, config, &managed, health).await?,
            network_policies: Cache::filled(client, config, &managed, health).await?,
            secrets: Cache::filled(client, config, &managed, health).await?,
            jobs: Cache::filled(client, config, &managed, health).await?,
        })
    }

    /// Nothing, if the operator does not see the nodes.
    pub fn node_state(&self, name: &str) -> Option<NodeState> {
        let nodes = self.nodes.as_ref().filter(|nodes| !nodes.is_empty())?;
        Some(NodeState::of(nodes.get(&ObjectRef::new(name)).as_deref()))
    }
}

pub struct Cache<K: Object> {
    store: Store<K>,
    changes: Arc<AtomicU64>,
}

impl<K: Object> Cache<K> {
    fn new(
        client: &Client,
        config: &Config,
        which: &watcher::Config,
        health: Option<Health>,
    ) -> Self {
        let trim = |object: &mut K| *object.managed_fields_mut() = Vec::new();
        let (store, changes) = watch(watched(client, config), which.clone(), trim, health);
        Self { store, changes }
    }

    async fn filled(
        client: &Client,
        config: &Config,
        which: &watcher::Config,
        health: &Health,
    ) -> anyhow::Result<Self> {
        let cache = Self::new(client, config, which, Some(health.clone()));
        cache.store.wait_until_ready().await?;
        Ok(cache)
    }

    pub fn is_filled(&self) -> bool {
        self.version() > 0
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
pub fn watched<K: Object>(client: &Client, config: &Config) -> Api<Lenient<K>> {
    match &*config.watch_namespace {
        "" => Api::all(client.clone()),
        namespace => Api::namespaced(client.clone(), namespace),
    }
}

/// Gives the store, and the count of its changes. `health` is for a kind that the operator needs.
fn watch<K>(
    api: Api<Lenient<K>>,
    which: watcher::Config,
    trim: fn(&mut K),
    health: Option<Health>,
) -> (Store<K>, Arc<AtomicU64>)
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
{
    let (store, mut writer) = reflector::store();
    let changes: Arc<AtomicU64> = Arc::default();
    let count = changes.clone();
    tokio::spawn(async move {
        let mut events = pin!(watcher(api, which));
        while let Some(event) = events.next().await {
            match event {
                Ok(event) => {
                    let is_visible = !matches!(event, Event::Init | Event::InitApply(_));
                    writer.apply_watcher_event(&unwrapped(event).modify(trim));
                    count.fetch_add(is_visible.into(), Ordering::Release);
                }
                Err(error) => {
                    let kind = K::kind(&());
                    tracing::warn!(%kind, %error, "cannot watch; trying again");
                    if let Some(health) = &health {
                        health.watch_failed(&kind, error.to_string(), Instant::now());
                    }
                    sleep(if health.is_some() { RETRY_PAUSE } else { SLOW_RETRY_PAUSE }).await;
                }
            }
        }
    });
    (store, changes)
}

fn unwrapped<K>(event: Event<Lenient<K>>) -> Event<K> {
    match event {
        Event::Apply(object) => Event::Apply(object.0),
        Event::Delete(object) => Event::Delete(object.0),
        Event::Init => Event::Init,
        Event::InitApply(object) => Event::InitApply(object.0),
        Event::InitDone => Event::InitDone,
    }
}
