//! Asks replicas for their status, each in a task of its own, so that a silent one delays nothing.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::Context;
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::ResourceExt;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use xashard_client::wire::FullStatus;
use xashard_client::{Access, Code, Endpoint};

use crate::cluster::secret_text;
use crate::crd::Shard;

const PAUSE: Duration = Duration::from_millis(400);
const HURRIED_PAUSE: Duration = Duration::from_millis(100);
/// A replica that takes longer to answer may have gone silent.
const OVERDUE: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(3);

/// A replica's status, or why there is none.
pub type ProbeResult = Result<FullStatus, String>;

#[derive(Default)]
pub struct Probes {
    /// The version of the Secret that `access` was made from.
    version: Option<String>,
    access: Access,
    by_pod_uid: HashMap<Option<String>, Probe>,
    pub pace: Pace,
}

/// How often to look at a shard: more often while one of its replicas has just gone silent, since
/// the `-rw` Service leads there until the operator knows better.
#[derive(Clone, Default)]
pub struct Pace {
    hurried_since: Arc<Mutex<Option<Instant>>>,
}

impl Pace {
    pub fn pause(&self) -> Duration {
        let is_hurried = self.hurried_since().is_some_and(|since| since.elapsed() < TIMEOUT);
        if is_hurried { HURRIED_PAUSE } else { PAUSE }
    }

    /// Once at a time, so that an operator that is itself slow does not keep all its shards hurried.
    fn hurry(&self) {
        let mut since = self.hurried_since();
        if since.is_none_or(|since| since.elapsed() > 2 * TIMEOUT) {
            *since = Some(Instant::now());
        }
    }

    fn hurried_since(&self) -> MutexGuard<'_, Option<Instant>> {
        self.hurried_since.lock().expect("nothing panics under this lock")
    }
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
        let pace = self.pace.clone();
        let task = tokio::spawn(async move {
            loop {
                let mut asking = pin!(target.ask());
                let answer = match timeout(OVERDUE, &mut asking).await {
                    Ok(answer) => answer,
                    Err(_) => {
                        if sender.borrow().is_ok() {
                            pace.hurry();
                        }
                        asking.await
                    }
                };
                drop(sender.send_replace(answer));
                sleep(pace.pause()).await;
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

    /// Whether the replica knows the token, whatever it lets it do.
    pub async fn knows_token(&self) -> Result<bool, String> {
        match self.endpoint.as_ref()?.status().await {
            Err(error) if error.code == Code::Unauthorized => Ok(false),
            Err(error) if error.code != Code::Forbidden => Err(error.message.clone()),
            _ => Ok(true),
        }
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
