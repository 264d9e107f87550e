//! All that can happen to the core, as it reaches the task that owns it.

use std::sync::Arc;

use anyhow::Result;
use raft::eraftpb::Message;
use tokio::sync::{mpsc, oneshot};
use xashard_client::wire::{MemberId, Request};

use super::links::Caller;
use super::peer_wire::Greeting;
use crate::budget::Share;
use crate::replica::Done;
use crate::store::State;
use crate::txn::{Answered, Conditions};

/// Unbounded, but each sender waits for an answer or is bounded by Raft's window.
pub type Inputs = mpsc::UnboundedSender<Input>;
pub type Answer = oneshot::Sender<Charged>;

/// An answer, with its part of the budget for answers. Keep that until the client has read it.
pub struct Charged {
    pub answered: Answered,
    pub share: Option<Share>,
}

pub enum Input {
    Request(Request, Conditions, Answer),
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
