//! xashard as real processes, under real signals.

mod admin;
mod backup;
mod bank;
mod bench;
mod branches;
mod cli;
mod coordinator;
mod crash_windows;
mod dev;
mod lone;
mod meddler;
mod quick_runs;
mod resolver;
mod stream;
mod support;
