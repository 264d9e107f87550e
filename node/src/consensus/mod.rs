//! How the replicas of a shard agree on one list of events: Raft, behind [`Consensus`].
//!
//! # How it works
//!
//! Time is cut into terms, and a term has at most one leader, whom a majority elected. The leader
//! numbers each event and sends it to the others. An event of its term is committed once a majority
//! has synced it, and with it all before. A voter refuses a candidate whose log is behind its own,
//! so every later leader has every committed event. The algorithm is the `raft` crate's. This
//! folder fits it to the binlog, and is the only one that names it.
//!
//! The owner gives input ([`receive`], [`tick`], [`propose`], [`synced`]), calls [`advance`], applies
//! what [`next_committed`] gives, and carries out the [`Output`]s and the [`next_append`].
//!
//! | File | Job |
//! |---|---|
//! | `log` | The binlog as Raft reads it, with the newest events in memory |
//! | `pipeline` | Group commit, and the messages that wait for it |
//! | `rounds` | When the leader sends the next group, or asks for the next confirmation |
//! | `elections` | When to stand, and when to step down |
//! | `followers` | The leader's window of bytes to each member, and who still needs which events |
//! | `inbox`, `lag` | A follower's events that wait for room, and whether it keeps up |
//!
//! # Hard rules
//!
//! - A vote or an acknowledgement leaves only after the sync that makes it true. A heartbeat's
//!   response says only that no later term was seen, so it need not wait.
//! - A leader may have been deposed without knowing. What it read holds only once a [`confirm`]
//!   that began after the read has come back. No clock is trusted for this.
//! - Members change one at a time, and a change counts on a replica from when that one applies it.
//!   After a crash that takes a record on its own disk that the change is committed:
//!   see [`spread_members`].
//! - Events go to a member once. They go again only after it has rejected what followed them, or
//!   the connection has broken.
//!
//! # Left out
//!
//! Leases, joint consensus, proposals and reads through followers, and Raft's own snapshots: a
//! member that needs purged events gets a clone, and starts again with a new `Consensus`.
//!
//! [`receive`]: Consensus::receive
//! [`tick`]: Consensus::tick
//! [`propose`]: Consensus::propose
//! [`synced`]: Consensus::synced
//! [`advance`]: Consensus::advance
//! [`next_committed`]: Consensus::next_committed
//! [`next_append`]: Consensus::next_append
//! [`confirm`]: Consensus::confirm
//! [`spread_members`]: Consensus::spread_members

mod elections;
mod followers;
mod inbox;
mod lag;
mod log;
mod message;
mod pipeline;
mod rounds;

use std::collections::VecDeque;
use std::mem;

use anyhow::{Context, Result};
use bytes::Bytes;
use protobuf::Message as _;
use raft::eraftpb::{self, ConfChange, ConfChangeType, Entry, MessageType};
use raft::{INVALID_ID, RawNode, SnapshotStatus, StateRole};
use xashard_client::wire::MemberId;

use self::elections::{ELECTION_TICKS, Elections};
pub use self::followers::LogReader;
use self::followers::{Followers, MESSAGES_IN_FLIGHT};
use self::inbox::Inbox;
use self::lag::Lag;
pub use self::log::Fetch;
use self::log::RaftLog;
pub use self::message::{Message, Traffic};
use self::pipeline::{Durable, Pipeline};
use self::rounds::Rounds;
use crate::format::{Event, Ledger, Level, Membership, encode};
use crate::store::binlog::{Append, History, Place, Record, Tail, Vote};

const MESSAGE_BYTES: u64 = 1 << 20;

type Node = RawNode<RaftLog>;

pub enum Output {
    Send(Message),
    /// That member needs events that are purged. Send it the state, then call `clone_ended`.
    Clone(MemberId),
    /// A majority still followed this leader after the `confirm` with this context.
    Confirmed(Vec<u8>),
}

/// How a member looks to the leader.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Health {
    Unreachable,
    Lagging,
    UpToDate,
}

/// Where this replica stands.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    pub term: u64,
    /// This replica's own id, if it leads.
    pub leader: Option<MemberId>,
    pub last_event: u64,
    pub last_term: u64,
    pub is_far_behind: bool,
}

pub struct Consensus {
    node: Node,
    pipeline: Pipeline,
    rounds: Rounds,
    elections: Elections,
    followers: Followers,
    inbox: Inbox,
    lag: Lag,
    /// Committed, synced here, and not yet applied.
    committed: VecDeque<Entry>,
    /// The first event that this leader logs in the knowledge that the present members are committed.
    first_after_members: u64,
    /// Others than the members read the newest events too, so those stay in memory.
    pub is_followed: bool,
    outputs: Vec<Output>,
}

impl Consensus {
    pub fn new(
        history: History,
        tail: Tail,
        unapplied: VecDeque<Record>,
        ledger: &Ledger,
        seed: u64,
    ) -> Result<Self> {
        let config = raft::Config {
            id: history.member,
            applied: ledger.applied,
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
        let log = RaftLog::new(history, ledger, tail.vote, unapplied);
        Ok(Self {
            node: RawNode::new(&config, log, &slog::Logger::root(slog::Discard, slog::o!()))?,
            pipeline: Pipeline::new(tail),
            rounds: Rounds::default(),
            elections: Elections::new(seed),
            followers: Followers::default(),
            inbox: Inbox::default(),
            lag: Lag::new(),
            committed: VecDeque::new(),
            first_after_members: u64::MAX,
            is_followed: false,
            outputs: Vec::new(),
        })
    }

    // Role

    pub fn id(&self) -> MemberId {
        MemberId(self.node.raft.id)
    }

    /// The term in which this replica leads, if it does.
    pub fn leading_term(&self) -> Option<u64> {
        (self.node.raft.state == StateRole::Leader).then_some(self.node.raft.term)
    }

    pub fn standing(&self) -> Standing {
        let raft = &self.node.raft;
        Standing {
            term: raft.term,
            leader: (raft.leader_id != INVALID_ID).then_some(MemberId(raft.leader_id)),
            last_event: raft.raft_log.last_index(),
            last_term: raft.raft_log.last_term(),
            is_far_behind: self.lag.is_far_behind(self.node.store().applied),
        }
    }

    /// Has that member stand for election as soon as it has the whole log.
    pub fn hand_over(&mut self, to: MemberId) {
        self.node.transfer_leader(to.0);
    }

    /// The member may have been told already, and take the role all the same.
    pub fn cancel_hand_over(&mut self) {
        self.node.raft.abort_leader_transfer();
    }

    // Input

    pub fn set_time(&mut self, steady_ms: u64) {
        self.followers.set_time(steady_ms);
        self.rounds.set_time(steady_ms);
    }

    pub fn tick(&mut self) {
        self.elections.tick(&mut self.node, self.pipeline.is_idle());
        self.outputs.extend(self.followers.tick(&mut self.node).into_iter().map(Output::Send));
        self.lag.tick(self.node.store().applied);
        self.pipeline.tick(self.vote());
        let needed = self.readers().iter().map(|reader| reader.next_event).min();
        self.node.mut_store().trim(needed.map_or(u64::MAX, |needed| needed - 1), self.is_followed);
    }

    /// Without `has_room`, events wait until `advance` is told that there is.
    pub fn receive(&mut self, message: Message, has_room: bool) {
        use MessageType::*;
        let kind = message.0.msg_type;
        // Only the primary proposes, and clones take the place of Raft's snapshots.
        if message.to() != self.id()
            || matches!(kind, MsgPropose | MsgSnapshot | MsgReadIndex | MsgTransferLeader)
        {
            return;
        }
        self.followers.heard(message.0.from);
        if kind == MsgAppend {
            self.lag.note_committed(message.0.commit);
        }
        let may_take_events = has_room && self.committed.is_empty() && self.inbox.is_empty();
        if message.traffic() == Traffic::Events && !may_take_events {
            self.inbox.hold(message);
        } else {
            self.step(message);
        }
    }

    fn step(&mut self, message: Message) {
        if let Err(cause) = self.followers.step(&mut self.node, message.0) {
            tracing::debug!(%cause, "ignored a peer's message");
        }
    }

    /// The connection on which `member` sent its messages has closed.
    pub fn peer_closed(&mut self, member: MemberId) {
        self.followers.peer_closed(member.0);
        self.inbox.drop_from(member);
        self.elections.peer_closed(&mut self.node, member.0);
    }

    /// Messages to that member were lost.
    pub fn unreachable(&mut self, member: MemberId) {
        self.node.report_unreachable(member.0);
    }

    pub fn clone_ended(&mut self, member: MemberId, succeeded: bool) {
        let status = if succeeded { SnapshotStatus::Finish } else { SnapshotStatus::Failure };
        self.node.report_snapshot(member.0, status);
    }

    /// The last append is durable.
    pub fn synced(&mut self) {
        let durable = self.pipeline.synced();
        self.on_durable(durable);
    }

    pub fn fetched(&mut self, records: Result<Vec<Record>>) {
        self.node.mut_store().fetched(records);
        if self.leading_term().is_some() {
            self.node.raft.bcast_append();
        }
    }

    // Proposing and confirming

    /// Whether the next group may go. It may overlap others only once they are synced here, since
    /// a replica syncs one group at a time anyway.
    pub fn takes_proposals(&self) -> bool {
        let (raft, committed) = (&self.node.raft, self.node.raft.raft_log.committed);
        let may_overlap = self.pipeline.is_idle() && self.rounds.may_overlap_groups(committed);
        (committed == raft.raft_log.last_index() || may_overlap)
            && raft.lead_transferee.is_none()
            && self.committed.is_empty()
    }

    pub fn propose(&mut self, events: Vec<Bytes>) -> Result<()> {
        if events.is_empty() {
            return Ok(());
        }
        self.rounds.begin_group(self.node.raft.raft_log.last_index() + events.len() as u64);
        let entries = events.into_iter().map(|data| Entry { data, ..Entry::default() }).collect();
        let msg_type = MessageType::MsgPropose;
        let proposal = eraftpb::Message { msg_type, entries, ..Default::default() };
        self.node.raft.step(proposal).context("Raft refused the primary's events")
    }

    pub fn takes_confirmation(&self) -> bool {
        let under_way = self.node.raft.pending_read_count();
        under_way == 0 || self.rounds.may_overlap_confirmations(under_way)
    }

    /// Asks a majority whether this replica still leads. [`Output::Confirmed`] follows if so.
    pub fn confirm(&mut self, context: Vec<u8>) {
        self.rounds.begin_confirmation();
        self.node.read_index(context);
    }

    // Members

    pub fn takes_change_of_members(&self) -> bool {
        !self.node.raft.has_pending_conf() && self.node.raft.lead_transferee.is_none()
    }

    /// `membership` may differ from the present one only in the member `changed`.
    pub fn change_members(&mut self, changed: MemberId, membership: Membership) -> Result<()> {
        let change_type = match membership.member(changed) {
            Some(member) if member.voter => ConfChangeType::AddNode,
            Some(_) => ConfChangeType::AddLearnerNode,
            None => ConfChangeType::RemoveNode,
        };
        let change = ConfChange { change_type, node_id: changed.0, ..ConfChange::default() };
        Ok(self.node.propose_conf_change(encode(&Event::Members(membership)), change)?)
    }

    /// Whether that member's disk says that the present members are committed. A later event
    /// carries that word, and is synced together with it.
    pub fn knows_members(&self, member: MemberId) -> bool {
        let progress = followers::progress(&self.node, member.0);
        progress.is_some_and(|progress| progress.matched >= self.first_after_members)
    }

    /// Logs an empty event for `knows_members`, unless some event has followed the members already.
    pub fn spread_members(&mut self) -> Result<()> {
        let is_needed = self.node.raft.raft_log.last_index() < self.first_after_members;
        self.propose(Vec::from_iter(is_needed.then(Bytes::new)))
    }

    /// Only a leader knows.
    pub fn health(&self, member: MemberId) -> Health {
        match member.0 {
            id if self.followers.is_up_to_date(&self.node, id) => Health::UpToDate,
            id if self.followers.is_reachable(&self.node, id) => Health::Lagging,
            _ => Health::Unreachable,
        }
    }

    /// How many committed events that member lacks. Only a leader knows.
    pub fn lag(&self, member: MemberId) -> Option<u64> {
        let progress = followers::progress(&self.node, member.0)?;
        Some(self.node.raft.raft_log.committed.saturating_sub(progress.matched))
    }

    pub fn bytes_in_flight(&self, member: MemberId) -> usize {
        self.followers.bytes_in_flight(member.0)
    }

    // Output

    /// Works out what follows from the input so far. False if nothing did.
    pub fn advance(&mut self, has_room: bool) -> bool {
        if has_room && self.committed.is_empty() {
            while let Some(message) = self.inbox.release() {
                self.step(message);
            }
        }
        if !self.node.has_ready() {
            return false;
        }
        let mut ready = self.node.ready();
        self.send(ready.take_messages());
        if ready.must_sync() {
            self.pipeline.write(ready.entries().iter().map(log::record));
        }
        for entry in ready.take_entries() {
            self.node.mut_store().append(entry);
        }
        // A long sync must not look like a death, but a disk that hangs must.
        let (at_once, promises) = ready.take_persisted_messages().into_iter().partition(|it| {
            it.msg_type == MessageType::MsgHeartbeatResponse && !self.pipeline.hangs()
        });
        self.send(at_once);
        let durable = self.pipeline.after_sync(ready.number(), promises);
        self.committed.extend(ready.take_committed_entries());
        let confirmed = ready.take_read_states().into_iter();
        self.outputs.extend(confirmed.map(|read| Output::Confirmed(read.request_ctx)));
        self.node.advance_append_async(ready);
        if let Some(durable) = durable {
            self.on_durable(durable);
        }
        true
    }

    fn on_durable(&mut self, Durable { ready, messages, new_segment }: Durable) {
        self.node.mut_store().history.segments.extend(new_segment);
        self.node.on_persist_ready(ready);
        self.send(messages);
    }

    fn send(&mut self, messages: Vec<eraftpb::Message>) {
        for message in messages {
            let message = self.followers.outgoing(&mut self.node, Message(message));
            self.outputs.extend(message.map(|message| match message.0.msg_type {
                MessageType::MsgSnapshot => Output::Clone(message.to()),
                _ => Output::Send(message),
            }));
        }
    }

    pub fn has_committed(&self) -> bool {
        !self.committed.is_empty()
    }

    /// The caller must apply it before any other call.
    pub fn next_committed(&mut self) -> Result<Option<Record>> {
        let Some(record) = self.committed.pop_front().as_ref().map(log::record) else {
            return Ok(None);
        };
        let begins_term = self.history().term(record.number - 1) != record.term;
        self.node.mut_store().applied = record.number;
        if !record.raft_change.is_empty() {
            self.node.apply_conf_change(&ConfChange::parse_from_bytes(&record.raft_change)?)?;
        }
        self.node.advance_apply_to(record.number);
        let raft = &mut self.node.raft;
        if begins_term || !record.raft_change.is_empty() {
            self.first_after_members = raft.raft_log.last_index() + 1;
        }
        // A member may win an election with its own removal in its log. Raft leaves it the leader,
        // though one that can log nothing.
        if raft.state == StateRole::Leader && !raft.promotable() {
            raft.become_follower(raft.term, INVALID_ID);
        }
        Ok(Some(record))
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        mem::take(&mut self.outputs)
    }

    /// Run it, then call `synced`.
    pub fn next_append(&mut self, ledger: &Ledger, segment_bytes: u64) -> Option<Append> {
        let last_event = self.node.raft.raft_log.last_index();
        self.pipeline.start(self.vote(), last_event, ledger, segment_bytes)
    }

    /// Run it, then call `fetched`.
    pub fn next_fetch(&mut self) -> Option<Fetch> {
        self.node.mut_store().next_fetch()
    }

    // The log

    pub fn history(&self) -> &History {
        &self.node.store().history
    }

    /// The highest level that an event which is not yet applied may raise the shard to.
    pub fn pending_level(&self) -> Level {
        self.node.store().pending_level()
    }

    pub fn readers(&self) -> Vec<LogReader> {
        self.followers.readers(&self.node)
    }

    /// Forgets the oldest segments.
    pub fn purge(&mut self, segments: usize) {
        let log = self.node.mut_store();
        log.history.purge(segments);
        log.first = log.first.max(log.history.first_retained());
    }

    pub fn has_event(&self, number: u64, term: u64) -> bool {
        let log = &self.node.raft.raft_log;
        number <= log.committed || log.match_term(number, term)
    }

    /// The log from that event on, if it is in memory.
    pub fn cached(&self, from: u64) -> Option<impl Iterator<Item = Record>> {
        self.node.store().cached(from)
    }

    pub fn unapplied(&self) -> impl Iterator<Item = Record> {
        self.node.store().unapplied()
    }

    pub fn vote(&self) -> Vote {
        let raft = &self.node.raft;
        Vote { term: raft.term, voted_for: raft.vote, commit: raft.raft_log.committed }
    }

    /// Where the binlog ends, if nothing is being written, read or applied.
    pub fn end_at_rest(&self) -> Option<Place> {
        let is_at_rest =
            self.pipeline.is_idle() && !self.node.store().is_fetching && !self.has_committed();
        is_at_rest.then(|| self.pipeline.end())
    }
}
