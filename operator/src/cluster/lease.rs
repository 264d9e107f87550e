//! Elects the one operator that works, through a Lease. Expiry is timed from when this process saw
//! the Lease change, so clocks need not agree.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use tokio::time::{Instant, sleep, timeout_at};

use crate::config::Config;
use crate::names::OPERATOR;

const LEASE_SECONDS: u16 = 15;
/// Shorter than the lease, so that a holder gives up before another takes over.
const RENEW_WITHIN: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_secs(2);

pub struct Leadership {
    api: Api<Lease>,
    name: String,
    identity: String,
    /// The Lease as it was last seen, and since when it has been so.
    seen: (Option<LeaseSpec>, Instant),
}

impl Leadership {
    pub fn new(client: Client, config: &Config) -> Self {
        let name = match &*config.watch_namespace {
            "" => OPERATOR.into(),
            namespace => format!("{OPERATOR}-{namespace}"),
        };
        let api = Api::namespaced(client, &config.pod_namespace);
        Self { api, name, identity: config.pod_name.clone(), seen: (None, Instant::now()) }
    }

    /// Returns once this process holds the Lease.
    pub async fn win(&mut self) {
        while !self.claim_by(Instant::now() + RENEW_WITHIN).await {
            sleep(PAUSE).await;
        }
    }

    /// Renews the Lease, and returns once that has failed for too long.
    pub async fn hold(&mut self) {
        let mut deadline = Instant::now() + RENEW_WITHIN;
        while Instant::now() < deadline {
            sleep(PAUSE).await;
            let began = Instant::now();
            if self.claim_by(deadline).await {
                deadline = began + RENEW_WITHIN;
            }
        }
    }

    /// Lets a standby take over at once.
    pub async fn resign(&self) -> kube::Result<()> {
        let Some(mut lease) = self.api.get_opt(&self.name).await? else { return Ok(()) };
        let spec = lease.spec.get_or_insert_default();
        if spec.holder_identity.take_if(|holder| *holder == self.identity).is_some() {
            self.api.replace(&self.name, &PostParams::default(), &lease).await?;
        }
        Ok(())
    }

    async fn claim_by(&mut self, deadline: Instant) -> bool {
        let Ok(result) = timeout_at(deadline, self.claim()).await else { return false };
        result
            .inspect_err(|error| tracing::warn!(%error, "cannot claim the Lease"))
            .unwrap_or(false)
    }

    async fn claim(&mut self) -> kube::Result<bool> {
        let found = self.api.get_opt(&self.name).await?;
        let exists = found.is_some();
        let metadata = ObjectMeta { name: Some(self.name.clone()), ..ObjectMeta::default() };
        let mut lease = found.unwrap_or(Lease { metadata, spec: None });
        if self.seen.0 != lease.spec {
            self.seen = (lease.spec.clone(), Instant::now());
        }
        let now = Some(MicroTime(Timestamp::now()));
        let spec = lease.spec.get_or_insert_default();
        if spec.holder_identity.as_ref() != Some(&self.identity) {
            let has_expired = self.seen.1.elapsed() > Duration::from_secs(LEASE_SECONDS.into());
            if spec.holder_identity.is_some() && !has_expired {
                return Ok(false);
            }
            spec.holder_identity = Some(self.identity.clone());
            spec.acquire_time = now.clone();
            *spec.lease_transitions.get_or_insert(0) += 1;
        }
        spec.renew_time = now;
        spec.lease_duration_seconds = Some(LEASE_SECONDS.into());
        // Either write fails if another process was quicker.
        if exists {
            self.api.replace(&self.name, &PostParams::default(), &lease).await?;
        } else {
            self.api.create(&PostParams::default(), &lease).await?;
        }
        Ok(true)
    }
}
