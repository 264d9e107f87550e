//! When, and how soon, a failed transaction is worth running again.

use std::time::Duration;

use crate::{Code, Error, Secret};

pub(super) fn may_help(error: &Error) -> bool {
    error.safe_to_retry || matches!(error.code, Code::Deadlock | Code::Timeout | Code::RolledBack)
}

/// Doubles up to about a second. It is random, so that two victims do not collide again.
pub(super) fn pause(failures: u32, Secret([random, ..]): Secret) -> Duration {
    Duration::from_micros((u64::from(random) + 1) * (16 << failures.min(8)))
}
