//! The archive: every shard's backups and events, from which all shards can be restored to one time.
//!
//! # How it works
//!
//! Every few seconds the [`Archiver`] takes a cut of all shards, as a snapshot does, and uploads
//! each shard's events up to it. Then it writes a *mark*, which names the cut, its time, and a
//! *base* backup of each shard. Bases are renewed in the background. `names.rs` has the layout.
//!
//! A restore finds the marks on either side of its time (`catalog`), and goes from the first toward
//! the second for as long as the events' stamps and ties allow ([`Search`]). That gives a cut again,
//! and always the same one, so shards can be restored apart. Each shard's state is then its base,
//! its events up to the cut, and the outcomes of its branches that have a home ([`Plan`]).
//!
//! # Hard rules
//!
//! - An object is created only if it is absent, and never changed. A mark is written after all that
//!   it names, and removed before. So the archiver may be killed at any moment, and keeps no state.
//! - Marks are numbered without holes. Of two archivers only one can write the next, and the other
//!   goes on from there.
//! - Clocks only say which cut a time means. Retention goes by a mark's age, which no jump moves.
//! - No byte is believed before its checksum, and an object that fails it is named.
//!
//! # Left out
//!
//! Encryption, which is the bucket's or the disk's job. Shards know nothing of the archive, beyond
//! keeping what was lately read: see `replica/retention.rs`.

mod archiver;
mod background;
mod base;
mod catalog;
mod destination;
mod events;
mod instant;
mod names;
mod restore;
mod retention;
mod source;
mod timeline;
mod tracker;
mod verify;

pub use self::archiver::{Archiver, Round, Schedule};
pub use self::catalog::{Catalog, Span};
pub use self::destination::Destination;
pub use self::instant::{Search, settle};
pub use self::restore::{Plan, Rebuilt};
pub use self::source::{Backup, Source};
pub use self::timeline::{now_us, parse_time, time_text};
pub use self::verify::verify;

/// Tells the person who runs it.
pub type Note = fn(String);
