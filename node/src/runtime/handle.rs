//! How the rest of the node talks to its replica.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use tokio::io::AsyncRead;
use tokio::sync::{Mutex, mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, timeout};
use xashard_client::wire::{Admin, MemberId, Reply, Request, Role, Status, Switchover};
use xashard_client::{Code, Error, Stream};

use super::conversation::Line;
use super::input::{Asker, Charged, Input, Inputs};
use super::own_address::OwnAddress;
use super::peer_wire::{read_greeting, write_verdict};
use super::streams;
use crate::budget::Budget;
use crate::replica::{NodeRequest, RoutingState};
use crate::store::disk::Folder;
use crate::txn::{Authority, Blocker, Conditions, Refusal};

/// A primary that has only just taken over has not yet heard from all the others.
const SUCCESSOR_WAIT: Duration = Duration::from_millis(500);
const GREETING_TIMEOUT: Duration = Duration::from_secs(5);
/// The end that dialled closes a connection that it has not used for half this long.
const SILENCE: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub struct Handle(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub shard: String,
    pub id: MemberId,
    pub own_address: OwnAddress,
    pub folder: Arc<Folder>,
    pub inputs: Inputs,
    pub routing_state: watch::Receiver<RoutingState>,
    pub blockers: Mutex<mpsc::Receiver<Blocker>>,
    /// Held while a snapshot is taken in: installing one removes all other engine files.
    pub installing: Mutex<()>,
    pub answers: Budget,
}

impl Handle {
    /// Any request, for this shard only.
    pub async fn call(&self, request: Request, conditions: impl Into<Conditions>) -> Charged {
        self.ask(|asker| Input::Request(request, conditions.into(), asker)).await
    }

    pub async fn call_as_node(&self, request: NodeRequest) -> Result<Reply, Error> {
        self.ask(|asker| Input::Node(request, asker)).await.answered.map_err(into_error)
    }

    async fn ask(&self, input: impl FnOnce(Asker) -> Input) -> Charged {
        let failed = |error: Error| Charged { answered: Err(error.into()), share: None };
        let (asker, answered) = oneshot::channel();
        if self.0.inputs.send(input(asker)).is_err() {
            return failed(stopped());
        }
        answered.await.unwrap_or_else(|_| {
            failed(Error::outcome_unknown(
                "the replica stopped before it could answer: ask another",
            ))
        })
    }

    /// What the answers that clients have not yet read may take. The core refuses large reads
    /// while none of it is left.
    pub fn answer_budget(&self) -> &Budget {
        &self.0.answers
    }

    pub fn routing_state(&self) -> watch::Receiver<RoutingState> {
        self.0.routing_state.clone()
    }

    /// A prepared branch that is in the way, and whose coordinator is silent.
    pub async fn next_blocker(&self) -> Blocker {
        match self.0.blockers.lock().await.recv().await {
            Some(blocker) => blocker,
            None => std::future::pending().await,
        }
    }

    /// A snapshot that holds all that was acknowledged before the call.
    pub async fn backup(&self) -> Result<mpsc::Receiver<io::Result<Bytes>>, Error> {
        self.call(Request::Tables, Authority::Admin).await.answered.map_err(into_error)?;
        let (sender, state) = oneshot::channel();
        self.0.inputs.send(Input::Snapshot(sender)).ok();
        let state = state.await.map_err(|_| stopped())?;
        Ok(streams::produce(self.0.folder.clone(), state, true))
    }

    /// Makes this blank replica the first member of a shard that holds the backup.
    pub async fn restore(
        &self,
        replicas: usize,
        backup: impl AsyncRead + Send + Unpin,
    ) -> Result<Status, Error> {
        if let Some(uid) = &self.0.routing_state.borrow().uid {
            return Err(Error::new(
                Code::Protocol,
                format!("this replica has the data of uid {uid}: restore to a blank one"),
            ));
        }
        self.install(Some(replicas), backup).await
    }

    async fn install(
        &self,
        replicas: Option<usize>,
        snapshot: impl AsyncRead + Unpin,
    ) -> Result<Status, Error> {
        let _installing = self.0.installing.try_lock().map_err(|_| {
            Error::unavailable("a snapshot is being taken in already: try again later")
        })?;
        let state = streams::consume(self.0.folder.clone(), snapshot).await;
        let state =
            Box::new(state.map_err(|cause| {
                Error::invalid(format!("the snapshot cannot be used: {cause:#}"))
            })?);
        self.ask(|asker| Input::Install { state, replicas, asker })
            .await
            .answered
            .map_err(into_error)?
            .try_into()
    }

    /// Serves a peer's connection until it closes. The peer must be authenticated already.
    pub async fn accept_peer(&self, stream: Box<dyn Stream>) {
        if let Err(cause) = self.serve_peer(stream).await {
            tracing::debug!("a peer's connection ended: {cause:#}");
        }
    }

    async fn serve_peer(&self, mut stream: Box<dyn Stream>) -> Result<()> {
        let greeting = timeout(GREETING_TIMEOUT, read_greeting(&mut stream))
            .await
            .context("no greeting came")?;
        let uid = self.0.routing_state.borrow().uid.clone();
        let is_own = greeting.as_ref().is_ok_and(|it| it.to == self.0.own_address.secret_id);
        let id = if is_own { self.0.own_address.secret_id } else { self.0.id };
        let greeting =
            greeting.and_then(|it| it.check(&self.0.shard, uid.as_ref(), id).map(|()| it));
        write_verdict(&mut stream, greeting.as_ref().err()).await?;
        let greeting = greeting?;
        self.0.own_address.confirm();
        if is_own {
            return Ok(());
        }
        if greeting.brings_clone {
            let failure = self.install(None, &mut stream).await.err().map(anyhow::Error::from);
            return Ok(write_verdict(&mut stream, failure.as_ref()).await?);
        }
        let (line, mut conversation) = Line::new(greeting);
        self.0.inputs.send(Input::Connected(line)).ok();
        let ended = conversation.run(stream, None, SILENCE, &self.0.inputs).await;
        self.0.inputs.send(Input::Closed(conversation.peer)).ok();
        Err(ended)
    }

    /// Moves the primary's role away, if this replica has it and another can take it.
    pub async fn hand_over(&self) {
        let deadline = Instant::now() + SUCCESSOR_WAIT;
        while self.0.routing_state.borrow().role == Role::Primary {
            let switchover = Request::Admin(Admin::Switchover(Switchover::default()));
            match self.call(switchover, Authority::Admin).await.answered.map_err(into_error) {
                Ok(_) => return,
                Err(error) if error.safe_to_retry && Instant::now() < deadline => {
                    sleep(SUCCESSOR_WAIT / 20).await
                }
                Err(error) => return tracing::info!("stopping as the primary: {}", error.message),
            }
        }
    }

    /// Checkpoints, fails what is still pending, and ends the replica.
    pub async fn stop(&self) {
        self.call(Request::Admin(Admin::Checkpoint), Authority::Admin).await;
        self.0.inputs.send(Input::Stop).ok();
        self.0.inputs.closed().await;
    }
}

fn stopped() -> Error {
    Error::unavailable("the replica is stopping: ask another")
}

pub fn into_error(refusal: Refusal) -> Error {
    match refusal {
        Refusal::Error(error) => error,
        Refusal::NotPrimary(_) | Refusal::AskHome { .. } => {
            Error::unavailable("this replica is not the primary: ask that one")
        }
    }
}
