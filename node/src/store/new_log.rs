//! Starting the binlog afresh from a given state: a new folder, a new shard, a clone or a restore.

use std::collections::VecDeque;

use anyhow::Result;

use super::recovery::{Recovered, Summary};
use crate::format::{Checkpoint, Event, Level};
use crate::store::State;
use crate::store::binlog::segment::NewSegment;
use crate::store::binlog::{Header, History, Record, Tail, Vote};
use crate::store::disk::Disk;

pub struct NewLog {
    pub shard: String,
    pub member: u64,
    /// Of the new log's first segment: the one after the old log's last.
    pub number: u64,
    pub segment_bytes: u64,
    pub state: State,
    pub vote: Vote,
    /// Events after the state's last, to keep in the log.
    pub carried: Vec<Record>,
}

impl NewLog {
    /// Until the checkpoint is replaced, a crash leaves the folder as it was.
    pub fn run(self, disk: &dyn Disk) -> Result<Recovered> {
        let Self { shard, member, number, segment_bytes, mut state, vote, carried } = self;
        let applied = state.ledger.applied;
        state.rows.flush(applied)?;

        let vote = Vote { commit: applied, ..vote };
        let header = Header {
            carried: carried.clone(),
            ..Header::new(&state.ledger, applied + 1, vote, segment_bytes)
        };
        let first = NewSegment::new(member, number, header);
        first.create(disk)?;

        let engines = state.rows.engines();
        let mut history = History::new(member, first.segment, state.ledger.applied_term);
        let raises = carried.iter().filter_map(|record| Event::raised_level(&record.event));
        let level = raises.fold(state.ledger.level(), Level::max);
        let checkpoint =
            Checkpoint::new(shard.clone(), history.clone(), state.ledger.clone(), engines);
        Checkpoint { level, ..checkpoint }.write(disk)?;
        disk.remove_engines(&|generation| generation != engines.generation)?;

        carried.iter().for_each(|record| history.record(record.number, record.term));
        let tail = Tail { end: first.end, size: segment_bytes, vote };
        let summary = Summary { checkpoint: applied, ..Summary::default() };
        Ok(Recovered {
            shard,
            level,
            state,
            history,
            tail,
            unapplied: VecDeque::from(carried),
            summary,
        })
    }
}
