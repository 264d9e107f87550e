//! The four ways in which a replica takes on a new state and starts its log afresh.
//!
//! It stops taking part in Raft, waits for its writes to end, switches the folder over, and goes on
//! as if it had just recovered. To its peers that is no different from a restart of the process.

use std::mem;
use std::sync::Arc;

use anyhow::Result;
use xashard_client::wire::Recover;
use xashard_client::{Code, Error};

use super::Replica;
use super::work::{Completed, Config, Work};
use crate::format::{Member, Membership};
use crate::store::binlog::{Record, Vote};
use crate::store::{Recovered, Restart, State};
use crate::txn::{Ticket, validate};

pub enum Cause {
    Init { replicas: usize },
    Restore { replicas: usize, backup: Box<State> },
    Recover(Recover),
    Clone(Box<State>),
}

pub struct Restarting {
    ticket: Ticket,
    /// `None` once the job is under way.
    cause: Option<Cause>,
}

impl Replica {
    /// `state` is from [`snapshot::receive`](crate::storage::snapshot::receive). The answer is the status.
    pub fn install_clone(&mut self, ticket: Ticket, state: State) {
        self.restart(ticket, Cause::Clone(Box::new(state)));
    }

    /// As `install_clone`, but it makes this blank replica the first member of a new shard.
    pub fn restore(&mut self, ticket: Ticket, backup: State, replicas: usize) {
        self.restart(ticket, Cause::Restore { replicas, backup: Box::new(backup) });
    }

    pub(super) fn restart(&mut self, ticket: Ticket, cause: Cause) {
        let answer = match self.is_needed(&cause) {
            Ok(true) => return self.restarting = Some(Restarting { ticket, cause: Some(cause) }),
            Ok(false) => Ok(self.status().into()),
            Err(error) => Err(error.into()),
        };
        self.work.push(match cause {
            Cause::Clone(unused) | Cause::Restore { backup: unused, .. } => {
                Work::job(move |disk| {
                    let generation = unused.rows.engines().generation;
                    drop(unused);
                    disk.remove_engines(&|other| other == generation)?;
                    Ok(Completed::Answer(ticket, Box::new(answer)))
                })
            }
            Cause::Init { .. } | Cause::Recover(_) => Work::Answer(ticket, answer),
        });
    }

    fn is_needed(&self, cause: &Cause) -> Result<bool, Error> {
        let (name, uid, raft) =
            (&self.config.name, self.state.ledger.lineage.uid(), &self.raft.raft);
        let refuse = |why: String| Err(Error::new(Code::Protocol, format!("replica {name} {why}")));
        match (cause, uid) {
            _ if self.restarting.is_some() => {
                Err(Error::unavailable("this replica is taking on a new state: try again"))
            }
            (Cause::Init { replicas } | Cause::Restore { replicas, .. }, None) => {
                validate::replicas(*replicas).map(|()| true)
            }
            (Cause::Init { .. } | Cause::Restore { .. }, Some(uid)) => {
                refuse(format!("has the data of uid {uid}: use a blank one"))
            }
            (Cause::Recover(_), None) => refuse("is blank: recover from one that has data".into()),
            (Cause::Recover(asked), Some(uid)) if **uid != asked.uid => {
                refuse(format!("has the uid {uid} now, not the one given"))
            }
            (Cause::Recover(_), _) if raft.leader_id != raft::INVALID_ID => {
                refuse("has a primary, so there is nothing to recover".into())
            }
            (Cause::Recover(_), _) => Ok(true),
            (Cause::Clone(clone), Some(uid)) if clone.ledger.lineage.uid() != Some(uid) => {
                refuse("is of another uid".into())
            }
            // A log that has the clone's last event may hold later ones that a primary counts on.
            (Cause::Clone(clone), _) => {
                let (event, term) = (clone.ledger.applied, clone.ledger.applied_term);
                Ok(event > raft.raft_log.committed && !raft.raft_log.match_term(event, term))
            }
        }
    }

    pub(super) fn continue_restart(&mut self) {
        let is_quiet = self.pipeline.is_idle() && !self.checkpoints.is_running() && !self.fetching;
        let Some(cause) = self
            .restarting
            .as_mut()
            .filter(|_| is_quiet)
            .and_then(|restarting| restarting.cause.take())
        else {
            return;
        };
        let (state, carried) = match cause {
            Cause::Clone(state) => (*state, vec![]),
            Cause::Init { replicas } => {
                let mut state = self.state.clone();
                // With event 1 already purged, every other member joins by clone.
                (state.ledger.applied, state.ledger.applied_term) = (1, 1);
                (self.found(state, 1, replicas), vec![])
            }
            Cause::Restore { replicas, mut backup } => {
                // A copy must not reach for the shards around the original.
                backup.ledger.directory = Arc::default();
                let next_event = backup.ledger.applied + 1;
                (self.found(*backup, next_event, replicas), vec![])
            }
            Cause::Recover(asked) => {
                // These may have been acknowledged. Only their changes of members are void.
                let void = |record: Record| Record {
                    event: Default::default(),
                    raft_change: Default::default(),
                    ..record
                };
                let unapplied = self.raft.store().unapplied();
                let carried = unapplied
                    .map(|record| if record.raft_change.is_empty() { record } else { void(record) })
                    .collect();
                (
                    self.found(
                        self.state.clone(),
                        self.raft.raft.raft_log.last_index() + 1,
                        asked.replicas,
                    ),
                    carried,
                )
            }
        };
        let vote = match self.vote() {
            vote if vote.term >= state.ledger.applied_term => vote,
            _ => Vote { term: state.ledger.applied_term, ..Vote::default() },
        };
        let (end, segment_bytes) = (self.pipeline.tail.end, self.config.segment_bytes);
        let restart = Restart {
            shard: self.shard.clone(),
            member: end.member,
            number: end.segment + 1,
            segment_bytes,
            state,
            vote,
            carried,
        };
        self.work.push(Work::job(|disk| Ok(Completed::Restart(Box::new(restart.run(disk)?)))));
    }

    /// Makes `state` that of a shard with a new uid and this replica as its only member.
    fn found(&mut self, mut state: State, first_event: u64, replicas: usize) -> State {
        state.ledger.lineage.begin(format!("{:016x}", self.random.u64(..)).into(), first_event);
        let seat = Member {
            id: self.id(),
            name: self.config.name.clone(),
            url: self.config.url.clone(),
            voter: true,
        };
        state.ledger.membership =
            Membership { members: vec![seat], forming: if replicas > 1 { replicas } else { 0 } };
        state
    }

    pub(super) fn restarted(&mut self, recovered: Recovered) -> Result<()> {
        let config = Config { seed: self.random.u64(..), ..self.config.clone() };
        let old = mem::replace(self, Self::new(config, recovered, self.now)?);
        let ledger = &self.state.ledger;
        tracing::info!(gtid = %ledger.lineage.gtid(ledger.applied), "started the binlog afresh");
        self.checkpoints = old.checkpoints.restarted(ledger.applied);
        (self.started_ms, self.deferred, self.switchover, self.work) =
            (old.started_ms, old.deferred, old.switchover, old.work);
        if let Some(Restarting { ticket, .. }) = old.restarting {
            self.work.push(Work::Answer(ticket, Ok(self.status().into())));
        }
        self.run_deferred()
    }
}
