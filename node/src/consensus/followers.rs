//! The primary's side of replication: what is on its way to each member, and what each still needs.
//!
//! Raft counts messages, not bytes, and takes every heartbeat's response as leave to send more, or
//! to send the same again. Here heartbeats overtake events, so that would flood a slow link.

use std::collections::BTreeMap;

use raft::eraftpb::{self, MessageType};
use raft::{Progress, ProgressState, StateRole};

use super::lag::UP_TO_DATE_EVENTS;
use super::{Message, Node};

pub const MESSAGES_IN_FLIGHT: usize = 32;
/// No more is sent to a member while this much is unacknowledged.
pub const WINDOW_BYTES: usize = 4 << 20;
/// A guess at where a member's log ends may be wrong, and is repeated. So it takes no more along.
const PROBE_BYTES: usize = 16 << 10;
/// How often a member that gets no events is told how far the log is committed.
const NOTICE_TICKS: usize = 10;
const REACHABLE_MS: u64 = 1_000;
/// A member is silent while it installs a clone.
const CLONED_SILENCE_MS: u64 = 60_000;

/// One who is going to read the binlog.
#[derive(Clone, Copy, Debug)]
pub struct LogReader {
    pub next_event: u64,
    /// It is being cloned, or catching up after that. If its events go, it starts all over.
    pub follows_clone: bool,
}

#[derive(Default)]
pub struct Followers {
    /// The term that `by_id` belongs to.
    term: u64,
    by_id: BTreeMap<u64, Follower>,
    /// When each member last sent a message.
    heard_ms: BTreeMap<u64, u64>,
    now_ms: u64,
}

#[derive(Default)]
struct Follower {
    in_flight: Vec<Sent>,
    /// For how long it has had events or a clone on their way, and acknowledged none.
    waited_ticks: usize,
    /// From a clone's start until it has caught up: when it last gave a sign of life.
    cloned_alive_ms: Option<u64>,
}

#[derive(Clone, Copy)]
struct Sent {
    last_event: u64,
    term: u64,
    bytes: usize,
}

impl Follower {
    fn bytes_in_flight(&self) -> usize {
        self.in_flight.iter().map(|sent| sent.bytes).sum()
    }

    /// Call it whenever either has changed.
    fn align(&mut self, progress: &mut Progress) {
        if progress.state != ProgressState::Replicate {
            self.in_flight.clear();
        }
        if self.in_flight.is_empty() && progress.state != ProgressState::Snapshot {
            self.waited_ticks = 0;
        }
        let is_full = self.bytes_in_flight() >= WINDOW_BYTES;
        progress.ins.set_cap(if is_full { 1 } else { MESSAGES_IN_FLIGHT });
    }
}

impl Followers {
    pub fn set_time(&mut self, now_ms: u64) {
        self.now_ms = now_ms;
    }

    pub fn heard(&mut self, member: u64) {
        self.heard_ms.insert(member, self.now_ms);
    }

    pub fn peer_closed(&mut self, member: u64) {
        self.heard_ms.remove(&member);
    }

    /// `None` unless this replica leads that member.
    fn aligned<'a>(
        &'a mut self,
        node: &'a mut Node,
        member: u64,
    ) -> Option<(&'a mut Follower, &'a mut Progress)> {
        let raft = &mut node.raft;
        if raft.term != self.term {
            self.term = raft.term;
            self.by_id.clear();
        }
        let leads = raft.state == StateRole::Leader && member != raft.id;
        let progress = raft.mut_prs().get_mut(member).filter(|_| leads)?;
        let follower = self.by_id.entry(member).or_default();
        follower.align(progress);
        Some((follower, progress))
    }

    /// Gives any message to Raft.
    pub fn step(&mut self, node: &mut Node, message: eraftpb::Message) -> raft::Result<()> {
        let (from, index, now_ms) = (message.from, message.index, self.now_ms);
        let is_current = message.term == node.raft.term;
        let Some((follower, progress)) = self.aligned(node, from).filter(|_| is_current) else {
            return node.step(message);
        };
        follower.cloned_alive_ms = follower.cloned_alive_ms.map(|_| now_ms);
        let is_acknowledgement =
            message.msg_type == MessageType::MsgAppendResponse && !message.reject;
        if is_acknowledgement && follower.in_flight.iter().any(|sent| sent.last_event <= index) {
            follower.in_flight.retain(|sent| sent.last_event > index);
            follower.waited_ticks = 0;
            follower.align(progress);
        }
        // Raft sends nothing to a member in this state, yet counts the response.
        let must_not_send =
            message.msg_type == MessageType::MsgHeartbeatResponse && !follower.in_flight.is_empty();
        if must_not_send {
            progress.state = ProgressState::Snapshot;
        }
        let stepped = node.step(message);
        let Some(progress) = node.raft.mut_prs().get_mut(from) else { return stepped };
        if must_not_send {
            progress.state = ProgressState::Replicate;
        }
        // Raft ends a probe only when events come of it, and ours may have had none.
        let is_found = progress.state == ProgressState::Probe && progress.next_idx == index + 1;
        if is_acknowledgement && is_found && index > 0 {
            progress.become_replicate();
            node.raft.send_append(from);
        }
        self.aligned(node, from);
        stepped
    }

    /// What to send in place of a message of Raft's.
    pub fn outgoing(&mut self, node: &mut Node, mut message: Message) -> Option<Message> {
        let now_ms = self.now_ms;
        let Some((follower, progress)) = self.aligned(node, message.0.to) else {
            return Some(message);
        };
        if message.0.msg_type == MessageType::MsgSnapshot {
            follower.cloned_alive_ms = Some(now_ms);
        }
        let Some(last) = message.0.entries.last() else { return Some(message) };
        let sent = Sent { last_event: last.index, term: last.term, bytes: message.event_bytes() };
        if progress.state != ProgressState::Replicate {
            if sent.bytes > PROBE_BYTES {
                message.0.entries = Default::default();
            }
        } else if follower.in_flight.iter().any(|earlier| earlier.last_event == sent.last_event) {
            return None;
        } else {
            follower.in_flight.push(sent);
            follower.align(progress);
        }
        Some(message)
    }

    /// Gives the appends without events that are due to members that are kept waiting.
    pub fn tick(&mut self, node: &mut Node) -> Vec<Message> {
        let (now_ms, raft) = (self.now_ms, &node.raft);
        self.heard_ms.retain(|_, heard_ms| now_ms - *heard_ms < REACHABLE_MS);
        self.by_id.retain(|&id, _| raft.state == StateRole::Leader && raft.prs().get(id).is_some());
        let (from, term, commit) = (raft.id, raft.term, raft.raft_log.committed);
        let first_cached = node.store().first_cached();
        let mut messages = Vec::new();
        for to in Vec::from_iter(self.by_id.keys().copied()) {
            let Some((follower, progress)) = self.aligned(node, to) else { continue };
            let mut ask = |index: u64, log_term: u64| {
                let msg_type = MessageType::MsgAppend;
                let empty = eraftpb::Message { msg_type, from, to, term, ..Default::default() };
                messages.push(Message(eraftpb::Message { index, log_term, commit, ..empty }));
            };
            follower.waited_ticks += 1;
            let ticks = follower.waited_ticks;
            let is_notice_due = match progress.state {
                ProgressState::Snapshot => {
                    follower.cloned_alive_ms = Some(now_ms);
                    ticks % NOTICE_TICKS == 1
                }
                ProgressState::Probe => false,
                ProgressState::Replicate => {
                    follower.cloned_alive_ms.take_if(|_| progress.matched + 1 >= first_cached);
                    ticks % NOTICE_TICKS == 0
                }
            };
            // Every log has event 0, so this may overtake. A heartbeat tells only what the member has.
            if is_notice_due && progress.matched < commit {
                ask(0, 0);
            }
            // This follows the events, so it is rejected only if they were lost.
            let is_question_due = matches!(ticks, 2 | 4 | 8) || ticks % 16 == 0;
            if let Some(sent) = follower.in_flight.last().filter(|_| is_question_due) {
                ask(sent.last_event, sent.term);
            }
        }
        messages
    }

    pub fn bytes_in_flight(&self, member: u64) -> usize {
        self.by_id.get(&member).map_or(0, Follower::bytes_in_flight)
    }

    pub fn is_reachable(&self, node: &Node, member: u64) -> bool {
        let is_recent = |heard_ms: &u64| self.now_ms - heard_ms < REACHABLE_MS;
        member == node.raft.id || self.heard_ms.get(&member).is_some_and(is_recent)
    }

    pub fn is_up_to_date(&self, node: &Node, member: u64) -> bool {
        let Some(progress) = progress(node, member) else { return false };
        let lag = node.raft.raft_log.committed.saturating_sub(progress.matched);
        let keeps_up = progress.state == ProgressState::Replicate
            && lag <= UP_TO_DATE_EVENTS
            && self.bytes_in_flight(member) < WINDOW_BYTES;
        self.is_reachable(node, member) && (keeps_up || (progress.matched > 0 && lag == 0))
    }

    /// The members that the log can still serve, and that are likely to come for it.
    pub fn readers(&self, node: &Node) -> Vec<LogReader> {
        let reader = |(&id, progress): (&u64, &Progress)| {
            let alive_ms = self.by_id.get(&id).and_then(|follower| follower.cloned_alive_ms);
            let follows_clone = alive_ms.is_some_and(|ms| self.now_ms - ms < CLONED_SILENCE_MS);
            let next_event = match progress.state {
                ProgressState::Snapshot => progress.pending_snapshot + 1,
                ProgressState::Probe => progress.next_idx.max(1),
                ProgressState::Replicate => progress.matched + 1,
            };
            (next_event >= node.store().first && (follows_clone || self.is_reachable(node, id)))
                .then_some(LogReader { next_event, follows_clone })
        };
        let leads = node.raft.state == StateRole::Leader;
        node.raft.prs().iter().filter(|_| leads).filter_map(reader).collect()
    }
}

/// `None` unless this replica leads.
pub fn progress(node: &Node, member: u64) -> Option<&Progress> {
    node.raft.prs().get(member).filter(|_| node.raft.state == StateRole::Leader)
}
