//! What goes into the core, and the work that comes out.

use std::sync::Arc;

use anyhow::Result;
use raft::eraftpb::Message;
use xashard_client::wire::{Branch, Directory, Home, MemberId, Reply, Request, Role};
use xashard_client::{Error, Gtid};

use crate::binlog::{Append, Record};
use crate::disk::Disk;
use crate::engine::Engines;
use crate::state::State;
use crate::storage::Recovered;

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
    /// Disk space that only commits, rollbacks and checkpoints may use.
    pub reserve_bytes: u64,
    /// The only source of randomness: election timeouts and new uids.
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// For timeouts. It never goes back.
    pub steady_ms: u64,
    /// Since 1970, for the ages of branches.
    pub wall_ms: u64,
}

/// Chosen by the caller, to match an answer to its request. Each gets exactly one answer.
pub type Ticket = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Authority {
    Application,
    Admin,
    /// The branch's home was asked, or could not be.
    Checked,
}

#[derive(Debug)]
pub enum Refusal {
    Error(Error),
    /// Nothing was done; take the request to the primary.
    NotPrimary(Box<Request>),
    /// Nothing was done; the outcome of the branch prepared at `gtid` is for `home` to say.
    AskHome {
        request: Box<Request>,
        home: Home,
        gtid: Gtid,
    },
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

pub type Answered = Result<Reply, Refusal>;

/// What the rest of the node must know to route a request.
#[derive(Clone, Debug, PartialEq)]
pub struct Outlook {
    pub uid: Option<Arc<str>>,
    /// `Primary` only while it takes requests.
    pub role: Role,
    pub primary_url: Option<String>,
    pub ready: bool,
    pub directory: Arc<Directory>,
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

pub enum Work {
    Answer(Ticket, Answered),
    /// May be lost, delayed or repeated.
    Send(Message),
    /// Run it on a [`Writer`](crate::binlog::Writer), then call `synced`.
    Append(Append),
    /// Run it beside everything else, then pass what it gives to `done`. If it fails, stop the replica.
    Job(Job),
    /// Stream the state to that member's `install_clone`, then call `clone_ended`.
    Clone(MemberId, Box<State>),
    /// Something has waited a second on this branch: resolve it.
    Resolve(Branch),
}

pub type Job = Box<dyn FnOnce(&dyn Disk) -> Result<Done> + Send>;

pub struct Done(pub(super) Completed);

pub(super) enum Completed {
    Checkpoint(Engines),
    Fetch(Result<Vec<Record>>),
    Restart(Box<Recovered>),
    Answer(Ticket, Box<Answered>),
}

impl Work {
    pub(super) fn job(job: impl FnOnce(&dyn Disk) -> Result<Completed> + Send + 'static) -> Self {
        Self::Job(Box::new(|disk| job(disk).map(Done)))
    }

    /// A job that only reads. Its failure is the request's, not the replica's.
    pub(super) fn read(
        ticket: Ticket,
        read: impl FnOnce(&dyn Disk) -> Result<Reply> + Send + 'static,
    ) -> Self {
        Self::job(move |disk| {
            let answer =
                read(disk).map_err(|cause| Error::unavailable(format!("{cause:#}")).into());
            Ok(Completed::Answer(ticket, Box::new(answer)))
        })
    }
}

/// The most disk that so many bytes of writes may take: once in the binlog, and twice in an engine.
pub(super) fn disk_cost(bytes: usize) -> i64 {
    3 * bytes as i64
}
