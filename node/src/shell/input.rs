//! All that can happen to the core, as it reaches the task that owns it.

use std::sync::Arc;

use anyhow::Result;
use raft::eraftpb::Message;
use tokio::sync::{mpsc, oneshot};
use xashard_client::wire::{MemberId, Request};

use super::links::Caller;
use super::peer_wire::Greeting;
use crate::replica::{Answered, Authority, Done};
use crate::state::State;

/// Unbounded, but each sender waits for an answer or is bounded by Raft's window.
pub type Inputs = mpsc::UnboundedSender<Input>;
pub type Answer = oneshot::Sender<Answered>;

pub enum Input {
    Request(Request, Authority, Answer),
    Snapshot(oneshot::Sender<State>),
    /// With `replicas`, a backup to start a shard from; without, a clone.
    Install {
        state: Box<State>,
        replicas: Option<usize>,
        answer: Answer,
    },
    Connected(Caller),
    Message(Arc<Greeting>, Message),
    Closed(Arc<Greeting>),
    /// With the cause.
    Unreachable(MemberId, String),
    CloneEnded(MemberId, bool),
    Synced(Result<()>),
    Done(Result<Done>),
    Stop,
}
