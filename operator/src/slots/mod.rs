//! The slots of a namespace's sharded tables. One Job moves them until each Shard has the share that
//! its weight gives it, and a Shard that owns any is kept from going.
//!
//! No slot may move to a Shard that has been let go. So a Shard goes only while there is no mover,
//! and a mover starts only from a fresh reading of the Shards, in which one that is being deleted and
//! owns nothing has no weight. One lock covers both.

mod balance;
mod controller;
mod count;
mod deletion;
mod plan;

pub use balance::Balance;
pub use controller::run;
pub use deletion::why_needed;
pub use plan::Orders;
