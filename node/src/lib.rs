//! The storage node of xashard, and its command line.
//!
//! A request goes one way: `http` → `service` → `shell` → `replica` → `binlog` → `state` → `engine`.

pub mod binlog;
pub mod cli;
pub mod disk;
pub mod engine;
mod format;
mod http;
mod metrics;
mod remedy;
pub mod replica;
mod security;
pub mod serve;
mod service;
pub mod shell;
pub mod state;
pub mod storage;
