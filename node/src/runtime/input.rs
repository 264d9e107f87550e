//! All that can happen to the core, as it reaches the task that owns it.

use std::sync::Arc;

use anyhow::Result;
use tokio::sync::{mpsc, oneshot};
use xashard_client::wire::{MemberId, Request};

use super::conversation::Line;
use crate::budget::Share;
use crate::consensus::Message;
use crate::format::Greeting;
use crate::replica::{Done, NodeRequest};
use crate::store::State;
use crate::txn::{Answered, Conditions};

/// Unbounded, but each sender waits for an answer or is bounded by Raft's window.
pub type Inputs = mpsc::UnboundedSender<Input>;
pub type Asker = oneshot::Sender<Charged>;

/// An answer, with its part of the budget for answers. Keep that until the client has read it.
pub struct Charged {
    pub answered: Answered,
    pub share: Option<Share>,
}

pub enum Input {
    Request(Request, Conditions, Asker),
    /// A request's rows were read from the engines of that generation.
    Prefetched {
        generation: u64,
        outcome: Result<()>,
    },
    Node(NodeRequest, Asker),
    Snapshot(oneshot::Sender<State>),
    /// With `replicas`, a backup to start a shard from; without, a clone.
    Install {
        state: Box<State>,
        replicas: Option<usize>,
        asker: Asker,
    },
    Connected(Line),
    Message(Arc<Greeting>, Message),
    Closed(Arc<Greeting>),
    /// With the cause.
    Unreachable(MemberId, String),
    CloneEnded(MemberId, bool),
    Synced(Result<()>),
    Done(Result<Done>),
    Stop,
}
