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
    member: u64,
    steps: VecDeque<Step>,
}

enum Step {
    Engine { files: Weak<dyn EngineFiles>, resume: Option<Vec<u8>> },
    Checkpoint,
    Segment { number: u64, last_fault: Option<String> },
}

impl Scrub {
    /// Segments before `first_segment` are a crash's leftovers, and are left out.
    pub fn new(disk: &dyn Disk, member: u64, first_segment: u64) -> Result<Self> {
        let engines =
            disk.engine_files().into_iter().map(|files| Step::Engine { files, resume: None });
        let numbers = segment::numbers(disk)?.into_iter().filter(|&number| number >= first_segment);
        let segments = numbers.map(|number| Step::Segment { number, last_fault: None });
        Ok(Self { member, steps: engines.chain([Step::Checkpoint]).chain(segments).collect() })
    }

    /// Gives the bytes that it read, or `None` when the pass is over. An error names the damaged file.
    pub fn step(&mut self, disk: &dyn Disk) -> Result<Option<u64>> {
        let Some(step) = self.steps.pop_front() else { return Ok(None) };
        Ok(Some(match step {
            Step::Engine { files, resume } => self.engine(disk, files, resume)?,
            Step::Checkpoint => Checkpoint::check(disk)?,
            Step::Segment { number, last_fault } => self.segment(disk, number, last_fault)?,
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

    /// A segment may be appended to or purged as it is read. So only a fault that stays is damage.
    fn segment(&mut self, disk: &dyn Disk, number: u64, earlier: Option<String>) -> Result<u64> {
        let mut bytes = 0;
        if let Err(fault) = self.check_segment(disk, number, &mut bytes)
            && segment::numbers(disk)?.contains(&number)
        {
            let last_fault = Some(format!("{fault:#}"));
            ensure!(last_fault != earlier, fault);
            self.steps.push_back(Step::Segment { number, last_fault });
        }
        Ok(bytes)
    }

    fn check_segment(&self, disk: &dyn Disk, number: u64, bytes: &mut u64) -> Result<()> {
        // A successor gets its first events only after this one is closed, so look at it first.
        let must_be_closed = Reader::open(disk, self.member, number + 1)
            .and_then(|(mut next, _)| next.next_frame())
            .is_ok_and(|frame| frame.is_some());
        let (mut reader, _) = Reader::open(disk, self.member, number)?;
        *bytes = reader.size as u64;
        let mut is_closed = false;
        while let Some(frame) = reader.next_frame()? {
            is_closed = frame == Frame::Continued;
        }
        reader.check_end()?;
        ensure!(is_closed || !must_be_closed, reader.damage());
        Ok(())
    }
}
