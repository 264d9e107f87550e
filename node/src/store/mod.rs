//! A replica's folder as a whole: checkpoint, binlog and engines, and what keeps them in line.

pub mod binlog;
mod checkpoint;
pub mod disk;
mod disk_errors;
pub mod engine;
mod offline;
mod recovery;
mod restart;
mod rows;
pub mod snapshot;
mod state;

use anyhow::{Result, ensure};
pub use offline::{Verified, list_events, verify, verify_disk};
pub use recovery::{Recovered, Summary};
pub use restart::Restart;
pub use rows::{Rows, overlay};
pub use state::State;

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
    Restart {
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
