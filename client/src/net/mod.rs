//! Reaches replicas over HTTP.

mod access;
mod address;
mod batcher;
mod client;
mod endpoint;
mod pool;
mod replicas;
mod route;

pub use access::{Access, crypto_provider};
pub use address::{Address, Stream};
pub use client::Client;
pub use endpoint::{Endpoint, PRIMARY_HEADER, SHARD_HEADER, refusal};
