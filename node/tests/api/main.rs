//! The HTTP API as a client sees it, on real processes.

mod batches;
mod branches;
mod changes;
mod commands;
mod conditions;
mod crowds;
mod deadlocks;
mod forwarding;
mod grants;
mod homes;
mod hosted;
mod idempotency;
mod input;
mod isolation;
mod limits;
mod observing;
mod ops;
mod other_shards;
mod outcomes;
mod overload;
mod scans;
mod snapshots;
mod states;
mod support;
mod tls;
mod tokens;
