//! A replica's folder: what the events add up to, and how that survives a crash.
//!
//! # How it works
//!
//! ```text
//! event → binlog (fsync) → State ┬ ledger ─────────────────────────→ checkpoint file
//!                                └ Rows: active layer → frozen layer → engines
//! ```
//!
//! The [`binlog`] is the only write-ahead log. A committed event is applied to the [`State`]: its
//! small part, the ledger, lives in memory, and its rows go to a sorted layer in memory. A read
//! looks in the layers first, and then in the table's [`engine`].
//!
//! A *checkpoint* freezes the layer, writes it to the engines on another thread, and then replaces
//! the checkpoint file. Start-up ([`open`]) reads that file and replays the binlog from there.
//! A clone or a backup is a [`snapshot`] of a copy of the state, and a [`NewLog`] begins
//! the binlog afresh from one.
//!
//! Applying an event returns what it [`Changed`]. The `xashard verify` and `xashard binlog` commands
//! are in `offline`.
//!
//! # Hard rules
//!
//! - Only committed events reach an engine, and events carry values, not operations. So replaying
//!   one twice does no harm, and a crash between any two steps of a checkpoint loses nothing.
//! - Replacing the checkpoint file is the one atomic step. What it does not list is a leftover.
//! - No byte from disk is believed before a checksum has covered it. Neither engine's library does
//!   that for all its files, so each has checks of ours beneath it. Damage is never repaired or
//!   skipped: the error names the file, and the replica stops. A [`Scrub`] finds it early.
//! - After a failed write or fsync the replica stops, since a second fsync proves nothing.
//! - A copy of the state is cheap to make but dear to keep: the engines can reuse no space that it
//!   still sees. Never let a client's pace decide how long one lives, while the disk has room.
//! - The core's thread applies events, reads rows and copies the state. Work that grows with the
//!   rows, such as removing a dropped table, belongs to a checkpoint, and is done a piece at a time.
//!
//! # What it leaves out
//!
//! It does not decide what is committed, when to checkpoint or which segments to purge, and it
//! knows no locks. The encoding of what it stores is in `format`.

pub mod binlog;
mod checkpoint;
pub mod disk;
mod disk_errors;
pub mod engine;
mod gaps;
mod layer;
mod merge;
mod new_log;
mod offline;
pub mod parts;
mod recovery;
mod rows;
mod scrub;
pub mod snapshot;
mod spool;
mod state;

use std::sync::{Mutex, MutexGuard};

use anyhow::{Result, ensure};
pub use checkpoint::set_folder_level;
pub use merge::{Direction, overlay};
pub use new_log::NewLog;
pub use offline::{Verified, list_events, verify, verify_disk};
pub use recovery::{Recovered, Summary};
pub use rows::{Lookup, Rows};
pub use scrub::Scrub;
pub use spool::Spool;
pub use state::{Changed, State};

pub use crate::format::Checkpoint;
use crate::format::Ledger;
use crate::store::binlog::{Vote, segment};
use crate::store::disk::Disk;
use crate::store::disk_errors::REJOIN;

/// Recovers the folder. An empty one becomes a blank replica with the member id `new_member`.
pub fn open(
    disk: &dyn Disk,
    shard: &str,
    new_member: u64,
    segment_bytes: u64,
) -> Result<Recovered> {
    if disk.names()?.iter().any(|name| name == checkpoint::FILE_NAME) {
        let recovered = recovery::recover(disk, recovery::Access::Repair)?;
        let (path, owner) = (disk.path(""), &recovered.shard);
        ensure!(
            owner == shard,
            "{path} holds a replica of shard {owner}, not of {shard}: choose another folder"
        );
        return Ok(recovered);
    }
    // Only a blank replica has a segment 1, so nothing is lost by writing over that.
    let is_unused = segment::numbers(disk)?.iter().all(|&number| number == 1);
    ensure!(is_unused, "{} is missing: {REJOIN}", disk.path(checkpoint::FILE_NAME));
    disk.remove_engines(&|_| true)?;
    let state = State { ledger: Ledger::default(), rows: Rows::new(disk.create_engines(0)?) };
    let shard = shard.to_owned();
    NewLog {
        shard,
        member: new_member,
        number: 1,
        segment_bytes,
        state,
        vote: Vote::default(),
        carried: vec![],
    }
    .run(disk)
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no holder panics")
}
