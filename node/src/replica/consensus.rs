//! Driving Raft: messages in, then events to the binlog, to the peers and to the state.

use anyhow::{Context, Result};
use protobuf::Message as _;
use raft::eraftpb::{ConfChange, Entry, EntryType, Message, MessageType};
use raft::{RawNode, SnapshotStatus, StateRole};
use xashard_client::wire::MemberId;

use super::Replica;
use super::elections::ELECTION_TICKS;
use super::pipeline::Durable;
use super::raft_log::{self, RaftLog};
use super::work::{Completed, Work};
use crate::format::Event;
use crate::store::binlog::{Record, Vote};
use crate::txn::Transactions;

const MESSAGE_BYTES: u64 = 1 << 20;
const MESSAGES_IN_FLIGHT: usize = 32;
const FETCH_BYTES: usize = 4 << 20;

pub fn start(log: RaftLog) -> Result<RawNode<RaftLog>> {
    let config = raft::Config {
        id: log.history.member,
        applied: log.applied,
        heartbeat_tick: 1,
        election_tick: ELECTION_TICKS.start,
        min_election_tick: ELECTION_TICKS.start,
        max_election_tick: ELECTION_TICKS.end,
        check_quorum: true,
        pre_vote: true,
        // The next append or heartbeat tells replicas what is committed.
        skip_bcast_commit: true,
        max_size_per_msg: MESSAGE_BYTES,
        max_inflight_msgs: MESSAGES_IN_FLIGHT,
        ..raft::Config::default()
    };
    Ok(RawNode::new(&config, log, &slog::Logger::root(slog::Discard, slog::o!()))?)
}

impl Replica {
    /// The sender must have proved that it is `message.from`, and of this shard's uid unless this replica is blank.
    pub fn message(&mut self, message: Message) {
        use MessageType::*;
        let kind = message.get_msg_type();
        // Only the primary proposes, and clones take the place of Raft's snapshots.
        let is_foreign = message.to != self.id().0
            || matches!(kind, MsgPropose | MsgSnapshot | MsgReadIndex | MsgTransferLeader);
        // Raft sends the events again, once the checkpoint has made room for them.
        let must_wait = !message.entries.is_empty() && self.memtable_is_full();
        if is_foreign || must_wait || self.restarting.is_some() {
            return;
        }
        self.heard_ms.insert(message.from, self.now.steady_ms);
        if kind == MsgAppend {
            self.primary_commit = self.primary_commit.max(message.commit);
        }
        if let Err(cause) = self.raft.step(message) {
            tracing::debug!(%cause, "ignored a peer's message");
        }
        self.notice_lost_role();
    }

    /// The last [`Work::Append`] is durable.
    pub fn synced(&mut self) {
        let durable = self.pipeline.synced();
        self.on_durable(durable);
    }

    pub fn clone_ended(&mut self, member: MemberId, succeeded: bool) {
        self.raft.report_snapshot(
            member.0,
            if succeeded { SnapshotStatus::Finish } else { SnapshotStatus::Failure },
        );
    }

    /// Messages to that member were lost.
    pub fn unreachable(&mut self, member: MemberId) {
        self.raft.report_unreachable(member.0);
    }

    pub(super) fn advance(&mut self) -> Result<()> {
        loop {
            self.propose()?;
            self.continue_switchover();
            if !self.raft.has_ready() {
                break;
            }
            self.handle_ready()?;
        }
        let (vote, last_event) = (self.vote(), self.raft.raft.raft_log.last_index());
        let append =
            self.pipeline.start(vote, last_event, &self.state.ledger, self.config.segment_bytes);
        self.work.extend(append.map(Work::Append));
        self.fetch();
        Ok(())
    }

    pub(super) fn vote(&self) -> Vote {
        let raft = &self.raft.raft;
        Vote { term: raft.term, voted_for: raft.vote, commit: raft.raft_log.committed }
    }

    fn propose(&mut self) -> Result<()> {
        // Events wait for the group before them to commit. They lose little time, since a replica
        // syncs one group at a time anyway, and a group then costs one message and one fsync.
        let log = &self.raft.raft.raft_log;
        let may_propose = log.committed == log.last_index()
            && self.raft.raft.lead_transferee.is_none()
            && !self.memtable_is_full();
        let Some(primary) = &mut self.primary else { return Ok(()) };
        if let Some(context) = primary.begin_confirmation() {
            self.raft.read_index(context);
        }
        let events = if may_propose { primary.take_proposals(usize::MAX) } else { vec![] };
        let entries: Vec<Entry> =
            events.into_iter().map(|data| Entry { data, ..Entry::default() }).collect();
        if !entries.is_empty() {
            let proposal = Message {
                msg_type: MessageType::MsgPropose,
                entries: entries.into(),
                ..Message::default()
            };
            self.raft.raft.step(proposal).context("Raft refused the primary's events")?;
        }
        Ok(())
    }

    fn handle_ready(&mut self) -> Result<()> {
        let mut ready = self.raft.ready();
        self.send(ready.take_messages());
        if ready.must_sync() {
            self.pipeline.write(ready.entries().iter().map(raft_log::record));
        }
        for entry in ready.take_entries() {
            self.raft.mut_store().append(entry);
        }
        let durable = self.pipeline.after_sync(ready.number(), ready.take_persisted_messages());
        let (committed, confirmed) = (ready.take_committed_entries(), ready.take_read_states());
        self.raft.advance_append_async(ready);
        if let Some(durable) = durable {
            self.on_durable(durable);
        }
        for entry in committed {
            self.apply(entry)?;
        }
        self.raft.advance_apply();
        if let Some(primary) = &mut self.primary {
            confirmed.iter().for_each(|read| primary.confirmed(&read.request_ctx));
        }
        Ok(())
    }

    fn on_durable(&mut self, Durable { ready, messages, new_segment }: Durable) {
        self.raft.mut_store().history.segments.extend(new_segment);
        self.raft.on_persist_ready(ready);
        self.send(messages);
    }

    fn send(&mut self, messages: Vec<Message>) {
        for message in messages {
            self.work.push(match message.get_msg_type() {
                MessageType::MsgSnapshot => {
                    Work::Clone(MemberId(message.to), Box::new(self.state.clone()))
                }
                _ => Work::Send(message),
            });
        }
    }

    fn apply(&mut self, entry: Entry) -> Result<()> {
        let is_plain = entry.get_entry_type() == EntryType::EntryNormal;
        let proposer = self.primary.as_mut().filter(|_| is_plain && !entry.data.is_empty());
        let (event, after_commit) = match proposer {
            Some(primary) => primary
                .next_committed()
                .map(|(event, after_commit)| (event, Some(after_commit)))
                .context("the primary did not propose this event")?,
            None => (Event::decode(if is_plain { &entry.data } else { &entry.context })?, None),
        };
        self.log_event(&event, entry.index);
        self.state.apply(entry.index, entry.term, event)?;
        self.raft.mut_store().applied = entry.index;
        self.checkpoints.note_applied(entry.data.len());
        if !is_plain {
            self.raft.apply_conf_change(&ConfChange::parse_from_bytes(&entry.data)?)?;
            self.step_down_if_removed();
        }
        match (&mut self.primary, after_commit) {
            (Some(primary), Some(after_commit)) => primary.applied(after_commit, &self.state)?,
            (None, _)
                if self.raft.raft.state == StateRole::Leader
                    && entry.term == self.raft.raft.term =>
            {
                tracing::info!(term = entry.term, gtid = %self.state.ledger.lineage.gtid(entry.index), "became the primary");
                self.primary = Some(Transactions::new(
                    self.shard.clone(),
                    entry.term,
                    self.now,
                    &self.state.ledger,
                ));
            }
            _ => {}
        }
        self.run_deferred()
    }

    /// A member may win an election with its own removal in its log. Raft leaves it the leader,
    /// though one that can log nothing.
    fn step_down_if_removed(&mut self) {
        let raft = &mut self.raft.raft;
        if raft.state == StateRole::Leader && !raft.promotable() {
            raft.become_follower(raft.term, raft::INVALID_ID);
            self.notice_lost_role();
        }
    }

    fn log_event(&self, event: &Event, number: u64) {
        let (kind, gtid) = (event.kind(), || self.state.ledger.lineage.gtid(number));
        let xid = || event.xid().map(tracing::field::display);
        match event {
            Event::Finish { heuristic: true, .. } => {
                tracing::warn!(kind, xid = xid(), gtid = %gtid(), "an outcome was forced")
            }
            Event::Members(_) | Event::Abort(_) | Event::DropTable(_) => {
                tracing::info!(kind, gtid = %gtid(), detail = event.detail(), "applied an event");
            }
            _ => tracing::debug!(kind, xid = xid(), gtid = %gtid(), "applied an event"),
        }
    }

    pub(super) fn notice_lost_role(&mut self) {
        let raft = &self.raft.raft;
        if let Some(primary) = self
            .primary
            .take_if(|primary| raft.state != StateRole::Leader || raft.term != primary.term())
        {
            tracing::info!(term = primary.term(), "no longer the primary");
            self.work.extend(primary.step_down().map(Work::from));
        }
    }

    fn fetch(&mut self) {
        let log = self.raft.store();
        let Some(from) = log.wanted.take().filter(|_| !self.fetching) else { return };
        let (history, to) = (log.history.clone(), log.applied);
        self.fetching = true;
        self.work.push(Work::job(move |disk| {
            let (mut records, mut bytes) = (Vec::new(), 0);
            let read = history.read(disk, from, to, |record| {
                bytes += size_of::<Entry>() + record.event.len();
                records.push(record);
                Ok(bytes < FETCH_BYTES)
            });
            Ok(Completed::Fetch(read.map(|()| records)))
        }));
    }

    pub(super) fn fetched(&mut self, records: Result<Vec<Record>>) {
        self.fetching = false;
        let log = self.raft.mut_store();
        match records {
            Ok(records) => log.add_fetched(records),
            Err(cause) => {
                tracing::warn!(
                    "cannot read old events for a lagging replica, which will be cloned: {cause:#}"
                );
                log.first = log.first.max(log.first_cached());
            }
        }
        if self.raft.raft.state == StateRole::Leader {
            self.raft.raft.bcast_append();
        }
    }
}
