//! The storage node of xashard, and its command line.
//!
//! A request goes one way: `http` → `routing` → `runtime` → `replica`, which joins `txn`,
//! `consensus` and `store`. Whatever reaches a disk or a peer is a type of `format`.

pub mod archive;
mod budget;
pub mod cli;
pub mod consensus;
mod conversions;
pub mod feed;
pub mod format;
mod http;
mod metrics;
pub mod replica;
pub mod routing;
pub mod runtime;
mod security;
pub mod slots;
pub mod store;
pub mod txn;
