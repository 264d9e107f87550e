//! Real xashard processes on this machine's loopback. Everything here panics where a test should fail.

mod archive;
mod bank;
mod cluster;
mod contents;
mod ports;
mod process;
mod replica;
mod wait;

pub use archive::{Archive, Archiver};
pub use bank::Bank;
pub use cluster::{Builder, Cluster};
pub use contents::contents;
pub use ports::Ports;
pub use process::Process;
pub use replica::Replica;
pub use rustix::process::Signal;
pub use wait::eventually;
