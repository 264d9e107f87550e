//! The four ways in which a replica takes on a new state and starts its log afresh.
//!
//! It stops taking part in Raft, waits for its writes to end, switches the folder over, and goes on
//! as if it had just recovered. To its peers that is no different from a restart of the process.

use std::sync::Arc;

use xashard_client::wire::Recover;
use xashard_client::{Code, Error};

use super::effect::{Completed, Config, Effect};
use crate::consensus::Consensus;
use crate::format::{Level, Member, Membership};
use crate::store::binlog::{Record, Vote};
use crate::store::{NewLog, State};
use crate::txn::{Answered, Ticket, validate};

pub enum Cause {
    Init { replicas: usize, level: Level },
    Restore { replicas: usize, backup: Box<State> },
    Recover { asked: Recover, of_copy: bool },
    Clone(Box<State>),
}

impl Cause {
    /// False for a clone that brings nothing new.
    pub fn is_needed(
        &self,
        config: &Config,
        state: &State,
        consensus: &Consensus,
    ) -> Result<bool, Error> {
        let Config { name, supported_level, .. } = config;
        let refuse = |why: String| Err(Error::new(Code::Protocol, format!("replica {name} {why}")));
        let level = match self {
            Self::Init { level, .. } => *level,
            Self::Restore { backup: new, .. } | Self::Clone(new) => new.ledger.level(),
            Self::Recover { .. } => state.ledger.level(),
        };
        match (self, state.ledger.lineage.uid()) {
            _ if level > *supported_level => refuse(format!(
                "supports only up to level {supported_level}, not level {level}: run a newer release"
            )),
            (Self::Init { replicas, .. } | Self::Restore { replicas, .. }, None) => {
                validate::replicas(*replicas).map(|()| true)
            }
            (Self::Init { .. } | Self::Restore { .. }, Some(uid)) => {
                refuse(format!("has the data of uid {uid}: use a blank one"))
            }
            (Self::Recover { .. }, None) => {
                refuse("is blank: recover from one that has data".into())
            }
            (Self::Recover { asked, .. }, Some(uid)) if **uid != asked.uid => {
                refuse(format!("has the uid {uid} now, not the one given"))
            }
            // The copy of a lone replica elects itself.
            (Self::Recover { of_copy: false, .. }, _) if consensus.standing().leader.is_some() => {
                refuse("has a primary, so there is nothing to recover".into())
            }
            (Self::Recover { .. }, _) => Ok(true),
            (Self::Clone(clone), Some(uid)) if clone.ledger.lineage.uid() != Some(uid) => {
                refuse("is of another uid".into())
            }
            // A log that has the clone's last event may hold later ones that a primary counts on.
            (Self::Clone(clone), _) => {
                Ok(!consensus.has_event(clone.ledger.applied, clone.ledger.applied_term))
            }
        }
    }

    /// Answers once the files that came with it are gone.
    pub fn decline(self, ticket: Ticket, answer: Answered) -> Effect {
        match self {
            Self::Clone(unused) | Self::Restore { backup: unused, .. } => {
                Effect::job(move |disk| {
                    let generation = unused.rows.engines().generation;
                    drop(unused);
                    disk.remove_engines(&|other| other == generation)?;
                    Ok(Completed::Answer(ticket, Box::new(answer)))
                })
            }
            Self::Init { .. } | Self::Recover { .. } => Effect::Answer(ticket, answer),
        }
    }
}

pub struct FreshStart {
    pub ticket: Ticket,
    /// `None` once the job is under way.
    cause: Option<Cause>,
    /// For the causes that found a shard.
    new_uid: Arc<str>,
}

impl FreshStart {
    pub fn new(ticket: Ticket, cause: Cause, random: u64) -> Self {
        Self { ticket, cause: Some(cause), new_uid: format!("{random:016x}").into() }
    }

    /// The job that switches the folder over, once the log is at rest. No checkpoint may be running.
    pub fn job(
        &mut self,
        shard: &str,
        config: &Config,
        present: &State,
        consensus: &Consensus,
    ) -> Option<Effect> {
        let end = consensus.end_at_rest()?;
        // Makes `state` that of a shard with a new uid and this replica as its only member.
        let found = |mut state: State, first_event: u64, replicas: usize| {
            state.ledger.lineage.begin(self.new_uid.clone(), first_event);
            let (name, url) = (config.name.clone(), config.url.clone());
            let members = vec![Member { id: consensus.id(), name, url, voter: true }];
            let forming = if replicas > 1 { replicas } else { 0 };
            state.ledger.membership = Membership { members, forming };
            state
        };
        let (state, carried) = match self.cause.take()? {
            Cause::Clone(state) => (*state, vec![]),
            Cause::Init { replicas, level } => {
                let mut state = present.clone();
                state.ledger.extension.level = level;
                // With event 1 already purged, every other member joins by clone.
                (state.ledger.applied, state.ledger.applied_term) = (1, 1);
                (found(state, 1, replicas), vec![])
            }
            Cause::Restore { replicas, mut backup } => {
                // A copy must not reach for the shards around the original.
                backup.ledger.directory = Arc::default();
                let next_event = backup.ledger.applied + 1;
                (found(*backup, next_event, replicas), vec![])
            }
            Cause::Recover { asked, of_copy } => {
                let mut state = present.clone();
                if of_copy {
                    tracing::warn!(
                        "adopting a copy: give it its neighbours with `xashard admin directory`"
                    );
                    state.ledger.directory = Arc::default();
                }
                let next_event = consensus.standing().last_event + 1;
                // These may have been acknowledged. Only their changes of members are void.
                let carried = consensus.unapplied().map(without_change_of_members).collect();
                (found(state, next_event, asked.replicas), carried)
            }
        };
        let vote = match consensus.vote() {
            vote if vote.term >= state.ledger.applied_term => vote,
            _ => Vote { term: state.ledger.applied_term, ..Vote::default() },
        };
        let new_log = NewLog {
            shard: shard.to_owned(),
            member: end.member,
            number: end.segment + 1,
            segment_bytes: config.segment_bytes,
            state,
            vote,
            carried,
        };
        Some(Effect::job(|disk| Ok(Completed::FreshStart(Box::new(new_log.run(disk)?)))))
    }
}

fn without_change_of_members(record: Record) -> Record {
    if record.raft_change.is_empty() {
        return record;
    }
    Record { event: Default::default(), raft_change: Default::default(), ..record }
}
