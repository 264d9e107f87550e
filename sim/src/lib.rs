//! A deterministic simulator. The replicas, their binlogs and recovery, the coordinator, the
//! resolver and the collector are the real ones; the disk, the network and the clock are not.
//!
//! A simulation lives on one thread, and takes all its randomness from that thread's `fastrand`.
//! A check that fails panics.

mod check;
mod client;
pub mod clock;
mod disk;
pub mod feed;
pub mod network;
mod node;
pub mod scenario;
mod shard;
pub mod snapshots;

pub use client::Client;
pub use disk::{FakeDisk, Fault};
pub use node::{Node, Settings};
pub use shard::Shard;

/// Runs `script` in a new, empty world. The same seed gives the same run.
pub fn simulate<T: 'static>(seed: u64, script: impl Future<Output = T> + 'static) -> T {
    fastrand::seed(seed);
    network::reset();
    check::claims::take();
    clock::run(script)
}
