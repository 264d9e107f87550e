//! The core of a replica: branches, locks, Raft and apply.
//!
//! It writes nothing, sends nothing and reads no clock. Its owner gives it the time, requests, peer
//! messages, ticks and completions, then calls [`Replica::poll`] and does the [`Work`] that comes
//! back. The one exception is that it reads rows through the engines' views. If a method fails,
//! the disk or the log is at fault, and the replica must not be used again.

mod checkpoints;
mod consensus;
mod elections;
mod local;
mod members;
mod pipeline;
mod raft_log;
mod restarts;
mod status;
mod switchover;
mod work;

use std::collections::BTreeMap;
use std::mem;

use anyhow::Result;
use raft::RawNode;
pub use work::{Config, Done, Gauges, Job, RoutingState, TICK_MS, Work};
use xashard_client::Error;
use xashard_client::wire::{Admin, Consistency, MemberId, Request};

use self::checkpoints::Checkpoints;
use self::elections::Elections;
use self::local::Deferred;
use self::pipeline::Pipeline;
use self::raft_log::RaftLog;
use self::restarts::{Cause, Restarting};
use self::switchover::Switchover;
use self::work::Completed;
use crate::store::{Recovered, State};
use crate::txn::{Conditions, Now, PlainRead, Refusal, Ticket, Transactions, validate};

pub struct Replica {
    config: Config,
    shard: String,
    now: Now,
    started_ms: u64,
    random: fastrand::Rng,
    raft: RawNode<RaftLog>,
    state: State,
    pipeline: Pipeline,
    /// Present from when this replica, as leader, has applied all earlier terms.
    primary: Option<Transactions>,
    switchover: Option<Switchover>,
    elections: Elections,
    checkpoints: Checkpoints,
    restarting: Option<Restarting>,
    deferred: Vec<Deferred>,
    fetching: bool,
    /// When each member last sent a message.
    heard_ms: BTreeMap<u64, u64>,
    /// The highest event that a primary has said is committed.
    primary_commit: u64,
    work: Vec<Work>,
}

impl Replica {
    pub fn new(config: Config, recovered: Recovered, now: Now) -> Result<Self> {
        let Recovered { shard, state, history, tail, unapplied, summary } = recovered;
        let log = RaftLog::new(history, &state.ledger, tail.vote, unapplied);
        Ok(Self {
            raft: consensus::start(log)?,
            random: fastrand::Rng::with_seed(config.seed),
            config,
            shard,
            now,
            started_ms: now.wall_ms,
            state,
            pipeline: Pipeline::new(tail),
            primary: None,
            switchover: None,
            elections: Elections::default(),
            checkpoints: Checkpoints::new(summary.checkpoint),
            restarting: None,
            deferred: Vec::new(),
            fetching: false,
            heard_ms: BTreeMap::new(),
            primary_commit: 0,
            work: Vec::new(),
        })
    }

    pub fn id(&self) -> MemberId {
        MemberId(self.raft.raft.id)
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn set_time(&mut self, now: Now) {
        self.now = now;
        if let Some(primary) = &mut self.primary {
            primary.set_time(now);
        }
    }

    /// How many more bytes of large answers its owner can hold. Tell it before each batch of input.
    pub fn set_answer_room(&mut self, bytes: usize) {
        if let Some(primary) = &mut self.primary {
            primary.set_answer_room(bytes);
        }
    }

    /// Whether work was put off so that ticks and messages get their turn: poll again soon.
    pub fn has_backlog(&self) -> bool {
        self.primary.as_ref().is_some_and(Transactions::has_backlog)
    }

    pub fn request(
        &mut self,
        ticket: Ticket,
        request: Request,
        conditions: impl Into<Conditions>,
    ) -> Result<()> {
        let conditions = conditions.into();
        if let Err(error) = validate::request(&request, conditions.authority, &self.shard) {
            self.refuse(ticket, error);
            return Ok(());
        }
        match request {
            Request::Status => self.work.push(Work::Answer(ticket, Ok(self.status().into()))),
            Request::Binlog { from, limit } => self.list_events(ticket, from, limit),
            Request::Get { table, key, consistency: Consistency::Stale { min_gtid } } => {
                self.stale_read(ticket, PlainRead::key(&table, &key), min_gtid)?;
            }
            Request::Scan { table, scan, consistency: Consistency::Stale { min_gtid } } => {
                self.stale_read(ticket, PlainRead::scan(&table, &scan), min_gtid)?;
            }
            Request::Admin(Admin::Checksum { at }) => self.checksum(ticket, at)?,
            Request::Admin(Admin::Checkpoint) => self.checkpoints.request(ticket),
            Request::Admin(Admin::Init(body)) => {
                self.restart(ticket, Cause::Init { replicas: body.replicas })
            }
            Request::Admin(Admin::Recover(body)) => self.restart(ticket, Cause::Recover(body)),
            request => self.request_of_primary(ticket, request, conditions)?,
        }
        Ok(())
    }

    fn request_of_primary(
        &mut self,
        ticket: Ticket,
        request: Request,
        conditions: Conditions,
    ) -> Result<()> {
        let spare_bytes = self.spare_bytes();
        match (self.primary.as_mut().filter(|_| self.switchover.is_none()), request) {
            (None, request) => self.refuse(ticket, Refusal::NotPrimary(Box::new(request))),
            (Some(_), Request::Admin(Admin::Members(body))) => {
                self.change_members(ticket, &body.members)?
            }
            (Some(_), Request::Admin(Admin::Switchover(body))) => {
                self.switch_over(ticket, body.to.as_deref())
            }
            (Some(primary), request) => {
                primary.set_spare_bytes(spare_bytes);
                primary.request(ticket, request, conditions, &self.state)?;
            }
        }
        Ok(())
    }

    pub fn tick(&mut self) -> Result<()> {
        if self.restarting.is_none() {
            self.tick_raft();
        }
        if let Some(primary) = &mut self.primary {
            primary.tick(&self.state)?;
        }
        self.expire_deferred();
        Ok(())
    }

    pub fn done(&mut self, Done(completed): Done) -> Result<()> {
        match completed {
            Completed::Checkpoint(engines) => self.checkpointed(engines),
            Completed::Fetch(records) => self.fetched(records),
            Completed::Restart(recovered) => self.restarted(*recovered)?,
            Completed::Answer(ticket, answer) => self.work.push(Work::Answer(ticket, *answer)),
        }
        Ok(())
    }

    /// Call it after any batch of input. The larger the batch, the fewer fsyncs and messages it takes.
    pub fn poll(&mut self) -> Result<Vec<Work>> {
        if let Some(primary) = &mut self.primary {
            primary.resume(&self.state)?;
        }
        self.advance()?;
        self.continue_checkpoints();
        self.continue_restart();
        if let Some(primary) = &mut self.primary {
            self.work.extend(primary.take_outputs().map(Work::from));
        }
        Ok(mem::take(&mut self.work))
    }

    fn refuse(&mut self, ticket: Ticket, refusal: impl Into<Refusal>) {
        self.work.push(Work::Answer(ticket, Err(refusal.into())));
    }

    fn refuse_if_blank(&self) -> Result<(), Error> {
        match self.state.ledger.lineage.uid() {
            Some(_) => Ok(()),
            None => Err(Error::unavailable(
                "this replica is blank: wait until it has joined its shard, or ask another",
            )),
        }
    }
}
