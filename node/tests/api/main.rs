//! The HTTP API as a client sees it, on real processes.

mod batches;
mod branches;
mod commands;
mod conditions;
mod crowds;
mod forwarding;
mod homes;
mod input;
mod isolation;
mod limits;
mod observing;
mod ops;
mod outcomes;
mod overload;
mod states;
mod support;
mod tls;
mod tokens;
