//! The operator on a real cluster. Each test is a long scenario in a namespace of its own, most of
//! them under a write load that must lose nothing. Start them with `e2e/run operator`.

mod admission;
mod archive;
mod deletion;
mod injection;
mod keys;
mod node_faults;
mod plugin;
mod resolution;
mod resource;
mod restore;
mod rolls;
mod scaling;
mod slots;
mod storage;
mod support;
mod tokens;
