//! Keeps the Secrets of each namespace that has a Shard with TLS, or a Token.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use futures::future::join_all;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use serde_json::{Value, json};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::grants::grant;
use super::issue::Keys;
use super::ring::{KeyRing, Trust};
use super::rotation::rotate;
use super::secrets::{
    client_secrets, issued_node_secret, node_secret_from, read_ring, read_trust, ring_secret,
};
use super::token_status;
use crate::cluster::{Applied, secret_text};
use crate::context::Context;
use crate::crd::{Shard, Token, Why};
use crate::digest::short_digest;
use crate::names::{
    ADMIN_SECRET, CLIENT_SECRET, KEYS_SECRET, LIMITED_TOKENS_KEY, is_being_collected, is_managed,
    namespace, owner,
};

const PERIOD: Duration = Duration::from_secs(1);
/// For the user's own Secrets, which are not watched, and after a failure.
const SLOW_PERIOD: Duration = Duration::from_secs(5);
/// A change to a pod makes its kubelet renew the mounted Secret at once, and not within a minute.
const KEYS_ANNOTATION: &str = "xashard.io/keys";

pub async fn run(context: Arc<Context>) {
    let mut tasks: HashMap<String, JoinHandle<()>> = HashMap::new();
    loop {
        tasks.retain(|_, task| !task.is_finished());
        let (shards, tokens) = (context.caches.shards.all(), context.caches.tokens.all());
        let of_shards = shards.iter().filter(|shard| shard.uses_tls()).map(|it| namespace(&**it));
        for namespace in of_shards.chain(tokens.iter().map(|token| namespace(&**token))) {
            tasks.entry(namespace.into()).or_insert_with_key(|namespace| {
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

impl Keeper {
    /// Ends when the namespace's last Shard with TLS is gone.
    async fn run(mut self) {
        loop {
            let shards = self.context.caches.shards.filter(&self.namespace, Shard::uses_tls);
            if shards.is_empty() {
                let message = "this namespace has no Shard with TLS and tokens: create one";
                return self.report_to_tokens(Why::new("NoShard", message)).await;
            }
            self.applied.prune(&self.context.caches.secrets, &self.namespace);
            let result = self.reconcile(&shards).await;
            self.context.metrics.count_reconcile("keys", result.is_ok());
            if let Err(error) = &result {
                tracing::warn!(namespace = self.namespace, "{error:#}");
                shards.iter().for_each(|shard| self.report(shard, Some(error)));
                self.report_to_tokens(Why::new("Blocked", format!("{error:#}"))).await;
            }
            sleep(result.unwrap_or(SLOW_PERIOD)).await;
        }
    }

    async fn reconcile(&mut self, shards: &[Arc<Shard>]) -> anyhow::Result<Duration> {
        let now = Timestamp::now().as_second().unsigned_abs();
        if let Some(admin) = self.find(ADMIN_SECRET).await?.filter(|secret| !is_managed(secret)) {
            let trust = read_trust(&self.users_secret(CLIENT_SECRET).await?, &admin)?;
            self.supply(shards, trust, None, now).await;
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
        let is_supplied = self.supply(shards, ring.trust(), Some(&ring.in_use), now).await;
        rotate(&self.context, shards, &secret, ring, now).await?;
        Ok(if is_supplied { PERIOD } else { SLOW_PERIOD })
    }

    /// Gives each Token and each shard its Secret, and returns whether all shards have theirs.
    /// Without `keys`, the certificates are the user's own.
    async fn supply(
        &mut self,
        shards: &[Arc<Shard>],
        mut trust: Trust,
        keys: Option<&Keys>,
        now: u64,
    ) -> bool {
        let (knows_tokens, tokens) = (self.context.caches.tokens.is_filled(), self.tokens());
        let grants;
        (grants, trust.limited_tokens) =
            grant(&self.context, &mut self.applied, tokens, &trust.ca).await;
        let mut is_supplied = true;
        for shard in shards.iter().filter(|shard| !is_being_collected(&***shard)) {
            let result = self.supply_one(shard, trust.clone(), keys, knows_tokens, now).await;
            self.report(shard, result.as_ref().err());
            is_supplied &= result.is_ok();
        }
        let check = |grant| token_status::check(&self.context, shards, &trust.ca, grant);
        join_all(grants.iter().map(check)).await;
        is_supplied
    }

    async fn supply_one(
        &mut self,
        shard: &Shard,
        mut trust: Trust,
        keys: Option<&Keys>,
        knows_tokens: bool,
        now: u64,
    ) -> anyhow::Result<()> {
        let old = self.find(&shard.node_secret_name()).await?;
        let is_orphaned =
            shard.is_deleted() && old.as_ref().is_some_and(|old| owner(old).is_none());
        if is_orphaned {
            return Ok(());
        }
        if !knows_tokens {
            let kept = old.as_ref().and_then(|old| secret_text(old, LIMITED_TOKENS_KEY));
            trust.limited_tokens = kept.unwrap_or_default().into();
        }
        let platform = &self.context.config.platform;
        let secret = match keys {
            Some(keys) => issued_node_secret(shard, platform, keys, &trust, old.as_ref(), now)?,
            None => {
                let tls = self.users_secret(&format!("{}-tls", shard.name_any())).await?;
                node_secret_from(shard, &trust, &tls)?
            }
        };
        let files = secret["data"].clone();
        self.apply(secret).await?;
        if old.is_some_and(|old| json!(old.data) != files) {
            let digest = short_digest(files);
            for pod in self.context.pods(shard) {
                self.context.writer.annotate(&*pod, KEYS_ANNOTATION, &digest).await?;
            }
        }
        Ok(())
    }

    fn tokens(&self) -> Vec<Arc<Token>> {
        let stays = |token: &Token| token.metadata.deletion_timestamp.is_none();
        self.context.caches.tokens.filter(&self.namespace, stays)
    }

    async fn report_to_tokens(&self, why: Why) {
        for token in self.tokens() {
            token_status::report(&self.context, &token, (false, why.clone())).await;
        }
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
