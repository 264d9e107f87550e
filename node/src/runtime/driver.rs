//! The task that owns the core: it feeds it a batch of input, then starts the work that comes out.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use foldhash::fast::FixedState;
use raft::eraftpb::Message;
use tokio::sync::{mpsc, watch};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, MissedTickBehavior, interval};
use xashard_client::wire::{self, MemberId, Reply, Role};

use super::appender::Appender;
use super::clock::Clock;
use super::input::{Answer, Charged, Input, Inputs};
use super::links::Links;
use super::meters::Meters;
use crate::budget::Budget;
use crate::replica::{Gauges, Replica, RoutingState, TICK_MS, Work};
use crate::store::disk::Folder;
use crate::txn::{Answered, Blocker, Ticket, large_reply_bytes};

const BATCH_INPUTS: usize = 1_024;

pub struct Driver {
    pub replica: Replica,
    pub clock: Clock,
    pub folder: Arc<Folder>,
    pub inputs: Inputs,
    pub appender: Appender,
    pub links: Links,
    pub answers: Budget,
    pub routing_state: watch::Sender<RoutingState>,
    pub blockers: mpsc::Sender<Blocker>,
    pub meters: Meters,
    pub books: Books,
}

#[derive(Default)]
pub struct Books {
    tickets: Ticket,
    pending: HashMap<Ticket, (Answer, Instant), FixedState>,
    counted: Option<Gauges>,
}

impl Driver {
    pub async fn run(mut self, mut inputs: mpsc::UnboundedReceiver<Input>) -> Result<()> {
        let mut ticks = interval(Duration::from_millis(TICK_MS));
        // After a stall, a burst of ticks would call an election before the waiting messages are read.
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut batch = Vec::new();
        loop {
            let is_tick = tokio::select! {
                biased;
                _ = ticks.tick() => true,
                _ = inputs.recv_many(&mut batch, BATCH_INPUTS) => false,
            };
            let now = Instant::now();
            self.replica.set_time(self.clock.at(now));
            self.replica.set_answer_room(self.answers.left());
            if is_tick {
                self.tick(now)?;
            }
            for input in batch.drain(..) {
                if matches!(input, Input::Stop) {
                    return Ok(());
                }
                self.feed(input, now)?;
            }
            let work = self.replica.poll()?;
            // Before the answers, so that whoever is refused can see why.
            self.publish_routing_state();
            self.start(work, now)?;
        }
    }

    fn tick(&mut self, now: Instant) -> Result<()> {
        let (free_bytes, size_bytes) =
            self.folder.space().context("cannot tell how full the disk is")?;
        self.replica.set_free_bytes(free_bytes);
        self.links.close_stale(now);

        let (meters, gauges) = (&self.meters, self.replica.gauges());
        meters.disk_free_bytes.set(free_bytes as i64);
        meters.disk_size_bytes.set(size_bytes as i64);
        meters.disk_spare_bytes.set(gauges.spare_bytes);
        meters.binlog_bytes.set(gauges.binlog_bytes as i64);
        if let Some(last) = self.books.counted.replace(gauges) {
            meters.checkpoints.inc_by((gauges.checkpoint != last.checkpoint).into());
            meters.elections.inc_by((gauges.term != last.term).into());
        }
        self.replica.tick()
    }

    fn feed(&mut self, input: Input, now: Instant) -> Result<()> {
        match input {
            Input::Request(request, authority, answer) => {
                let ticket = self.books.expect(answer, now);
                self.replica.request(ticket, request, authority)?;
            }
            Input::Snapshot(sender) => drop(sender.send(self.replica.state().clone())),
            Input::Install { state, replicas, answer } => {
                let ticket = self.books.expect(answer, now);
                match replicas {
                    Some(replicas) => self.replica.restore(ticket, *state, replicas),
                    None => self.replica.install_clone(ticket, *state),
                }
            }
            Input::Connected(caller) => self.links.caller_came(caller),
            // The uid may have changed since the greeting was accepted.
            Input::Message(greeting, message)
                if message.from == greeting.from.0 && greeting.suits(self.uid()) =>
            {
                self.links.heard(&message);
                self.replica.message(message);
            }
            // Only the connection that the primary dials tells of a peer's life. Others are left
            // from elections, and close when unused.
            Input::Closed(greeting) => {
                if self.links.caller_left(&greeting) && !self.is_primary() {
                    self.replica.peer_closed(greeting.from);
                }
            }
            Input::Unreachable(member, cause) => {
                self.links.failed(member, cause);
                self.replica.unreachable(member);
                if self.is_primary() {
                    self.replica.peer_closed(member);
                }
            }
            Input::Message(..) | Input::Stop => {}
            Input::CloneEnded(member, succeeded) => self.replica.clone_ended(member, succeeded),
            Input::Synced(synced) => synced.map(|()| self.replica.synced())?,
            Input::Done(done) => self.replica.done(done?)?,
        }
        Ok(())
    }

    fn start(&mut self, all: Vec<Work>, now: Instant) -> Result<()> {
        for work in all {
            match work {
                Work::Answer(ticket, answered) => self.answer(ticket, answered, now),
                Work::Send(message) => self.send(message, now),
                Work::Append(append) => self.appender.append(append)?,
                Work::Job(job) => {
                    let (folder, inputs) = (self.folder.clone(), self.inputs.clone());
                    spawn_blocking(move || inputs.send(Input::Done(job(&*folder))).ok());
                }
                Work::Clone(to, state) => {
                    self.links.send_clone(
                        to,
                        self.folder.clone(),
                        *state,
                        self.meters.clones.clone(),
                    );
                }
                // If the resolver is behind, the branch comes up again in a second.
                Work::Resolve(blocker) => drop(self.blockers.try_send(blocker)),
            }
        }
        Ok(())
    }

    fn answer(&mut self, ticket: Ticket, answered: Answered, now: Instant) {
        let Some((answer, asked)) = self.books.pending.remove(&ticket) else { return };
        if matches!(answered, Ok(Reply::Answer(wire::Answer { gtid: Some(_), .. }))) {
            self.meters.commit_seconds.observe((now - asked).as_secs_f64());
        }
        let share = self.answers.charge(answered.as_ref().map_or(0, large_reply_bytes));
        answer.send(Charged { answered, share: Some(share) }).ok();
    }

    fn send(&mut self, message: Message, now: Instant) {
        let to = MemberId(message.to);
        if !self.links.send(message, &self.replica.state().ledger, now) {
            self.replica.unreachable(to);
        }
    }

    fn is_primary(&self) -> bool {
        self.routing_state.borrow().role == Role::Primary
    }

    fn publish_routing_state(&mut self) {
        let routing_state = self.replica.routing_state();
        if *self.routing_state.borrow() != routing_state {
            self.routing_state.send_replace(routing_state);
        }
    }

    fn uid(&self) -> Option<&Arc<str>> {
        self.replica.state().ledger.lineage.uid()
    }
}

impl Books {
    fn expect(&mut self, answer: Answer, now: Instant) -> Ticket {
        self.tickets += 1;
        self.pending.insert(self.tickets, (answer, now));
        self.tickets
    }
}
