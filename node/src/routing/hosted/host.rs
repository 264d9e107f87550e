//! The task that owns one hosted transaction, from its beginning to its end.

use std::sync::Arc;

use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until};
use xashard_client::coordinator::SecondPhase;
use xashard_client::wire::{Answer, FullOp, Reply, Role};
use xashard_client::{Code, Error, Transaction};

use crate::replica::RoutingState;
use crate::routing::Served;
use crate::routing::charging::{ChargingShards, gathering};
use crate::slots::placement::Routes;

/// How requests reach the task.
#[derive(Clone)]
pub struct Host {
    calls: mpsc::Sender<(Call, oneshot::Sender<Served>)>,
    rollback: Arc<Notify>,
    /// The name of the limited token that began it.
    pub starter: Option<String>,
}

pub enum Call {
    Run(Vec<FullOp>),
    Commit,
}

/// The task's end. Requests learn that the transaction is over when this is dropped.
pub struct Inbox {
    calls: mpsc::Receiver<(Call, oneshot::Sender<Served>)>,
    rollback: Arc<Notify>,
}

pub struct Ended {
    /// Set if it is certain that it did not commit.
    pub rollback_code: Option<Code>,
    pub second_phase: Option<SecondPhase<ChargingShards>>,
}

impl Host {
    pub fn new(starter: Option<String>) -> (Self, Inbox) {
        let ((sender, calls), rollback) = (mpsc::channel(1), Arc::new(Notify::new()));
        (Self { calls: sender, rollback: rollback.clone(), starter }, Inbox { calls, rollback })
    }

    /// Calls run in turn. `None` if the transaction has ended without answering this one.
    pub async fn call(&self, call: Call) -> Option<Served> {
        let (asker, answered) = oneshot::channel();
        self.calls.send((call, asker)).await.ok();
        let served = answered.await.ok();
        if served.is_none() {
            self.calls.closed().await;
        }
        served
    }

    /// It does not wait its turn, but a commit that has begun goes on. Returns once either is over.
    pub async fn roll_back(&self) {
        self.rollback.notify_one();
        self.calls.closed().await;
    }
}

impl Inbox {
    /// The steps are boxed, so that a transaction that only waits for its client is small.
    pub async fn serve(
        &mut self,
        mut transaction: Transaction<ChargingShards>,
        shards: &ChargingShards,
        deadline: Instant,
        mut routing_state: watch::Receiver<RoutingState>,
    ) -> Ended {
        let until_commit = async {
            while let Some((call, asker)) = self.calls.recv().await {
                let Call::Run(ops) = call else { return Ok(asker) };
                // Its branches then end in time even if this node dies.
                let left = deadline.saturating_duration_since(Instant::now());
                transaction.set_timeout(left + std::time::Duration::from_millis(1));
                let served = Box::pin(gathering(async {
                    let (own, mut routes) = (&shards.0.own, Routes::new(shards.0.own.layout()));
                    let results =
                        match ops.iter().any(|full| routes.layout.is_sharded(&full.op.table)) {
                            true => routes.run_in(&mut transaction, shards, &own.shard, ops).await,
                            false => transaction.run_all(&own.shard, ops).await,
                        };
                    let results = results.map_err(as_rollback)?;
                    Ok(Answer { results: Some(results), ..Answer::default() })
                }));
                let served = served.await;
                let failure = served.result.as_ref().err().map(|error| error.code);
                asker.send(served).ok();
                failure.map_or(Ok(()), Err)?;
            }
            Err(Code::RolledBack)
        };
        let asked_to_commit = tokio::select! {
            biased;
            () = self.rollback.notified() => Err(Code::RolledBack),
            () = sleep_until(deadline) => Err(Code::Timeout),
            // Its client's next request will go to the new primary, which knows nothing of it.
            _ = routing_state.wait_for(|now| now.role != Role::Primary) => Err(Code::RolledBack),
            asked = until_commit => asked,
        };
        match asked_to_commit {
            Ok(asker) => {
                let (result, second_phase) = Box::pin(transaction.decide()).await;
                let result = result.map_err(as_rollback);
                let rollback_code =
                    result.as_ref().err().map(|it| it.code).filter(|it| it.is_rollback());
                asker.send(result.map(Reply::from).into()).ok();
                Ended { rollback_code, second_phase: Some(second_phase) }
            }
            Err(code) => {
                Box::pin(transaction.rollback()).await;
                Ended { rollback_code: Some(code), second_phase: None }
            }
        }
    }
}

/// Any failure ends the transaction, so none may look like a refusal that left it as it was.
fn as_rollback(error: Error) -> Error {
    if error.code.is_rollback() || error.is_outcome_unknown() {
        return error;
    }
    let message = format!("the transaction is rolled back: {}", error.message);
    Error::new(Code::RolledBack, message).with(|rollback| rollback.op = error.op)
}
