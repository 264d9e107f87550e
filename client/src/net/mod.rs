//! Reaches replicas over HTTP.

mod access;
mod address;
mod allowance;
mod batcher;
mod changes;
mod client;
mod encoded;
mod endpoint;
mod hosted;
mod inquiry;
mod pool;
mod replicas;
mod router;
mod snapshots;

pub use access::{Access, crypto_provider, saved_text, unindented_pem};
pub use address::{Address, Stream};
pub use allowance::Allowance;
pub use changes::Changes;
pub use client::Client;
pub use encoded::IDEMPOTENCY_HEADER;
pub use endpoint::{Endpoint, PRIMARY_HEADER, SHARD_HEADER, refusal};
pub use router::Router;
