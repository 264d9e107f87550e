//! The client of xashard: identifiers, wire types, the coordinator and the resolver.

pub mod collector;
pub mod coordinator;
mod error;
mod gtid;
mod gtrid;
mod json;
pub mod limits;
mod net;
pub mod resolver;
mod text;
mod transport;
pub mod wire;
mod xid;

pub use coordinator::{Coordinator, Transaction};
pub use error::{Code, Error, ErrorBody};
pub use gtid::Gtid;
pub use gtrid::{Gtrid, Secret};
pub use json::Json;
pub use net::{
    Access, Address, Client, Endpoint, PRIMARY_HEADER, SHARD_HEADER, Stream, crypto_provider,
    refusal,
};
pub use transport::Transport;
pub use xid::Xid;
