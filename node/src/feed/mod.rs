//! The feed: the committed transactions of all shards, whole and in one order.
//!
//! # How it works
//!
//! A [`Feed`] reads every shard's binlog from its primary, in rounds. The [`Merge`] lets an event
//! pass only after those of other shards that it rests on. There are two such ties, as for a
//! snapshot: a decision rests on its participants' prepares, and a participant's commit on the decision.
//!
//! A transaction is given at its decision, with the writes of all its branches. Their later commits
//! add nothing. Until those have passed, the [`Cursor`] lists the branches, so it says all that a
//! reader needs to go on anywhere. An outside manager's branch is given at its own commit.
//!
//! Transactions that no tie orders go by the rounds that brought them, and then by their stamps.
//! One that was acknowledged before another began is read no later than the round after, so each
//! waits for that round.
//!
//! # Hard rules
//!
//! - Only committed events are read, and a primary says that it has no more only once a majority
//!   has confirmed its role.
//! - No promise but the order of unrelated transactions rests on a clock.
//! - Where the feed cannot go on without missing or repeating something, it ends with `XA_RBTIMEOUT`.
//! - It sends nothing and reads no clock, so the simulator runs it unchanged.
//!
//! # Left out
//!
//! Shards know nothing of their readers, beyond keeping what was lately read: see `replica/retention.rs`.

mod branches;
mod cursor;
pub mod lines;
mod merge;

use std::collections::BTreeSet;
use std::sync::Arc;

use xashard_client::wire::Change;
use xashard_client::{Code, Error, Json, Xid};

use self::branches::Branches;
pub use self::cursor::{Cursor, Position};
pub use self::lines::Filter;
pub use self::merge::{Merge, Passed};
use crate::format::{Event, FoundBranches, LogPage, Outcome, Prepared};
use crate::replica::{LogRequest, PAGE_BYTES, unpack};

/// About so much is written before the reader must take it.
const OUTPUT_BYTES: usize = 256 << 10;
const LEAST_PAGE_BYTES: usize = 256 << 10;
/// Each takes a byte or two of every cursor.
const DECIDED_BRANCHES: usize = 20_000;

pub struct Feed {
    merge: Merge,
    filter: Filter,
    branches: Branches,
    /// The transaction that has passed, and is not yet written.
    gathering: Option<Gathering>,
    /// Behind all that was written.
    cursor: String,
    /// The shards that were at their end when they last answered.
    read_through: BTreeSet<String>,
    waiting: Option<String>,
    is_output_full: bool,
}

struct Gathering {
    wall_us: u64,
    changes: Vec<Change>,
    /// The last is the one being asked for.
    lacking: Vec<Lacking>,
}

/// A branch whose writes belong to the transaction, if it was still prepared after event `at`.
struct Lacking {
    shard: String,
    prepare: u64,
    at: u64,
    xid: Xid,
}

impl Feed {
    pub fn new(after: Cursor, filter: Filter) -> Self {
        let (cursor, merge) = (after.to_string(), Merge::new(after));
        let (branches, gathering, read_through, waiting, is_output_full) = Default::default();
        Self { merge, filter, branches, gathering, cursor, read_through, waiting, is_output_full }
    }

    /// A line that has no changes.
    pub fn sign_of_life(&self) -> Vec<u8> {
        lines::of_no_changes(self.cursor.clone(), self.waiting.clone())
    }

    /// The same, for when the next round's answers are late.
    pub fn sign_of_delay(&self) -> Vec<u8> {
        let why = self.waiting.as_deref().unwrap_or("a shard that is slow to answer");
        lines::of_no_changes(self.cursor.clone(), Some(why.into()))
    }

    /// Whether the next round would bring more, even if nothing more is committed.
    pub fn is_behind(&self) -> bool {
        let is_unread = |(shard, _): (&String, _)| !self.read_through.contains(shard);
        let has_work = self.gathering.is_some() || self.merge.positions().any(is_unread);
        self.is_output_full || (has_work && self.waiting.is_none())
    }

    /// Whether events wait for the next round.
    pub fn holds_events(&self) -> bool {
        self.merge.positions().any(|(shard, _)| self.queued_bytes(shard) > 0)
    }

    /// What to ask of whom in the next round. `directory` has the names of all shards.
    pub fn requests(&mut self, directory: &[String]) -> Result<Vec<(String, LogRequest)>, Error> {
        if self.is_output_full {
            return Ok(Vec::new());
        }
        if let Some(Lacking { shard, prepare, at, xid }) = self.lacking() {
            let request = LogRequest::Branch { prepare: *prepare, at: *at, xid: Some(xid.clone()) };
            return Ok(vec![(shard.clone(), request)]);
        }
        let shards = self.merge.positions().map(|(shard, _)| shard);
        for shard in Vec::from_iter(shards.filter(|it| !directory.contains(it)).cloned()) {
            // It stays in the cursor, in case it comes back.
            self.merge.close(&shard);
            let is_vacant = self.merge.position(&shard).is_some_and(|position| position.is_vacant);
            if (!is_vacant && self.queued_bytes(&shard) == 0)
                || self.merge.awaited_closed_shard() == Some(&shard)
            {
                return Err(gone(format!(
                    "shard {shard:?} is not in the directory, and may have had changes after the cursor"
                )));
            }
            self.read_through.insert(shard);
        }
        let bytes = (2 * PAGE_BYTES / directory.len().max(2)).max(LEAST_PAGE_BYTES);
        let request = |shard: &String| {
            let from = self.merge.next_to_add(shard).map(|(from, _)| from);
            // A new shard is not waited for long.
            (shard.clone(), LogRequest::Events { from, bytes: from.map_or(1, |_| bytes) })
        };
        Ok(directory.iter().filter(|shard| self.queued_bytes(shard) < bytes).map(request).collect())
    }

    /// Takes the answers to a round's requests, and adds to `output` the lines that are now due.
    /// Those stand even if it fails, which ends the feed.
    pub fn advance(
        &mut self,
        answers: Vec<(String, Result<Json, Error>)>,
        output: &mut Vec<u8>,
    ) -> Result<(), Error> {
        self.merge.begin_round();
        self.waiting = None;
        for (shard, answer) in answers {
            match answer {
                Ok(found) if self.lacking().is_some() => {
                    self.take_branches(&shard, unpack(&found)?)?
                }
                Ok(page) => self.take_page(shard, unpack(&page)?)?,
                // The others go on without a new shard, until a transaction names it.
                Err(error) => self.waiting = Some(format!("shard {shard}: {}", error.message)),
            }
        }
        let written = self.write(output);
        if let Some(shard) = self.merge.missing_shard() {
            self.waiting.get_or_insert_with(|| format!("shard {shard}: a transaction needs it, and it does not answer or is not in the directory"));
        }
        written
    }

    fn write(&mut self, output: &mut Vec<u8>) -> Result<(), Error> {
        let full_bytes = output.len() + OUTPUT_BYTES;
        self.is_output_full = false;
        loop {
            while let Some(lacking) = self.lacking() {
                let (shard, prepare) = (lacking.shard.clone(), lacking.prepare);
                let Some(branch) = self.branches.take(&shard, prepare) else { return Ok(()) };
                self.supply(Some(branch))?;
            }
            if let Some(Gathering { wall_us, changes, .. }) = self.gathering.take() {
                self.cursor = self.merge.cursor_text();
                if !changes.is_empty() {
                    lines::of_changes(self.cursor.clone(), wall_us, changes, output);
                }
            }
            self.is_output_full = output.len() >= full_bytes;
            match if self.is_output_full { None } else { self.merge.pop() } {
                Some(passed) => self.gathering = self.gather(passed)?,
                None => {
                    self.cursor = self.merge.cursor_text();
                    return Ok(());
                }
            }
        }
    }

    /// `None` if the event commits nothing.
    fn gather(&mut self, passed: Passed) -> Result<Option<Gathering>, Error> {
        let Passed { shard, number, stamp, event, was_decided, .. } = passed;
        let (mut changes, mut lacking) = (Vec::new(), Vec::new());
        match &event {
            Event::Prepare(branch) => {
                self.branches.keep(&shard, number, branch.clone());
                return Ok(None);
            }
            Event::Finish { xid, outcome, .. } => {
                let ended = stamp.ended.ok_or_else(|| {
                    gone(format!("event {number} of shard {shard} is from before level 2"))
                })?;
                let branch = self.branches.take(&shard, ended.prepare).or(ended.restated);
                match (outcome, was_decided, branch) {
                    (Outcome::Committed, false, Some(branch)) => {
                        self.filter.add_writes(&shard, &branch.writes, &mut changes)?
                    }
                    (Outcome::Committed, false, None) => lacking.push(Lacking {
                        shard,
                        prepare: ended.prepare,
                        at: number - 1,
                        xid: xid.clone(),
                    }),
                    (Outcome::RolledBack, true, _) => {
                        return Err(gone(format!(
                            "branch {xid} of shard {shard} was rolled back by force after the feed had given its transaction"
                        )));
                    }
                    _ => return Ok(None),
                }
            }
            Event::CommitOnePhase { xid, writes, .. }
            | Event::CommitWithReceipt { xid, writes, .. } => {
                self.filter.add_writes(&shard, writes, &mut changes)?;
                for branch in event.participants() {
                    let (shard, prepare) = (branch.shard.clone(), branch.gtid.event);
                    let position =
                        self.merge.position(&shard).filter(|it| it.decided.contains(&prepare));
                    let xid = xid.as_ref().and_then(|xid| Xid::on_shard(&xid.gtrid(), &shard).ok());
                    let Some((position, xid)) = position.zip(xid) else { continue };
                    if position.decided.len() > DECIDED_BRANCHES {
                        return Err(gone(format!(
                            "shard {shard} left over {DECIDED_BRANCHES} decided branches uncommitted, which no cursor can hold"
                        )));
                    }
                    lacking.push(Lacking { at: position.event, shard, prepare, xid });
                }
            }
            Event::DropTable(table) => self.filter.add_drop(&shard, table, &mut changes),
            _ => return Ok(None),
        }
        Ok(Some(Gathering { wall_us: stamp.wall_us, changes, lacking }))
    }

    fn lacking(&self) -> Option<&Lacking> {
        self.gathering.as_ref()?.lacking.last()
    }

    /// For the branch that is lacking. `None` if it had been ended by force.
    fn supply(&mut self, branch: Option<Arc<Prepared>>) -> Result<(), Error> {
        let Some(Gathering { changes, lacking, .. }) = &mut self.gathering else { return Ok(()) };
        let Some(Lacking { shard, prepare, xid, .. }) = lacking.pop() else { return Ok(()) };
        match branch.filter(|branch| branch.xid.gtrid_bytes() == xid.gtrid_bytes()) {
            Some(branch) => self.filter.add_writes(&shard, &branch.writes, changes)?,
            None => self.merge.forget_decided(&shard, prepare),
        }
        Ok(())
    }

    fn take_branches(&mut self, shard: &str, found: FoundBranches) -> Result<(), Error> {
        let (wanted, mut branch) = (self.lacking().map_or(0, |lacking| lacking.prepare), None);
        if found.is_lost {
            return Err(gone(format!(
                "shard {shard} no longer keeps event {wanted}, whose writes are committed after the cursor"
            )));
        }
        for (prepare, prepared) in found.prepared {
            match prepare == wanted {
                true => branch = Some(prepared),
                false => self.branches.keep(shard, prepare, prepared),
            }
        }
        self.supply(branch)
    }

    fn take_page(&mut self, shard: String, page: LogPage) -> Result<(), Error> {
        let LogPage { uid, from, first_retained, last, .. } = &page;
        if self.merge.position(&shard).is_some_and(|it| it.is_vacant && !it.is_of(uid)) {
            // Another shard has taken the name, and is new to the feed.
            self.merge.remove_shard(&shard);
            return Ok(());
        }
        if self.merge.position(&shard).is_some_and(|position| !position.is_of(uid))
            || *from > last + 1
        {
            return Err(gone(format!(
                "the cursor is of another shard {shard}, or of this one before it was restored"
            )));
        }
        if from < first_retained {
            return Err(gone(format!(
                "the feed needs event {from} of shard {shard}, which is no longer kept"
            )));
        }
        if self.merge.position(&shard).is_none() {
            self.merge.add_shard(shard.clone(), Position::new(uid, from - 1));
        }
        if page.is_vacant {
            self.merge.note_vacant(&shard, page.last);
        }
        let reaches_end = page.reaches_end();
        let added = self.merge.add(&shard, page.records, reaches_end);
        added.map_err(|cause| Error::unavailable(format!("{cause:#}")))?;
        if reaches_end {
            self.read_through.insert(shard)
        } else {
            self.read_through.remove(&shard)
        };
        Ok(())
    }

    fn queued_bytes(&self, shard: &str) -> usize {
        self.merge.next_to_add(shard).map_or(0, |(_, bytes)| bytes)
    }
}

fn gone(why: String) -> Error {
    Error::new(Code::Timeout, format!("{why}: start over from a new snapshot"))
}
