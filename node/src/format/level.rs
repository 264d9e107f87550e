//! Levels: how the formats change while old and new programs serve one shard.
//!
//! A shard is at one level, which [`Event::Raise`](super::Event::Raise) lifts for good. Nothing of
//! a higher level is written or sent before that. A program supports all levels up to its highest.
//!
//! | Level | Adds |
//! |---|---|
//! | 1 | Nothing: it is what the first release reads and writes. |
//! | 2 | The ledger's [`Extension`](super::Extension), a [`Stamp`](super::Stamp) on any event, and the events from `Reuse` on |
//!
//! # What keeps an older program out
//!
//! It may have answered as a newer one a moment ago, so asking is not enough. Whatever could bring
//! it a raise starts with a preamble whose version is that level, which every release refuses:
//!
//! - a folder's checkpoint, from before the binlog holds the raise, committed or not;
//! - a peer's message that carries the raise, without which no later event is accepted;
//! - a clone, a backup and a greeting, once the raise is applied.
//!
//! # To add to level 2
//!
//! Give `Event` a last variant and name it in [`Event::level`](super::Event::level), or give
//! `Extension` a field. Refuse the request that needs it with `txn::require_level`.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Level(pub u32);

impl Level {
    pub const ONE: Self = Self(1);
    pub const TWO: Self = Self(2);
    /// The highest that this program supports.
    pub const HIGHEST: Self = Self::TWO;

    /// For a program that supports this level: refuses `what` if that is of a higher one.
    pub fn admit(self, found: Self, what: &'static str) -> Result<(), TooNew> {
        if found > self { Err(TooNew { what, found, supported: self }) } else { Ok(()) }
    }
}

impl Default for Level {
    fn default() -> Self {
        Self::ONE
    }
}

impl fmt::Display for Level {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// Not damage. It starts in the first release's words, which the operator looks for.
#[derive(Debug, thiserror::Error)]
#[error(
    "unknown {what} format version {found}: it is of level {found}, and this program supports \
     only up to level {supported}: run the release that wrote it, or a newer one"
)]
pub struct TooNew {
    what: &'static str,
    found: Level,
    supported: Level,
}
