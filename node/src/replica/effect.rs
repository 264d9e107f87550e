//! What goes into the core, and the effects that come out.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use xashard_client::Error;
use xashard_client::wire::{Checksum, MemberId, Reply, Role};

use super::{LogRequest, Raise};
use crate::consensus::Message;
use crate::format::slots::Layout;
use crate::format::{Directory, Level};
use crate::store::binlog::{Append, Record};
use crate::store::disk::Disk;
use crate::store::engine::Engines;
use crate::store::{Recovered, State};
use crate::txn::{Answered, Blocker, Output, Pull, Refusal, Remedy, SnapshotId, Step, Ticket};

/// How often [`Replica::tick`](super::Replica::tick) must be called.
pub const TICK_MS: u64 = 50;

#[derive(Clone, Debug)]
pub struct Config {
    pub name: String,
    pub url: String,
    pub segment_bytes: u64,
    /// How many segments to keep behind the checkpoint.
    pub retain_segments: usize,
    pub memtable_bytes: usize,
    /// The memory that a primary's snapshots may take.
    pub snapshot_bytes: usize,
    /// Disk space that only commits, rollbacks and checkpoints may use.
    pub reserve_bytes: u64,
    /// The only source of randomness: election timeouts and new uids.
    pub seed: u64,
    /// [`Level::HIGHEST`], unless this replica is to act as an older program.
    pub supported_level: Level,
}

/// What the node asks of its core, and the client's `Request` has no words for. All but the first
/// are for the primary.
pub enum NodeRequest {
    /// As `Admin::Init`, at this level.
    Init {
        replicas: usize,
        level: Level,
    },
    /// It is answered once the raise is applied.
    Raise(Raise),
    /// Takes back a bar on old transactions that lies in the future.
    ResetExpiry,
    /// Lets the receipts of idempotency keys grow older, by the time since this was last asked.
    AgeReceipts {
        retention_ms: u64,
    },
    DropMovedSlots,
    /// Answered by the JSON of [`Waits`](crate::txn::Waits).
    Waits,
    EndWait(Remedy),
    Inquiry(Inquiry),
}

/// What any node, and some commands, may ask of any shard's primary. Each is answered by JSON, logs
/// nothing, and does no harm if it is repeated.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Inquiry {
    Snapshot(SnapshotId, Step),
    Log(LogRequest),
    Pull(Pull),
}

/// What the rest of the node must know to route a request.
#[derive(Clone, Debug, PartialEq)]
pub struct RoutingState {
    pub uid: Option<Arc<str>>,
    /// `Primary` only while it takes requests.
    pub role: Role,
    pub primary_url: Option<String>,
    /// Where the members expect this replica.
    pub member_url: Option<String>,
    pub ready: bool,
    /// Its member URL is not known to lead to it.
    pub may_be_copy: bool,
    pub directory: Arc<Directory>,
    pub level: Level,
    pub layout: Arc<Layout>,
}

/// What the metrics read at every tick.
#[derive(Clone, Copy)]
pub struct Gauges {
    pub binlog_bytes: u64,
    pub spare_bytes: i64,
    /// The event of the last checkpoint.
    pub checkpoint: u64,
    pub term: u64,
}

/// Something that the owner of the core must do for it.
pub enum Effect {
    Answer(Ticket, Answered),
    /// May be lost, delayed or repeated.
    Send(Message),
    /// Run it on a [`Writer`](crate::store::binlog::Writer), then call `synced`.
    Append(Append),
    /// Run it beside everything else, then pass what it gives to `done`. If it fails, stop the replica.
    Job(Job),
    /// Stream the state to that member's `install_clone`, then call `clone_ended`.
    Clone(MemberId, Box<State>),
    /// This branch is in the way, and its coordinator is silent: give it to [`Blocker::resolve`].
    Resolve(Blocker),
}

pub type Job = Box<dyn FnOnce(&dyn Disk) -> Result<Done> + Send>;

pub struct Done(pub(super) Completed);

pub(super) enum Completed {
    Checkpoint(Engines),
    FolderLevel(Level),
    Fetch(Result<Vec<Record>>),
    FreshStart(Box<Recovered>),
    /// Of the state at that event.
    Checksum(u64, Result<Checksum>),
    LogRead(Ticket, Option<u64>, Box<Result<Reply, Error>>),
    Answer(Ticket, Box<Answered>),
}

impl From<Output> for Effect {
    fn from(output: Output) -> Self {
        match output {
            Output::Answer(ticket, answer) => Self::Answer(ticket, answer),
            Output::Resolve(blocker) => Self::Resolve(blocker),
        }
    }
}

impl Effect {
    pub(super) fn job(job: impl FnOnce(&dyn Disk) -> Result<Completed> + Send + 'static) -> Self {
        Self::Job(Box::new(|disk| job(disk).map(Done)))
    }

    pub(super) fn refuse(ticket: Ticket, refusal: impl Into<Refusal>) -> Self {
        Self::Answer(ticket, Err(refusal.into()))
    }
}
