//! Asks replicas for their status, each in a task of its own, so that a silent one delays nothing.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::ResourceExt;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use xashard_client::wire::FullStatus;
use xashard_client::{Access, Endpoint};

use crate::cluster::secret_text;
use crate::crd::Shard;

const PAUSE: Duration = Duration::from_millis(400);
const TIMEOUT: Duration = Duration::from_secs(3);

/// A replica's status, or why there is none.
pub type ProbeResult = Result<FullStatus, String>;

#[derive(Default)]
pub struct Probes {
    /// The version of the Secret that `access` was made from.
    version: Option<String>,
    access: Access,
    by_pod_uid: HashMap<Option<String>, Probe>,
}

struct Probe {
    latest: watch::Sender<ProbeResult>,
    task: JoinHandle<()>,
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Probes {
    /// The administrator's access to the shard.
    pub fn access(&self) -> Access {
        self.access.clone()
    }

    /// Probes these pods and no others from now on, with the keys in the shard's `secret`.
    pub fn aim(&mut self, shard: &Shard, pods: &[&Arc<Pod>], secret: Option<&Secret>) {
        let new_secret = secret.filter(|secret| secret.resource_version() != self.version);
        if let Some(secret) = new_secret {
            self.version = secret.resource_version();
            match admin_access(secret) {
                Ok(access) => self.access = access,
                Err(error) => tracing::warn!(secret = secret.name_any(), "{error:#}"),
            }
        }
        let mut old = std::mem::take(&mut self.by_pod_uid);
        for pod in pods {
            let probe = match old.remove(&pod.uid()) {
                Some(probe) if new_secret.is_none() => probe,
                Some(probe) => self.start(shard, pod, probe.latest.clone()),
                None => {
                    self.start(shard, pod, watch::Sender::new(Err("it has just started".into())))
                }
            };
            self.by_pod_uid.insert(pod.uid(), probe);
        }
    }

    pub fn latest(&self, pod: &Pod) -> Option<ProbeResult> {
        Some(self.by_pod_uid.get(&pod.uid())?.latest.borrow().clone())
    }

    /// Ends when every pod has answered, or failed to, a question that was asked after this call.
    pub fn refresh(&self, shard: &Shard, pods: &[&Arc<Pod>]) -> impl Future<Output = ()> + use<> {
        let questions = pods.iter().filter_map(|pod| {
            let latest = self.by_pod_uid.get(&pod.uid())?.latest.clone();
            let target = ProbedPod::new(shard, pod, &self.access);
            Some(async move { latest.send_replace(target.ask().await) })
        });
        let questions = futures::future::join_all(questions);
        async move { drop(questions.await) }
    }

    fn start(&self, shard: &Shard, pod: &Pod, latest: watch::Sender<ProbeResult>) -> Probe {
        let (target, sender) = (ProbedPod::new(shard, pod, &self.access), latest.clone());
        let task = tokio::spawn(async move {
            loop {
                drop(sender.send_replace(target.ask().await));
                tokio::time::sleep(PAUSE).await;
            }
        });
        Probe { latest, task }
    }
}

/// One replica to ask.
pub struct ProbedPod {
    pod: String,
    endpoint: Result<Endpoint, String>,
}

impl ProbedPod {
    pub fn new(shard: &Shard, pod: &Pod, access: &Access) -> Self {
        let pod = pod.name_any();
        let endpoint =
            Endpoint::new(&shard.pod_url(&pod), access).map_err(|error| error.to_string());
        Self { pod, endpoint: endpoint.map(|endpoint| endpoint.with_timeout(TIMEOUT)) }
    }

    pub async fn ask(&self) -> ProbeResult {
        let status =
            self.endpoint.as_ref()?.full_status().await.map_err(|error| error.message.clone())?;
        if status.name != self.pod {
            return Err(format!("its DNS name still leads to {}", status.name));
        }
        Ok(status)
    }
}

fn admin_access(secret: &Secret) -> anyhow::Result<Access> {
    let ca = secret_text(secret, "ca.crt").context("the Secret has no ca.crt")?;
    let token = secret_text(secret, "admin-tokens").and_then(|tokens| tokens.lines().next());
    Ok(Access::new(Some(ca.as_bytes()), token)?)
}
