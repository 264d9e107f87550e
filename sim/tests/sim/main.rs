//! Crash windows at every crash point, scripted cases, and a fixed range of random runs.

mod branches;
mod crash_points;
mod deadlocks;
mod disks;
mod feed;
mod hot_keys;
mod idempotency;
mod levels;
mod members;
mod resolution;
mod rounds;
mod seeds;
mod snapshots;
mod steps;
mod windows;
