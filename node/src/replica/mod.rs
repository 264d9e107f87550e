//! The core of a replica, which joins `txn`, `consensus` and `store`.
//!
//! # How it works
//!
//! The core writes nothing, sends nothing and reads no clock, so the simulator runs it unchanged.
//! Its owner gives it the time, requests, peers' messages, ticks and completions, then calls
//! [`Replica::poll`] and carries out the [`Effect`]s that come back. That is one turn.
//!
//! A write goes to [`Transactions`], which makes an event of it. A turn hands the events that have
//! gathered to [`Consensus`] as one group. Each committed event is applied to the [`State`], on
//! every replica alike, and on the primary `Transactions` then frees its locks and answers.
//!
//! | File | Job |
//! |---|---|
//! | `stale_reads`, `checksums`, `status` | What any replica answers by itself |
//! | `log_reads`, `log_pages` | Reading the binlog for a listing, the feed or the archive |
//! | `members`, `switchover` | The primary's steps toward other members, or another primary |
//! | `checkpoints`, `retention`, `disk_room` | When rows go to the engines, and segments away |
//! | `fresh_start` | Taking on a new state: `init`, a restore, a forced recovery, a clone |
//! | `patience` | Slower elections while a very large branch is about |
//! | `levels` | When the shard's level may rise, and the folder's must |
//!
//! # Hard rules
//!
//! - A leader becomes the primary only when it applies an event of its own term. By then it has
//!   applied all that earlier primaries acknowledged.
//! - `Transactions` lives for one term. It is dropped as soon as the role is lost, before the next
//!   event is applied, so an event that it is told of is always one that it proposed.
//! - A raise of the level goes into the binlog only once the folder is closed to older programs.
//! - A turn does a bounded amount of work, since heartbeats wait for it. What is left over shows
//!   in [`Replica::has_backlog`].
//! - If a method fails, the disk or the log is at fault, and the replica must not be used again.
//!
//! # Left out
//!
//! Other shards, forwarding and HTTP are further up. Rows are the one thing that the core reads
//! from disk itself, through the engines' views: a cache miss holds it up for one read. So
//! while misses are slow, the runtime prefetches a request's rows.

mod answer_room;
mod checkpoints;
mod checksums;
mod disk_room;
mod effect;
mod fresh_start;
mod levels;
mod log_pages;
mod log_reads;
mod members;
mod patience;
mod prepared_tally;
mod retention;
mod stale_reads;
mod status;
mod switchover;
mod waitlist;

use std::mem;

use anyhow::{Context, Result};
use xashard_client::wire::{
    Admin, Answer, Consistency, MemberId, Progress, Request, Status, WantedMember,
};
use xashard_client::{Error, Gtid};

use self::answer_room::AnswerRoom;
use self::checkpoints::Checkpoints;
use self::checksums::Checksums;
use self::disk_room::DiskRoom;
use self::effect::Completed;
pub use self::effect::{
    Config, Done, Effect, Gauges, Inquiry, Job, NodeRequest, RoutingState, TICK_MS,
};
use self::fresh_start::{Cause, FreshStart};
use self::levels::FolderLevel;
pub use self::levels::Raise;
pub use self::log_pages::{LogRequest, PAGE_BYTES, unpack};
use self::log_reads::LogReads;
use self::members::Taken;
use self::patience::Patience;
use self::prepared_tally::PreparedTally;
use self::retention::RecentReads;
use self::stale_reads::StaleReads;
use self::switchover::Switchover;
use crate::consensus::{Consensus, Message, Output};
use crate::format::{Event, Ledger, Level};
use crate::store::binlog::Record;
use crate::store::{Recovered, State};
use crate::txn::{
    Conditions, Now, PlainRead, Refusal, Ticket, Transactions, require_level, validate,
};

/// A group of events ends here, unless its first is larger.
const GROUP_BYTES: usize = 4 << 20;
/// A turn applies events until they and the rows that they wrote come to this.
const TURN_BYTES: usize = 2 << 20;
/// What applying any event counts as.
const EVENT_BYTES: usize = 256;

pub struct Replica {
    config: Config,
    shard: String,
    now: Now,
    started_ms: u64,
    may_be_copy: bool,
    random: fastrand::Rng,
    consensus: Consensus,
    state: State,
    /// Present while this replica is the primary.
    transactions: Option<Transactions>,
    switchover: Option<Switchover>,
    fresh_start: Option<FreshStart>,
    checkpoints: Checkpoints,
    folder_level: FolderLevel,
    disk_room: DiskRoom,
    answer_room: AnswerRoom,
    prepared: PreparedTally,
    patience: Patience,
    directory_digest: String,
    stale_reads: StaleReads,
    checksums: Checksums,
    log_reads: LogReads,
    recent_reads: RecentReads,
    effects: Vec<Effect>,
}

impl Replica {
    pub fn new(config: Config, recovered: Recovered, now: Now) -> Result<Self> {
        let Recovered { shard, level, state, history, tail, unapplied, summary } = recovered;
        config.supported_level.admit(level, "checkpoint")?;
        let mut random = fastrand::Rng::with_seed(config.seed);
        let mut replica = Self {
            consensus: Consensus::new(history, tail, unapplied, &state.ledger, random.u64(..))?,
            transactions: None,
            switchover: None,
            fresh_start: None,
            checkpoints: Checkpoints::new(summary.checkpoint),
            folder_level: FolderLevel::new(level),
            disk_room: DiskRoom::new(config.reserve_bytes),
            answer_room: AnswerRoom(usize::MAX),
            prepared: PreparedTally::of(&state.ledger),
            patience: Patience::of(&state.ledger),
            directory_digest: status::directory_digest(&state.ledger),
            stale_reads: StaleReads::default(),
            checksums: Checksums::default(),
            log_reads: LogReads::default(),
            recent_reads: RecentReads::default(),
            effects: Vec::new(),
            started_ms: now.wall_ms(),
            may_be_copy: false,
            config,
            shard,
            now,
            random,
            state,
        };
        replica.set_time(now);
        Ok(replica)
    }

    // What it knows

    pub fn id(&self) -> MemberId {
        self.consensus.id()
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn status(&self) -> Status {
        status::status(self)
    }

    pub fn routing_state(&self) -> RoutingState {
        status::routing_state(self)
    }

    pub fn gauges(&self) -> Gauges {
        status::gauges(self)
    }

    /// The events sent to that member and not yet acknowledged.
    pub fn bytes_in_flight(&self, member: MemberId) -> usize {
        self.consensus.bytes_in_flight(member)
    }

    /// Whether work was put off so that ticks and messages get their turn: poll again soon.
    pub fn has_backlog(&self) -> bool {
        self.consensus.has_committed()
            || self.stale_reads.has_due(&self.state)
            || self.transactions.as_ref().is_some_and(Transactions::has_backlog)
    }

    fn spare_bytes(&self) -> i64 {
        let unfinished = self.transactions.as_ref().map_or(0, Transactions::unfinished_bytes);
        self.disk_room.spare_bytes(&self.state.rows, unfinished)
    }

    /// Taking none bounds memory when the engines fall behind.
    fn has_room_for_events(&self) -> bool {
        let is_full = self.state.rows.active_bytes() >= self.config.memtable_bytes;
        self.fresh_start.is_none() && !(is_full && self.checkpoints.is_running())
    }

    // What it is told

    pub fn set_time(&mut self, now: Now) {
        self.now = now;
        self.consensus.set_time(now.steady_ms);
        if let Some(transactions) = &mut self.transactions {
            transactions.set_time(now);
        }
    }

    /// How many more bytes of large answers its owner can hold. Tell it before each turn.
    pub fn set_answer_room(&mut self, bytes: usize) {
        self.answer_room = AnswerRoom(bytes);
        if let Some(transactions) = &mut self.transactions {
            transactions.set_answer_room(bytes);
        }
    }

    /// How much of the disk is free. Tell it every few ticks.
    pub fn set_free_bytes(&mut self, free_bytes: u64) {
        self.disk_room.set_free_bytes(free_bytes);
    }

    /// Its member URL is not known to lead here, so a forced recovery adopts it as a new shard.
    pub fn set_may_be_copy(&mut self, may_be_copy: bool) {
        self.may_be_copy = may_be_copy;
    }

    pub fn tick(&mut self) -> Result<()> {
        self.recent_reads.expire(self.now.steady_ms);
        self.consensus.is_followed =
            self.transactions.is_some() && self.recent_reads.first_event().is_some();
        if self.fresh_start.is_none() && self.patience.tick(self.now.steady_ms) {
            self.consensus.tick();
            self.notice_lost_role();
        }
        if let Some(transactions) = &mut self.transactions {
            transactions.tick(&self.state)?;
        }
        self.stale_reads.expire(&self.state, self.now.steady_ms, &mut self.effects);
        self.checksums.expire(&self.state, self.now.steady_ms, &mut self.effects);
        Ok(())
    }

    /// The sender must have proved who it is, and that it is of this shard's uid unless this replica is blank.
    pub fn message(&mut self, message: Message) {
        if self.fresh_start.is_none() && message.level() <= self.config.supported_level {
            self.patience.note_received(message.event_bytes(), self.now.steady_ms);
            self.consensus.receive(message, self.has_room_for_events());
            self.notice_lost_role();
        }
    }

    /// The connection on which `member` sent its messages has closed.
    pub fn peer_closed(&mut self, member: MemberId) {
        self.consensus.peer_closed(member);
    }

    /// Messages to that member were lost.
    pub fn unreachable(&mut self, member: MemberId) {
        self.consensus.unreachable(member);
    }

    pub fn clone_ended(&mut self, member: MemberId, succeeded: bool) {
        self.consensus.clone_ended(member, succeeded);
    }

    /// The last [`Effect::Append`] is durable.
    pub fn synced(&mut self) {
        self.consensus.synced();
    }

    pub fn done(&mut self, Done(completed): Done) -> Result<()> {
        let effects = &mut self.effects;
        match completed {
            Completed::Checkpoint(engines) => {
                self.checkpoints.done(engines, &mut self.state, effects)
            }
            Completed::FolderLevel(level) => self.folder_level = FolderLevel::new(level),
            Completed::Fetch(records) => self.consensus.fetched(records),
            Completed::FreshStart(recovered) => self.take_on(*recovered)?,
            Completed::Checksum(event, checksum) => self.checksums.done(event, checksum, effects),
            Completed::LogRead(ticket, term, answer) => {
                self.log_reads.done();
                match self.transactions.as_mut().filter(|it| Some(it.term()) == term) {
                    Some(primary) => primary.answer_read(ticket, *answer),
                    None if term.is_some() => {
                        effects.push(Effect::refuse(ticket, primary_is_changing()))
                    }
                    None => effects.push(Effect::Answer(ticket, self.answer_room.admit(*answer))),
                }
            }
            Completed::Answer(ticket, answer) => effects.push(Effect::Answer(ticket, *answer)),
        }
        Ok(())
    }

    // What it is asked

    pub fn request(
        &mut self,
        ticket: Ticket,
        request: Request,
        conditions: impl Into<Conditions>,
    ) -> Result<()> {
        let conditions = conditions.into();
        if let Err(error) = validate::request(&request, &conditions, &self.shard) {
            self.effects.push(Effect::refuse(ticket, error));
            return Ok(());
        }
        let taken = match request {
            Request::Status => {
                self.effects.push(Effect::Answer(ticket, Ok(self.status().into())));
                Ok(())
            }
            Request::Binlog { from, limit } => self.log_reads.check_room().map(|()| {
                let read =
                    log_reads::listing(from, limit, self.consensus.history(), &self.state.ledger);
                self.log_reads.add(ticket, None, read)
            }),
            Request::Get { table, key, consistency: Consistency::Stale { min_gtid } } => {
                self.stale_read(ticket, PlainRead::key(&table, &key), min_gtid)?
            }
            Request::Scan { table, scan, consistency: Consistency::Stale { min_gtid } } => self
                .stale_read(ticket, PlainRead::scan(&table, &scan, &conditions.scans), min_gtid)?,
            Request::Admin(Admin::Checksum { at }) => self.checksum(ticket, at),
            Request::Admin(Admin::Checkpoint) => self.checkpoints.request(ticket),
            Request::Admin(Admin::Init(body)) => {
                // Other founders may be older, and are not known yet.
                let replicas = body.replicas;
                let level = if replicas == 1 { self.config.supported_level } else { Level::ONE };
                self.start_afresh(ticket, Cause::Init { replicas, level });
                Ok(())
            }
            Request::Admin(Admin::Recover(asked)) => {
                self.start_afresh(ticket, Cause::Recover { asked, of_copy: self.may_be_copy });
                Ok(())
            }
            request => return self.request_of_primary(ticket, request, conditions),
        };
        self.effects.extend(taken.err().map(|error| Effect::refuse(ticket, error)));
        Ok(())
    }

    /// The caller must be an administrator.
    pub fn node_request(&mut self, ticket: Ticket, request: NodeRequest) {
        let ledger = &self.state.ledger;
        match (request, &mut self.transactions) {
            (NodeRequest::Init { replicas, level }, _) => {
                self.start_afresh(ticket, Cause::Init { replicas, level })
            }
            (NodeRequest::Raise(raise), _) => {
                let refusal = self.raise_level(ticket, raise).err();
                self.effects.extend(refusal.map(|error| Effect::refuse(ticket, error)));
            }
            (NodeRequest::ResetExpiry, Some(primary)) => primary.reset_expiry(ticket, ledger),
            (NodeRequest::AgeReceipts { retention_ms }, Some(primary)) => {
                primary.age_receipts(ticket, retention_ms, ledger)
            }
            (NodeRequest::DropMovedSlots, Some(primary)) => {
                primary.drop_moved_slots(ticket, ledger)
            }
            (NodeRequest::Inquiry(Inquiry::Pull(pull)), Some(primary)) => {
                primary.pull(ticket, pull)
            }
            (NodeRequest::Waits, Some(primary)) => primary.report_waits(ticket),
            (NodeRequest::EndWait(remedy), Some(primary)) => primary.apply_remedy(ticket, remedy),
            (NodeRequest::Inquiry(Inquiry::Snapshot(id, step)), Some(primary)) => {
                primary.snapshot_step(ticket, id, step)
            }
            (NodeRequest::Inquiry(Inquiry::Log(request)), Some(_)) => {
                let refusal = self.read_log(ticket, request).err();
                self.effects.extend(refusal.map(|error| Effect::refuse(ticket, error)));
            }
            (_, None) => self.effects.push(Effect::refuse(ticket, primary_is_changing())),
        }
    }

    /// `state` is from [`snapshot::receive`](crate::store::snapshot::receive). The answer is the status.
    pub fn install_clone(&mut self, ticket: Ticket, state: State) {
        self.start_afresh(ticket, Cause::Clone(Box::new(state)));
    }

    /// As `install_clone`, but it makes this blank replica the first member of a new shard.
    pub fn restore(&mut self, ticket: Ticket, backup: State, replicas: usize) {
        self.start_afresh(ticket, Cause::Restore { replicas, backup: Box::new(backup) });
    }

    fn stale_read(
        &mut self,
        ticket: Ticket,
        read: PlainRead,
        min_gtid: Option<Gtid>,
    ) -> Result<Result<(), Error>> {
        let event = refuse_if_blank(&self.state.ledger)
            .and_then(|()| StaleReads::event_of(min_gtid, &self.shard, &self.state));
        if event.as_ref().is_ok_and(|&event| event <= self.state.ledger.applied) {
            let answer = self.answer_room.admit(read.run(&self.state, &self.shard)?);
            self.effects.push(Effect::Answer(ticket, answer));
            return Ok(Ok(()));
        }
        Ok(event.and_then(|event| self.stale_reads.wait(ticket, event, read, self.now.steady_ms)))
    }

    fn read_log(&mut self, ticket: Ticket, request: LogRequest) -> Result<(), Error> {
        let primary = self.transactions.as_mut().ok_or_else(primary_is_changing)?;
        require_level(self.state.ledger.level(), Level::TWO, "the feed or an archive")?;
        self.log_reads.check_room()?;
        let (read, first_needed) =
            request.plan(&self.consensus, &self.state.ledger, &self.shard, self.now);
        if let Some(event) = first_needed {
            self.recent_reads.note(event, self.now.steady_ms);
            primary.note_reader(event);
        }
        self.log_reads.add(ticket, Some(primary.term()), read);
        Ok(())
    }

    fn checksum(&mut self, ticket: Ticket, at: Option<u64>) -> Result<(), Error> {
        refuse_if_blank(&self.state.ledger)?;
        self.checksums.request(
            ticket,
            at.unwrap_or(self.state.ledger.applied),
            self.now.steady_ms,
        )?;
        self.checksums.start_due(&self.state, &mut self.effects);
        Ok(())
    }

    fn request_of_primary(
        &mut self,
        ticket: Ticket,
        request: Request,
        conditions: Conditions,
    ) -> Result<()> {
        let spare_bytes = self.spare_bytes();
        let is_staying = self.switchover.is_none() && self.fresh_start.is_none();
        let Some(transactions) = self.transactions.as_mut().filter(|_| is_staying) else {
            self.effects.push(Effect::refuse(ticket, Refusal::NotPrimary(Box::new(request))));
            return Ok(());
        };
        match request {
            Request::Admin(Admin::Members(body)) => self.change_members(ticket, &body.members)?,
            Request::Admin(Admin::Switchover(body))
                if body.to.as_ref() == Some(&self.config.name) =>
            {
                transactions.answer_once_confirmed(ticket, Ok(Answer::default().into()));
            }
            Request::Admin(Admin::Switchover(body)) => {
                let (name, members) = (body.to.as_deref(), &self.state.ledger.membership);
                match Switchover::requested(
                    ticket,
                    name,
                    members,
                    &self.consensus,
                    self.now.steady_ms,
                ) {
                    Ok(switchover) => self.switchover = Some(switchover),
                    Err(error) => self.effects.push(Effect::refuse(ticket, error)),
                }
            }
            request => {
                transactions.set_spare_bytes(spare_bytes);
                transactions.set_first_recent(self.consensus.history().first_recent());
                transactions.request(ticket, request, conditions, &self.state)?;
            }
        }
        Ok(())
    }

    fn change_members(&mut self, ticket: Ticket, wanted: &[WantedMember]) -> Result<()> {
        let membership = &self.state.ledger.membership;
        let message = match members::take_step(&mut self.consensus, membership, wanted)? {
            Taken::Nothing(progress) => {
                let transactions = self.transactions.as_mut().context("only a primary is asked")?;
                transactions.answer_once_confirmed(ticket, Ok(progress.into()));
                return Ok(());
            }
            Taken::Change(message) => message,
            Taken::HandOver(among) => {
                self.switchover =
                    Switchover::to_best_of(&among, &self.consensus, self.now.steady_ms);
                format!("moving the primary's role off {}", self.config.name)
            }
        };
        // At once, since an answer that is waiting when the role is lost says that nothing was done.
        self.effects.push(Effect::Answer(ticket, Ok(Progress { done: false, message }.into())));
        Ok(())
    }

    fn raise_level(&mut self, ticket: Ticket, mut raise: Raise) -> Result<(), Error> {
        let is_settled = self.switchover.is_none() && self.consensus.takes_change_of_members();
        // Appends wait for the folder's new level, and that would wait for the checkpoint.
        let is_settled = is_settled && !self.checkpoints.is_running();
        let transactions = self.transactions.as_mut().filter(|_| is_settled).ok_or_else(|| {
            Error::unavailable("the shard's primary or members are changing, or it is taking a checkpoint: try again")
        })?;
        raise.supported.insert(self.consensus.id(), self.config.supported_level);
        let ledger = &self.state.ledger;
        match raise.decide(ledger.level(), &ledger.membership.members) {
            Ok(Some(level)) => transactions.log(ticket, Event::Raise(level)),
            unchanged => transactions
                .answer_once_confirmed(ticket, unchanged.map(|_| Answer::default().into())),
        }
        Ok(())
    }

    fn start_afresh(&mut self, ticket: Ticket, cause: Cause) {
        let is_needed = match self.fresh_start {
            Some(_) => Err(Error::unavailable("this replica is taking on a new state: try again")),
            None => cause.is_needed(&self.config, &self.state, &self.consensus),
        };
        match is_needed {
            Ok(true) => {
                self.fresh_start = Some(FreshStart::new(ticket, cause, self.random.u64(..)))
            }
            Ok(false) => self.effects.push(cause.decline(ticket, Ok(self.status().into()))),
            Err(error) => self.effects.push(cause.decline(ticket, Err(error.into()))),
        }
    }

    fn take_on(&mut self, recovered: Recovered) -> Result<()> {
        let Recovered { level, state, history, tail, unapplied, .. } = recovered;
        let ledger = &state.ledger;
        tracing::info!(gtid = %ledger.lineage.gtid(ledger.applied), "started the binlog afresh");
        self.consensus = Consensus::new(history, tail, unapplied, ledger, self.random.u64(..))?;
        self.checkpoints.reset(ledger.applied);
        self.folder_level = FolderLevel::new(level);
        self.prepared = PreparedTally::of(ledger);
        self.patience = Patience::of(ledger);
        self.directory_digest = status::directory_digest(ledger);
        self.state = state;
        self.set_time(self.now);
        self.notice_lost_role();
        if let Some(FreshStart { ticket, .. }) = self.fresh_start.take() {
            self.effects.push(Effect::Answer(ticket, Ok(self.status().into())));
        }
        self.checksums.start_due(&self.state, &mut self.effects);
        Ok(())
    }

    // The end of a turn

    /// Call it after any batch of input. The larger the batch, the fewer fsyncs and messages it takes.
    pub fn poll(&mut self) -> Result<Vec<Effect>> {
        if let Some(transactions) = &mut self.transactions {
            transactions.resume(&self.state)?;
        }
        self.agree_and_apply()?;
        if self.needed_level() <= self.folder_level.written() {
            let append = self.consensus.next_append(&self.state.ledger, self.config.segment_bytes);
            self.effects.extend(append.map(Effect::Append));
        }
        if let Some(fetch) = self.consensus.next_fetch() {
            self.effects.push(Effect::job(|disk| Ok(Completed::Fetch(fetch.run(disk)))));
        }
        self.stale_reads.serve_due(
            &self.state,
            &self.shard,
            &mut self.answer_room,
            &mut self.effects,
        )?;
        self.continue_on_disk();
        self.log_reads.start_due(&mut self.effects);
        if let Some(transactions) = &mut self.transactions {
            self.effects.extend(transactions.take_outputs().map(Effect::from));
        }
        Ok(mem::take(&mut self.effects))
    }

    fn agree_and_apply(&mut self) -> Result<()> {
        let mut applied_bytes = 0;
        loop {
            self.propose()?;
            self.continue_switchover();
            let has_advanced = self.consensus.advance(self.has_room_for_events());
            self.notice_lost_role();
            self.pass_on_outputs();
            let bytes_before = applied_bytes;
            while applied_bytes < TURN_BYTES
                && let Some(record) = self.consensus.next_committed()?
            {
                applied_bytes += self.apply(record)?;
            }
            if !has_advanced && applied_bytes == bytes_before {
                return Ok(());
            }
        }
    }

    fn propose(&mut self) -> Result<()> {
        let may_propose = self.consensus.takes_proposals() && self.has_room_for_events();
        let Some(transactions) = &mut self.transactions else { return Ok(()) };
        if self.consensus.takes_confirmation()
            && let Some(context) = transactions.begin_confirmation()
        {
            self.consensus.confirm(context);
        }
        if may_propose {
            self.consensus.propose(transactions.take_proposals(GROUP_BYTES))?;
        }
        Ok(())
    }

    fn continue_switchover(&mut self) {
        let Some(switchover) = &mut self.switchover else { return };
        let is_drained = self.transactions.as_ref().is_some_and(Transactions::is_drained);
        if switchover.advance(
            &mut self.consensus,
            is_drained,
            self.now.steady_ms,
            &mut self.effects,
        ) {
            self.switchover = None;
        }
    }

    fn pass_on_outputs(&mut self) {
        for output in self.consensus.take_outputs() {
            match (output, &mut self.transactions) {
                (Output::Send(message), _) => self.effects.push(Effect::Send(message)),
                (Output::Clone(to), _) => {
                    self.effects.push(Effect::Clone(to, Box::new(self.state.clone())));
                }
                (Output::Confirmed(context), Some(transactions)) => {
                    transactions.confirmed(&context)
                }
                (Output::Confirmed(_), None) => {}
            }
        }
    }

    /// Gives what it counts as against the turn.
    fn apply(&mut self, record: Record) -> Result<usize> {
        let Record { number, term, event: encoded, raft_change } = record;
        let is_of_transactions = raft_change.is_empty() && !encoded.is_empty();
        let (event, after_commit) = match self.transactions.as_mut().filter(|_| is_of_transactions)
        {
            Some(transactions) => transactions
                .next_committed()
                .map(|(event, after_commit)| (event, Some(after_commit)))
                .context("the primary did not propose this event")?,
            None => {
                let (stamp, event) = Event::decode_stamped(&encoded)?;
                if let Some(read_from) = stamp.and_then(|stamp| stamp.read_from) {
                    self.recent_reads.note(read_from, self.now.steady_ms);
                }
                (event, None)
            }
        };
        log_event(&event, number, &self.state.ledger);

        let changes_directory = matches!(event, Event::Directory(_));
        let rows_before = self.state.rows.active_bytes();
        let snapshots_effort = match &mut self.transactions {
            Some(transactions) => transactions.before_apply(&event, &self.state)?,
            None => 0,
        };
        let changed = self.state.apply(number, term, event)?;
        self.prepared.follow(&changed);
        self.patience.follow(&changed, self.now.steady_ms);
        if changes_directory {
            self.directory_digest = status::directory_digest(&self.state.ledger);
        }
        self.checkpoints.note_applied(encoded.len());
        self.disk_room.note_applied(encoded.len());
        self.checksums.start_due(&self.state, &mut self.effects);

        self.notice_lost_role();
        match (&mut self.transactions, after_commit) {
            (Some(transactions), Some(after_commit)) => {
                transactions.applied(after_commit, &self.state)?
            }
            (None, _) if self.consensus.leading_term() == Some(term) => self.become_primary(term),
            _ => {}
        }
        let rows_bytes = self.state.rows.active_bytes().saturating_sub(rows_before);
        Ok(EVENT_BYTES + encoded.len() + rows_bytes + snapshots_effort)
    }

    fn become_primary(&mut self, term: u64) {
        let ledger = &self.state.ledger;
        tracing::info!(term, gtid = %ledger.lineage.gtid(ledger.applied), "became the primary");
        let (shard, snapshot_bytes) = (self.shard.clone(), self.config.snapshot_bytes);
        self.transactions = Some(Transactions::new(shard, term, self.now, ledger, snapshot_bytes));
        self.set_answer_room(self.answer_room.0);
    }

    fn notice_lost_role(&mut self) {
        let leading_term = self.consensus.leading_term();
        if let Some(transactions) = self.transactions.take_if(|it| leading_term != Some(it.term()))
        {
            tracing::info!(term = transactions.term(), "no longer the primary");
            self.effects.extend(transactions.step_down().map(Effect::from));
        }
    }

    /// What a program must support to open the folder, once the log is all in it.
    fn needed_level(&self) -> Level {
        self.state.ledger.level().max(self.consensus.pending_level())
    }

    /// Starts the next job that replaces the checkpoint file. They take turns.
    fn continue_on_disk(&mut self) {
        if self.checkpoints.is_running() || self.folder_level.is_changing() {
            return;
        }
        if let Some(job) = self.folder_level.change_to(self.needed_level()) {
            return self.effects.push(job);
        }
        if let Some(fresh_start) = &mut self.fresh_start {
            let job = fresh_start.job(&self.shard, &self.config, &self.state, &self.consensus);
            return self.effects.extend(job);
        }
        let (history, spare_bytes) = (self.consensus.history(), self.spare_bytes());
        let wants_room = spare_bytes < 0 && self.disk_room.fits_checkpoint(&self.state.rows);
        if self.checkpoints.is_due(&self.state, history, &self.config, wants_room) {
            let (applied, readers) = (self.state.ledger.applied, self.consensus.readers());
            let first_read = self.recent_reads.first_event();
            let purged = retention::segments_to_purge(
                history,
                applied,
                &readers,
                first_read,
                spare_bytes,
                &self.config,
            );
            self.consensus.purge(purged);
            let (shard, history) = (self.shard.clone(), self.consensus.history().clone());
            let level = self.folder_level.written();
            self.effects.push(self.checkpoints.start(shard, history, level, &mut self.state));
        }
    }
}

fn primary_is_changing() -> Error {
    Error::unavailable("the shard's primary is changing: try again")
}

fn refuse_if_blank(ledger: &Ledger) -> Result<(), Error> {
    let message = "this replica is blank: wait until it has joined its shard, or ask another";
    ledger.lineage.uid().map(drop).ok_or_else(|| Error::unavailable(message))
}

fn log_event(event: &Event, number: u64, ledger: &Ledger) {
    let (kind, gtid) = (event.kind(), || ledger.lineage.gtid(number));
    let xid = || event.xid().map(tracing::field::display);
    match event {
        Event::Finish { heuristic: true, .. } => {
            tracing::warn!(kind, xid = xid(), gtid = %gtid(), "an outcome was forced")
        }
        Event::Members(_) | Event::Raise(_) | Event::Abort(_) | Event::DropTable(_) => {
            tracing::info!(kind, gtid = %gtid(), detail = event.detail(), "applied an event");
        }
        _ => tracing::debug!(kind, xid = xid(), gtid = %gtid(), "applied an event"),
    }
}
