//! A real client with a network that loses or holds chosen messages.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Barrier;
use xashard_client::wire::{Reply, Request, Verb};
use xashard_client::{Client, Error, Transport};
use xashard_e2e::local::Cluster;

pub enum Fate {
    Deliver,
    LoseRequest,
    LoseAnswer,
    /// Meets the test at the barrier twice before it is delivered: on arrival, and to go on.
    Hold(Arc<Barrier>),
}

#[derive(Clone)]
pub struct Meddler {
    client: Client,
    fate: Arc<dyn Fn(&Request) -> Fate + Send + Sync>,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Meddler {
    pub fn new(cluster: &Cluster, fate: impl Fn(&Request) -> Fate + Send + Sync + 'static) -> Self {
        Self { client: cluster.client(), fate: Arc::new(fate), requests: Arc::default() }
    }

    /// Loses the decision, or its answer, and then every question about it.
    pub fn blind(cluster: &Cluster, decision: fn() -> Fate) -> Self {
        Self::new(cluster, move |request| match request {
            Request::Resolve(..) => Fate::LoseRequest,
            _ if decides(request) => decision(),
            _ => Fate::Deliver,
        })
    }

    pub fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }
}

impl Transport for Meddler {
    async fn call(&self, shard: &str, request: Request) -> Result<Reply, Error> {
        self.requests.lock().unwrap().push(request.clone());
        let lost = Err(Error::outcome_unknown("lost on the way"));
        match (self.fate)(&request) {
            Fate::Deliver => self.client.call(shard, request).await,
            Fate::LoseRequest => lost,
            Fate::LoseAnswer => self.client.call(shard, request).await.and(lost),
            Fate::Hold(barrier) => {
                barrier.wait().await;
                barrier.wait().await;
                self.client.call(shard, request).await
            }
        }
    }

    async fn sleep(&self, duration: Duration) {
        self.client.sleep(duration).await;
    }

    fn now_ms(&self) -> u64 {
        self.client.now_ms()
    }
}

pub fn decides(request: &Request) -> bool {
    matches!(request, Request::Xa(_, Verb::Start(work) | Verb::Ops(work)) if work.decision.is_some())
}
