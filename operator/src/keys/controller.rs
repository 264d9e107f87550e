//! Keeps the Secrets of each namespace that has a Shard with TLS.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use serde_json::Value;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::issue::Keys;
use super::ring::{KeyRing, Trust};
use super::rotation::rotate;
use super::secrets::{
    client_secrets, issued_node_secret, node_secret_from, read_ring, read_trust, ring_secret,
};
use crate::cluster::Applied;
use crate::context::Context;
use crate::crd::{Shard, Why};
use crate::names::{ADMIN_SECRET, CLIENT_SECRET, KEYS_SECRET, is_managed, namespace};

const PERIOD: Duration = Duration::from_secs(1);
/// For the user's own Secrets, which are not watched, and after a failure.
const SLOW_PERIOD: Duration = Duration::from_secs(5);

pub async fn run(context: Arc<Context>) {
    let mut tasks: HashMap<String, JoinHandle<()>> = HashMap::new();
    loop {
        tasks.retain(|_, task| !task.is_finished());
        for shard in context.caches.shards.all().iter().filter(|shard| shard.uses_tls()) {
            tasks.entry(namespace(&**shard).into()).or_insert_with_key(|namespace| {
                let (context, namespace) = (context.clone(), namespace.clone());
                tokio::spawn(Keeper { context, namespace, applied: Applied::default() }.run())
            });
        }
        sleep(PERIOD).await;
    }
}

struct Keeper {
    context: Arc<Context>,
    namespace: String,
    applied: Applied,
}

enum Source {
    Operator(Box<KeyRing>),
    User(Trust),
}

impl Keeper {
    /// Ends when the namespace's last Shard is gone.
    async fn run(mut self) {
        loop {
            let shards = self.context.caches.shards.filter(&self.namespace, Shard::uses_tls);
            if shards.is_empty() {
                return;
            }
            let result = self.reconcile(&shards).await;
            self.context.metrics.count_reconcile("keys", result.is_ok());
            if let Err(error) = &result {
                tracing::warn!(namespace = self.namespace, "{error:#}");
                shards.iter().for_each(|shard| self.report(shard, Some(error)));
            }
            sleep(result.unwrap_or(SLOW_PERIOD)).await;
        }
    }

    async fn reconcile(&mut self, shards: &[Arc<Shard>]) -> anyhow::Result<Duration> {
        let now = Timestamp::now().as_second().unsigned_abs();
        if let Some(admin) = self.find(ADMIN_SECRET).await?.filter(|secret| !is_managed(secret)) {
            let trust = read_trust(&self.users_secret(CLIENT_SECRET).await?, &admin)?;
            self.supply(shards, &Source::User(trust), now).await;
            return Ok(SLOW_PERIOD);
        }
        let Some(secret) = self.find(KEYS_SECRET).await? else {
            let ring = KeyRing { in_use: Keys::generate(now)?, rotation: None };
            let secret: Secret = serde_json::from_value(ring_secret(&self.namespace, &ring))?;
            self.context.writer.create(&secret).await?;
            return Ok(Duration::ZERO);
        };
        let ring = read_ring(&secret)?;
        for secret in client_secrets(&self.namespace, &ring.trust()) {
            self.apply(secret).await?;
        }
        let is_supplied = self.supply(shards, &Source::Operator(ring.clone().into()), now).await;
        rotate(&self.context, shards, &secret, ring, now).await?;
        Ok(if is_supplied { PERIOD } else { SLOW_PERIOD })
    }

    /// Gives each shard its Secret, and returns whether all have theirs.
    async fn supply(&mut self, shards: &[Arc<Shard>], source: &Source, now: u64) -> bool {
        let mut is_supplied = true;
        // Bringing back what a foreground deletion removes would make that endless.
        let is_collected =
            |shard: &Shard| shard.finalizers().iter().any(|it| it == "foregroundDeletion");
        for shard in shards.iter().filter(|shard| !is_collected(shard)) {
            let result = self.supply_one(shard, source, now).await;
            self.report(shard, result.as_ref().err());
            is_supplied &= result.is_ok();
        }
        is_supplied
    }

    async fn supply_one(&mut self, shard: &Shard, source: &Source, now: u64) -> anyhow::Result<()> {
        let secret = match source {
            Source::Operator(ring) => {
                let old = self.find(&shard.node_secret_name()).await?;
                issued_node_secret(shard, ring, old.as_ref(), now)?
            }
            Source::User(trust) => {
                let tls = self.users_secret(&format!("{}-tls", shard.name_any())).await?;
                node_secret_from(shard, trust, &tls)?
            }
        };
        self.apply(secret).await
    }

    fn report(&self, shard: &Shard, error: Option<&anyhow::Error>) {
        let obstacle = error.map(|error| Why::new("Blocked", format!("{error:#}")));
        self.context.memory(shard).notes().keys_obstacle = obstacle;
    }

    async fn users_secret(&self, name: &str) -> anyhow::Result<Secret> {
        self.find(name).await?.with_context(|| {
            format!("Secret {name} is missing: create it, since {ADMIN_SECRET} is your own")
        })
    }

    async fn find(&self, name: &str) -> anyhow::Result<Option<Secret>> {
        self.context.writer.find(&self.context.caches.secrets, &self.namespace, name).await
    }

    async fn apply(&mut self, secret: Value) -> anyhow::Result<()> {
        self.context.writer.apply(&self.context.caches.secrets, &mut self.applied, secret).await
    }
}
