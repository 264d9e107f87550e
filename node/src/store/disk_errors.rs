//! What a person is told to do about a disk fault.

use std::fmt::Display;

/// The repair for any damage: nothing is ever guessed from a damaged file.
pub const REJOIN: &str = "move this replica's folder away, restart it and run `xashard admin members` (on Kubernetes, delete its volume and pod), so that it joins again as a new member";

pub fn cannot_write(path: impl Display) -> String {
    format!("cannot write {path}; give the disk room or mend it, then start the replica again")
}

pub fn cannot_read(path: impl Display) -> String {
    format!("cannot read {path}; if it is damaged or missing, {REJOIN}")
}

pub fn damaged_at(path: impl Display, offset: u64) -> String {
    format!("{path} is damaged at offset {offset}: {REJOIN}")
}
