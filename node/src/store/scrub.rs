//! Reads all of a folder's files against their checksums, a little at a time, while it is in use.

use std::collections::VecDeque;
use std::sync::Weak;

use anyhow::{Result, ensure};

use crate::format::{Checkpoint, Frame};
use crate::store::binlog::segment::{self, Reader};
use crate::store::disk::Disk;
use crate::store::engine::EngineFiles;

/// One pass over a folder. Between steps it holds nothing, so it may be as slow as it likes.
pub struct Scrub {
    steps: VecDeque<Step>,
}

enum Step {
    Engine {
        files: Weak<dyn EngineFiles>,
        resume: Option<Vec<u8>>,
    },
    Checkpoint,
    /// `suspicion` is what was wrong at the first look.
    Segment {
        member: u64,
        number: u64,
        suspicion: Option<String>,
    },
}

impl Scrub {
    pub fn new(disk: &dyn Disk) -> Self {
        let engines =
            disk.engine_files().into_iter().map(|files| Step::Engine { files, resume: None });
        Self { steps: engines.chain([Step::Checkpoint]).collect() }
    }

    /// Gives the bytes that it checked, or `None` when the pass is over. An error names the damaged file.
    pub fn step(&mut self, disk: &dyn Disk) -> Result<Option<u64>> {
        let Some(step) = self.steps.pop_front() else { return Ok(None) };
        Ok(Some(match step {
            Step::Engine { files, resume } => self.engine(disk, files, resume)?,
            Step::Checkpoint => self.checkpoint(disk)?,
            Step::Segment { member, number, suspicion } => {
                self.segment(disk, member, number, suspicion)?
            }
        }))
    }

    /// The whole pass, at once.
    pub fn finish(mut self, disk: &dyn Disk) -> Result<()> {
        while self.step(disk)?.is_some() {}
        Ok(())
    }

    fn engine(
        &mut self,
        disk: &dyn Disk,
        files: Weak<dyn EngineFiles>,
        resume: Option<Vec<u8>>,
    ) -> Result<u64> {
        let Some(open) = files.upgrade() else { return Ok(0) };
        let scrubbed = match open.scrub(resume.as_deref()) {
            // A clone has taken their place.
            Err(_) if !disk.engine_files().iter().any(|kept| kept.ptr_eq(&files)) => return Ok(0),
            scrubbed => scrubbed?,
        };
        if scrubbed.resume.is_some() {
            self.steps.push_front(Step::Engine { files, resume: scrubbed.resume });
        }
        Ok(scrubbed.bytes)
    }

    fn checkpoint(&mut self, disk: &dyn Disk) -> Result<u64> {
        let history = Checkpoint::read(disk)?.history;
        let listed = history.segments.iter().map(|segment| segment.number);
        let last_listed = listed.clone().max().unwrap_or_default();
        let later = segment::numbers(disk)?.into_iter().max().unwrap_or_default();
        for number in listed.chain(last_listed + 1..=later) {
            self.steps.push_back(Step::Segment { member: history.member, number, suspicion: None });
        }
        Ok(0)
    }

    /// A segment may be appended to or purged as it is read. So only a fault that stays is damage.
    fn segment(
        &mut self,
        disk: &dyn Disk,
        member: u64,
        number: u64,
        suspicion: Option<String>,
    ) -> Result<u64> {
        let fault = match check_segment(disk, member, number) {
            Ok(bytes) => return Ok(bytes),
            Err(fault) => fault,
        };
        if number < Checkpoint::read(disk)?.history.segments[0].number {
            return Ok(0);
        }
        let seen = Some(format!("{fault:#}"));
        if seen == suspicion {
            return Err(fault);
        }
        self.steps.push_back(Step::Segment { member, number, suspicion: seen });
        Ok(0)
    }
}

fn check_segment(disk: &dyn Disk, member: u64, number: u64) -> Result<u64> {
    // A successor gets its first events only after this one is closed, so look at it first.
    let must_be_closed = Reader::open(disk, member, number + 1)
        .and_then(|(mut next, _)| next.next_frame())
        .is_ok_and(|frame| frame.is_some());
    let (mut reader, _) = Reader::open(disk, member, number)?;
    let mut is_closed = false;
    while let Some(frame) = reader.next_frame()? {
        is_closed = frame == Frame::Continued;
    }
    reader.check_end()?;
    ensure!(is_closed || !must_be_closed, reader.damage());
    Ok(reader.end.offset as u64)
}
