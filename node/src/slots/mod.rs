//! Sharded tables, across shards: where ops go, and how slots move.
//!
//! # How it works
//!
//! A key hashes to one of 1,024 slots. The [`Layout`](crate::format::slots::Layout) says which
//! tables are sharded and who owns each slot. There is no metadata service: every shard has the layout
//! in a row, and one ordinary transaction across all shards changes it (`layouts`). So a slot has one
//! owner whatever crashes, and a snapshot or a restore has the owners of its own instant.
//!
//! A node sends ops where its own replica's layout says (`placement`). The primary that gets one
//! checks it under a lock (`txn/ownership.rs`). If it refuses, the node takes that shard's layout and tries again.
//!
//! The [`Mover`] takes a few slots at a time:
//!
//! 1. **Begin.** A change of the layout names the move, and clears the slots on the target.
//! 2. **Copy.** The source gives each row once, and again if it changes (`txn/outflow.rs`). The mover
//!    writes them to the target, where nobody sees them.
//! 3. **Flip.** A branch on the source locks the slots. The mover copies the last changes, and commits
//!    the new layout. The branch has a short time limit, which bounds the wait of the slots' writers.
//! 4. The source drops its rows by itself, once no snapshot shows them.
//!
//! # Hard rules
//!
//! - The source is the home of a flip. Its branch is never prepared, so no dead mover leaves it locked.
//! - Each batch of a copy, and the flip, check the target's count of batches. That keeps out late
//!   copies of a request, and a second mover. The `claim` only saves two movers from wasting work.
//! - After any doubt the move begins anew.
//!
//! # Left out
//!
//! Nothing moves unless it is asked to, and slots are weighed by their number, not by size or load.

mod claim;
pub mod layouts;
mod mover;
pub mod placement;
mod plan;
mod transfer;

pub use self::mover::{Mover, Progress};
pub use self::plan::{Planned, plan};
