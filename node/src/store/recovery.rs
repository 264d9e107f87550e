//! Start-up: from the last checkpoint, replay the binlog as far as it is known to be committed.

use std::collections::VecDeque;

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use crate::format::{Checkpoint, Event, Level, Outcome};
use crate::store::binlog::segment::{Reader, Segment, file_name};
use crate::store::binlog::{Frame, Header, History, Record, Tail, Vote, segment};
use crate::store::disk::{Disk, engines_name};
use crate::store::disk_errors::REJOIN;
use crate::store::engine::KINDS;
use crate::store::{Changed, Rows, State};

/// All that a replica starts from.
pub struct Recovered {
    pub shard: String,
    /// The folder's, which may be above the state's.
    pub level: Level,
    pub state: State,
    pub history: History,
    pub tail: Tail,
    /// Events that no majority is known to have. They are not applied.
    pub unapplied: VecDeque<Record>,
    pub summary: Summary,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Summary {
    /// The event from which the replay started.
    pub checkpoint: u64,
    pub committed: u64,
    pub rolled_back: u64,
    pub prepared: u64,
    pub torn_bytes: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// Leave the binlog as it is.
    Inspect,
    /// Clear away what a crash left, so that the binlog can be appended to.
    Repair,
}

pub fn recover(disk: &dyn Disk, access: Access) -> Result<Recovered> {
    if access == Access::Repair {
        // A killed process may have left a rename that a power loss would still undo.
        disk.sync_names()?;
    }
    let Checkpoint { level, shard, mut history, generation, engines_applied, ledger } =
        Checkpoint::read(disk)?;
    let engines = disk.open_engines(generation)?;
    for ((kind, has), had) in KINDS.into_iter().zip(engines.applied()).zip(engines_applied) {
        ensure!(
            has >= had,
            "the {kind} engine in {} is at event {has}, but was at {had}: {REJOIN}",
            disk.path(&format!("{}/{kind}", engines_name(generation)))
        );
    }
    let on_disk = segment::numbers(disk)?;
    if let Some(lost) = history.segments.iter().find(|segment| !on_disk.contains(&segment.number)) {
        bail!("{} is missing: {REJOIN}", disk.path(&file_name(lost.number)));
    }

    let start = history.position_of(ledger.applied + 1);
    let first = history.segments[start].number;
    history.segments.truncate(start);
    let summary = Summary { checkpoint: ledger.applied, ..Summary::default() };
    let state = State { ledger, rows: Rows::new(engines) };
    let mut replay = Replay {
        state,
        history,
        unapplied: VecDeque::new(),
        last_logged: 0,
        vote: Vote::default(),
        summary,
    };
    let mut tail = replay.segments_from(disk, first, access)?;

    // An engine gets only committed events, so it may know of more than the last vote does.
    let in_engines = replay.state.rows.engines().applied().into_iter().max().unwrap_or_default();
    let last = file_name(tail.end.segment);
    replay
        .apply_up_to(in_engines)
        .with_context(|| format!("{} is cut short: {REJOIN}", disk.path(&last)))?;
    // Only synced events are applied, so the binlog must reach as far as the checkpoint.
    ensure!(
        replay.last_logged >= replay.summary.checkpoint,
        "{} is cut short: {REJOIN}",
        disk.path(&last)
    );
    tail.vote.commit = replay.state.ledger.applied;

    if let Some(&next) = on_disk.iter().find(|&&number| number > tail.end.segment) {
        // A crash may leave a new segment that was never put to use, but none with events.
        let (mut reader, _) = Reader::open(disk, tail.end.member, next)?;
        ensure!(reader.next_frame()?.is_none(), "{} is cut short: {REJOIN}", disk.path(&last));
    }
    if access == Access::Repair {
        let retained = replay.history.segments[0].number..=tail.end.segment;
        segment::remove(disk, |number| !retained.contains(&number))?;
        disk.remove_engines(&|other| other != generation)?;
        disk.sync_names()?;
    }
    let Replay { mut state, history, unapplied, mut summary, .. } = replay;
    state.rows.drop_leftovers(&state.ledger)?;
    summary.prepared = state.ledger.prepared_set().len() as u64;
    Ok(Recovered { shard, level, state, history, tail, unapplied, summary })
}

struct Replay {
    state: State,
    history: History,
    unapplied: VecDeque<Record>,
    last_logged: u64,
    vote: Vote,
    summary: Summary,
}

impl Replay {
    fn segments_from(&mut self, disk: &dyn Disk, mut number: u64, access: Access) -> Result<Tail> {
        loop {
            let (mut reader, header) = Reader::open(disk, self.history.member, number)?;
            let size = header.size;
            self.history.segments.push(Segment { number, first_event: header.first_event });
            self.header(header).with_context(|| reader.damage())?;
            let mut continued = false;
            while let Some(frame) = reader.next_frame()? {
                match frame {
                    Frame::Events { vote, records } => {
                        self.events(vote, records).with_context(|| reader.damage())?
                    }
                    Frame::Continued => continued = true,
                    Frame::Header(_) => bail!(reader.damage()),
                }
            }
            self.summary.torn_bytes = reader.check_end()?;
            let end = reader.end;
            if access == Access::Repair {
                reader.settle(disk, self.summary.torn_bytes)?;
            }
            if !continued {
                return Ok(Tail { end, size, vote: self.vote });
            }
            number += 1;
        }
    }

    fn header(&mut self, header: Header) -> Result<()> {
        self.last_logged = header.first_event - 1;
        self.apply_up_to(header.executed)?;
        let ledger = &self.state.ledger;
        ensure!(
            ledger.applied != header.executed || ledger.prepared_set() == header.prepared,
            "its header and the events before it disagree on the branches prepared at event {}",
            header.executed
        );
        self.events(header.vote, header.carried)
    }

    fn events(&mut self, vote: Vote, records: Vec<Record>) -> Result<()> {
        let applied = self.state.ledger.applied;
        for record in records {
            let position = record.number.saturating_sub(applied + 1) as usize;
            ensure!(
                position <= self.unapplied.len(),
                "events before {} are missing",
                record.number
            );
            self.last_logged = record.number;
            self.unapplied.truncate(position);
            if record.number > applied {
                self.history.record(record.number, record.term);
                self.unapplied.push_back(record);
            }
        }
        self.vote = vote;
        self.apply_up_to(vote.commit)
    }

    fn apply_up_to(&mut self, committed: u64) -> Result<()> {
        while self.state.ledger.applied < committed {
            let record = self
                .unapplied
                .pop_front()
                .with_context(|| format!("committed event {committed} is missing"))?;
            match self.state.apply(record.number, record.term, Event::decode(&record.event)?)? {
                Changed::Finished(_, Outcome::RolledBack) => self.summary.rolled_back += 1,
                Changed::Finished(..) | Changed::CommittedInOnePhase(_) => {
                    self.summary.committed += 1
                }
                _ => {}
            }
        }
        Ok(())
    }
}
