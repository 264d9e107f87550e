//! xashard as real processes, under real signals.

mod admin;
mod archive;
mod archiver;
mod backup;
mod bank;
mod bench;
mod branches;
mod bulk;
mod cli;
mod coordinator;
mod copies;
mod crash_windows;
mod dev;
mod levels;
mod lone;
mod lone_writer;
mod meddler;
mod resolver;
mod scrub;
mod sharded;
mod slow_links;
mod stream;
mod support;
mod transact;
mod wire;
