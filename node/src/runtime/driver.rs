//! The task that owns the core: in each turn it feeds it input, then starts the effects that come out.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::{mpsc, watch};
use tokio::task::{spawn_blocking, yield_now};
use tokio::time::{Instant, sleep_until};
use xashard_client::wire::Role;

use super::appender::Appender;
use super::askers::Askers;
use super::clock::Clock;
use super::input::{Input, Inputs};
use super::links::Links;
use super::meters::Meters;
use super::requests::Requests;
use crate::consensus::Message;
use crate::replica::{Effect, Gauges, Replica, RoutingState, TICK_MS};
use crate::store::disk::Folder;
use crate::txn::Blocker;

const TICK: Duration = Duration::from_millis(TICK_MS);
/// A turn takes no more requests after this long.
const TURN: Duration = Duration::from_millis(10);

pub struct Driver {
    pub replica: Replica,
    pub clock: Clock,
    pub folder: Arc<Folder>,
    pub inputs: Inputs,
    pub appender: Appender,
    pub links: Links,
    pub requests: Requests,
    pub askers: Askers,
    pub routing_state: watch::Sender<RoutingState>,
    pub blockers: mpsc::Sender<Blocker>,
    pub meters: Meters,
    pub last_gauges: Gauges,
}

impl Driver {
    pub async fn run(mut self, mut inputs: mpsc::UnboundedReceiver<Input>) -> Result<()> {
        let mut next_tick = std::pin::pin!(sleep_until(Instant::now()));
        let mut arrived = Vec::new();
        let (mut was_cut_short, mut was_long) = (false, false);
        loop {
            let has_more = was_cut_short || self.replica.has_backlog();
            if has_more || was_long {
                // The sockets are read meanwhile.
                yield_now().await;
            }
            if !has_more {
                tokio::select! {
                    biased;
                    input = inputs.recv() => arrived.extend(input),
                    () = &mut next_tick => {}
                }
            }
            arrived.extend((0..inputs.len()).map_while(|_| inputs.try_recv().ok()));

            let now = Instant::now();
            self.replica.set_time(self.clock.at(now));
            self.replica.set_answer_room(self.askers.room());
            self.replica.set_may_be_copy(!self.links.own_address.is_confirmed());
            for input in arrived.drain(..) {
                match input {
                    Input::Stop => return Ok(()),
                    Input::Request(..) | Input::Snapshot(_) => self.requests.push(input, now),
                    input => self.feed(input, now)?,
                }
            }
            if now >= next_tick.deadline() {
                // After a stall, a burst of ticks would call an election.
                let on_time = next_tick.deadline() + TICK;
                next_tick.as_mut().reset(if on_time > now + TICK / 2 {
                    on_time
                } else {
                    now + TICK
                });
                self.tick(now)?;
            }
            was_cut_short = self.feed_requests(now)?;
            let effects = self.replica.poll()?;
            // Before the answers, so that whoever is refused can see why.
            self.publish_routing_state();
            self.start(effects, now)?;
            was_long = now.elapsed() >= TURN / 10;
        }
    }

    /// Whether the turn's time ran out first.
    fn feed_requests(&mut self, now: Instant) -> Result<bool> {
        let is_primary = self.is_primary();
        while let Some(request) = self.requests.pop(self.replica.state(), is_primary, now)? {
            self.feed(request.input, request.came)?;
            if now.elapsed() >= TURN {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn tick(&mut self, now: Instant) -> Result<()> {
        let (free_bytes, size_bytes) =
            self.folder.space().context("cannot tell how full the disk is")?;
        self.replica.set_free_bytes(free_bytes);
        for member in self.links.close_stale(now) {
            self.replica.unreachable(member);
        }

        let (meters, gauges) = (&self.meters, self.replica.gauges());
        meters.disk_free_bytes.set(free_bytes as i64);
        meters.disk_size_bytes.set(size_bytes as i64);
        meters.disk_spare_bytes.set(gauges.spare_bytes);
        meters.binlog_bytes.set(gauges.binlog_bytes as i64);
        meters.checkpoints.inc_by((gauges.checkpoint != self.last_gauges.checkpoint).into());
        meters.elections.inc_by((gauges.term != self.last_gauges.term).into());
        self.last_gauges = gauges;
        self.replica.tick()
    }

    fn feed(&mut self, input: Input, now: Instant) -> Result<()> {
        match input {
            Input::Request(request, _, asker) if asker.is_closed() && request.only_reads() => {}
            Input::Request(request, conditions, asker) => {
                let ticket = self.askers.add(asker, now);
                self.replica.request(ticket, request, conditions)?;
            }
            Input::Node(request, asker) => {
                self.replica.node_request(self.askers.add(asker, now), request)
            }
            Input::Snapshot(sender) => drop(sender.send(self.replica.state().clone())),
            Input::Install { state, replicas, asker } => {
                let ticket = self.askers.add(asker, now);
                match replicas {
                    Some(replicas) => self.replica.restore(ticket, *state, replicas),
                    None => self.replica.install_clone(ticket, *state),
                }
            }
            Input::Connected(line) => self.links.inbound_opened(line),
            // The uid may have changed since the greeting was accepted.
            Input::Message(greeting, message)
                if message.from() == greeting.from && greeting.suits(self.uid()) =>
            {
                self.links.heard(&greeting, &message, now);
                self.replica.message(message);
            }
            // Only the connection that the primary dials tells of a peer's life. Others are
            // standbys, or are left from elections.
            Input::Closed(greeting) => {
                if self.links.inbound_closed(&greeting) && !self.is_primary() {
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
            // A clone removes the files of the generation before it.
            Input::Prefetched { generation, outcome }
                if generation == self.replica.state().rows.engines().generation =>
            {
                outcome?
            }
            Input::Message(..) | Input::Prefetched { .. } | Input::Stop => {}
            Input::CloneEnded(member, succeeded) => self.replica.clone_ended(member, succeeded),
            Input::Synced(synced) => synced.map(|()| self.replica.synced())?,
            Input::Done(done) => self.replica.done(done?)?,
        }
        Ok(())
    }

    fn start(&mut self, effects: Vec<Effect>, now: Instant) -> Result<()> {
        for effect in effects {
            match effect {
                Effect::Answer(ticket, answered) => self.askers.answer(ticket, answered, now),
                Effect::Send(message) => self.send(message, now),
                Effect::Append(append) => self.appender.append(append)?,
                Effect::Job(job) => {
                    let (folder, inputs) = (self.folder.clone(), self.inputs.clone());
                    spawn_blocking(move || inputs.send(Input::Done(job(&*folder))).ok());
                }
                Effect::Clone(to, state) => {
                    self.links.send_clone(
                        to,
                        self.folder.clone(),
                        *state,
                        self.meters.clones.clone(),
                    );
                }
                // If the resolver is behind, the branch comes up again in a second.
                Effect::Resolve(blocker) => drop(self.blockers.try_send(blocker)),
            }
        }
        Ok(())
    }

    fn send(&mut self, message: Message, now: Instant) {
        let to = message.to();
        let bytes_in_flight = self.replica.bytes_in_flight(to);
        if !self.links.send(message, bytes_in_flight, &self.replica.state().ledger, now) {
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
