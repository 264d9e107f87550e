//! What the node's runtime does: it feeds the core its input, and starts the effects that come out.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use anyhow::Result;
use futures::channel::oneshot;
use xashard::consensus::Message;
use xashard::format::Level;
use xashard::replica::{Effect, Job, NodeRequest, Raise, Replica, TICK_MS};
use xashard::store::State;
use xashard::store::binlog::{Append, Writer};
use xashard::txn::{Answered, Blocker, Conditions, Ticket};
use xashard_client::wire::{MemberId, Request};

use super::Node;
use crate::clock;
use crate::clock::{MS, chance, trace};

const RAISE_TIMEOUT_MS: u64 = 500;

type Input = Box<dyn FnOnce(&mut Process) -> Result<()>>;

/// What leaves a machine.
pub enum Outgoing {
    Message(Message),
    Clone(MemberId, Box<State>),
    Blocker(Blocker),
    /// The process of this member has ended, and its connections with it.
    Closed(MemberId),
}

pub struct Process {
    pub replica: Replica,
    /// Those who have dialled it, and so can be answered though they are no members.
    pub callers: BTreeSet<MemberId>,
    pub installing: bool,
    writer: Writer,
    tickets: Ticket,
    pending: BTreeMap<Ticket, oneshot::Sender<Answered>>,
    poll_is_due: bool,
}

impl Process {
    pub(super) fn new(replica: Replica) -> Self {
        Self {
            replica,
            callers: BTreeSet::new(),
            installing: false,
            writer: Writer::default(),
            tickets: 0,
            pending: BTreeMap::new(),
            poll_is_due: false,
        }
    }
}

impl Node {
    /// Hands `request` straight to this replica. `None` if it is down, or dies before it answers.
    pub async fn ask(
        &self,
        request: Request,
        conditions: impl Into<Conditions>,
    ) -> Option<Answered> {
        let conditions = conditions.into();
        self.with_ticket(move |replica, ticket| replica.request(ticket, request, conditions)).await
    }

    /// Whether it acknowledges a raise, if the members have said that they support these levels.
    pub async fn raise(&self, to: Level, supported: BTreeMap<MemberId, Level>) -> bool {
        let asked = self.ask_as_node(NodeRequest::Raise(Raise { to: Some(to), supported }));
        matches!(clock::within(RAISE_TIMEOUT_MS, asked).await, Some(Some(Ok(_))))
    }

    pub async fn ask_as_node(&self, request: NodeRequest) -> Option<Answered> {
        let ask = |replica: &mut Replica, ticket| {
            replica.node_request(ticket, request);
            Ok(())
        };
        self.with_ticket(ask).await
    }

    pub async fn with_ticket(
        &self,
        ask: impl FnOnce(&mut Replica, Ticket) -> Result<()> + 'static,
    ) -> Option<Answered> {
        let (sender, answer) = oneshot::channel();
        self.feed(self.life(), move |process| {
            process.tickets += 1;
            process.pending.insert(process.tickets, sender);
            ask(&mut process.replica, process.tickets)
        });
        answer.await.ok()
    }

    pub(crate) fn owes_answers(&self) -> bool {
        self.process.borrow().as_ref().is_some_and(|process| !process.pending.is_empty())
    }

    pub(crate) fn life(&self) -> u64 {
        self.life.get()
    }

    pub(crate) fn with_process<T>(&self, change: impl FnOnce(&mut Process) -> T) -> Option<T> {
        self.process.borrow_mut().as_mut().map(change)
    }

    /// Gives input to the process of that life, if it still runs.
    pub(crate) fn feed(&self, life: u64, input: impl FnOnce(&mut Process) -> Result<()> + 'static) {
        self.feed_boxed(life, Box::new(input));
    }

    fn feed_boxed(&self, life: u64, input: Input) {
        if life != self.life() {
            return;
        }
        if let Some(rest_us @ 1..) = self.paused_until_us.get().checked_sub(clock::now_us()) {
            let node = self.clone();
            return clock::after(rest_us, move || node.feed_boxed(life, input));
        }
        let work = self.with_process(|process| {
            process.replica.set_time(self.now());
            input(process)?;
            // Now and then input gathers into a batch.
            if !process.poll_is_due && chance(0.1) {
                self.poll_soon(process);
            }
            if process.poll_is_due {
                return Ok(vec![]);
            }
            let work = process.replica.poll();
            self.log.borrow_mut().reach(process.replica.state().ledger.applied);
            if process.replica.has_backlog() {
                self.poll_soon(process);
            }
            work
        });
        let work = work.transpose().unwrap_or_else(|cause| panic!("{}: {cause:#}", self.name));
        work.into_iter().flatten().for_each(|work| self.begin(work));
    }

    fn poll_soon(&self, process: &mut Process) {
        process.poll_is_due = true;
        self.feed_after(fastrand::u64(..MS), |process| {
            process.poll_is_due = false;
            Ok(())
        });
    }

    pub(crate) fn feed_after(
        &self,
        delay_us: u64,
        input: impl FnOnce(&mut Process) -> Result<()> + 'static,
    ) {
        self.later(delay_us, move |node| node.feed(node.life(), input));
    }

    /// Unless the process dies first.
    fn later(&self, delay_us: u64, event: impl FnOnce(&Node) + 'static) {
        let (node, life) = (self.clone(), self.life());
        clock::after(delay_us, move || {
            if node.life() == life {
                event(&node);
            }
        });
    }

    pub(super) fn keep_ticking(&self) {
        let node = self.clone();
        self.feed_after(TICK_MS * MS * 100 / self.pace, move |process| {
            node.keep_ticking();
            process.replica.set_free_bytes(node.free_bytes.get());
            process.replica.tick()
        });
    }

    fn begin(&self, work: Effect) {
        match work {
            Effect::Answer(ticket, answer) => {
                let asker = self.with_process(|process| process.pending.remove(&ticket)).flatten();
                let asker =
                    asker.unwrap_or_else(|| panic!("{} answered twice: {answer:?}", self.name));
                asker.send(answer).ok();
            }
            Effect::Append(append) => self.later(self.disk_delay_us(1), |node| node.append(append)),
            Effect::Job(job) => self.later(self.disk_delay_us(5), |node| node.run_job(job)),
            Effect::Send(message) => (self.outlet)(self, Outgoing::Message(message)),
            Effect::Clone(to, state) => (self.outlet)(self, Outgoing::Clone(to, state)),
            Effect::Resolve(branch) => (self.outlet)(self, Outgoing::Blocker(branch)),
        }
    }

    fn append(&self, append: Append) {
        trace!("{} appends {} events", self.name, append.events);
        let Some(mut writer) = self.with_process(|process| mem::take(&mut process.writer)) else {
            return;
        };
        if self.on_disk(|disk| writer.run(disk, &append)).is_some() {
            self.feed_after(self.disk_delay_us(1), |process| {
                process.writer = writer;
                process.replica.synced();
                Ok(())
            });
        }
    }

    fn run_job(&self, job: Job) {
        trace!("{} runs a job", self.name);
        self.follow_log();
        if let Some(done) = self.on_disk(job) {
            self.feed_after(self.disk_delay_us(1), |process| process.replica.done(done));
        }
    }

    /// Half of an operation's time passes before it reaches the disk, and half after.
    fn disk_delay_us(&self, syncs: u64) -> u64 {
        let factor = if chance(self.settings.stalls) { 100 } else { 1 };
        let hang_us = self.hung_until_us.get().saturating_sub(clock::now_us());
        fastrand::u64(..=self.settings.sync_us / 2) * syncs * factor + hang_us
    }
}
