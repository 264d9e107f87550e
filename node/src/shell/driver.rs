//! The task that owns the core: it feeds it a batch of input, then starts the work that comes out.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use foldhash::fast::FixedState;
use raft::eraftpb::Message;
use tokio::sync::{mpsc, watch};
use tokio::task::{spawn_blocking, yield_now};
use tokio::time::{Instant, MissedTickBehavior, interval};
use xashard_client::wire::{self, Branch, MemberId, Reply, Role};

use super::appender::{Appender, is_small};
use super::clock::Clock;
use super::held_events::HeldEvents;
use super::input::{Answer, Input, Inputs};
use super::links::Links;
use super::meters::Meters;
use super::quick_run::QuickRun;
use crate::binlog::Append;
use crate::disk::Folder;
use crate::replica::{Answered, Gauges, Outlook, Replica, TICK_MS, Ticket, Work};

const BATCH_INPUTS: usize = 1_024;
const CLIENTS_GONE: Duration = Duration::from_millis(100);

pub struct Driver {
    pub replica: Replica,
    pub clock: Clock,
    pub folder: Arc<Folder>,
    pub inputs: Inputs,
    pub appender: Appender,
    pub quick_run: QuickRun,
    pub links: Links,
    pub held_events: HeldEvents,
    pub outlook: watch::Sender<Outlook>,
    pub blockers: mpsc::Sender<(String, Branch)>,
    pub meters: Meters,
    pub books: Books,
}

#[derive(Default)]
pub struct Books {
    tickets: Ticket,
    pending: HashMap<Ticket, (Answer, Instant), FixedState>,
    last_request: Option<Instant>,
    requests_since_group: usize,
    counted: Option<Gauges>,
}

impl Driver {
    pub async fn run(mut self, mut inputs: mpsc::UnboundedReceiver<Input>) -> Result<()> {
        let mut ticks = interval(Duration::from_millis(TICK_MS));
        // After a stall, a burst of ticks would call an election before the waiting messages are read.
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut batch = Vec::new();
        loop {
            self.quick_run.poll(|| !inputs.is_empty()).await;
            self.release_unless_in_run();
            let is_tick = tokio::select! {
                biased;
                _ = ticks.tick() => true,
                _ = inputs.recv_many(&mut batch, BATCH_INPUTS) => false,
            };
            let now = Instant::now();
            self.replica.set_time(self.clock.at(now));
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
            self.publish_outlook();
            self.start(work, now).await?;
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

    async fn start(&mut self, all: Vec<Work>, now: Instant) -> Result<()> {
        let (mut group, has_other_work) = (None, all.len() > 1);
        for work in all {
            match work {
                Work::Answer(ticket, answered) => self.answer(ticket, answered, now),
                Work::Send(message) => {
                    let may_wait =
                        self.quick_run.is_on(now.into_std()) && self.replica.may_wait(&message);
                    self.held_events.pass(message, may_wait).for_each(|due| self.send(due, now));
                }
                Work::Append(append) => group = Some(append),
                Work::Job(job) => {
                    let (folder, inputs) = (self.folder.clone(), self.inputs.clone());
                    spawn_blocking(move || inputs.send(Input::Done(job(&*folder))).ok());
                }
                Work::Clone(to, state) => {
                    self.links.send_clone(to, *state, self.meters.clones.clone());
                }
                Work::Resolve(branch) => {
                    let uid = self.uid().map(ToString::to_string).unwrap_or_default();
                    // If the resolver is behind, the branch comes up again in a second.
                    self.blockers.try_send((uid, branch)).ok();
                }
            }
        }
        let Some(append) = group else { return Ok(()) };
        self.quick_run.note_group(is_small(&append), now.into_std());
        let may_block = self.may_block(&append, now);
        self.books.requests_since_group = 0;
        if may_block && has_other_work {
            // The tasks that send messages and answers go first.
            yield_now().await;
        }
        self.appender.append(append, may_block)
    }

    /// Whether all who use this replica wait for `append` anyway.
    fn may_block(&self, append: &Append, now: Instant) -> bool {
        if self.is_primary() {
            self.quick_run.is_on(now.into_std()) && self.books.requests_since_group <= append.events
        } else {
            is_small(append) && self.books.last_request.is_none_or(|last| now - last > CLIENTS_GONE)
        }
    }

    /// A replica that stops answering ends the run, and so the others get the events.
    fn release_unless_in_run(&mut self) {
        let now = Instant::now();
        if !self.quick_run.is_on(now.into_std()) {
            self.held_events.release().for_each(|message| self.send(message, now));
        }
    }

    fn answer(&mut self, ticket: Ticket, answered: Answered, now: Instant) {
        let Some((answer, asked)) = self.books.pending.remove(&ticket) else { return };
        if matches!(answered, Ok(Reply::Answer(wire::Answer { gtid: Some(_), .. }))) {
            self.meters.commit_seconds.observe((now - asked).as_secs_f64());
        }
        answer.send(answered).ok();
    }

    fn send(&mut self, message: Message, now: Instant) {
        let to = MemberId(message.to);
        if !self.links.send(message, &self.replica.state().ledger, now) {
            self.replica.unreachable(to);
        }
    }

    fn is_primary(&self) -> bool {
        self.outlook.borrow().role == Role::Primary
    }

    fn publish_outlook(&mut self) {
        let outlook = self.replica.outlook();
        if *self.outlook.borrow() != outlook {
            self.outlook.send_replace(outlook);
        }
    }

    fn uid(&self) -> Option<&Arc<str>> {
        self.replica.state().ledger.lineage.uid()
    }
}

impl Books {
    fn expect(&mut self, answer: Answer, now: Instant) -> Ticket {
        self.last_request = Some(now);
        self.requests_since_group += 1;
        self.tickets += 1;
        self.pending.insert(self.tickets, (answer, now));
        self.tickets
    }
}
