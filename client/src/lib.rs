//! The client of xashard: identifiers, wire types, the coordinator and the resolver.
//!
//! ```no_run
//! use xashard_client::{Access, Client, Coordinator};
//!
//! # async fn example() -> Result<(), xashard_client::Error> {
//! let client = Client::discover("http://127.0.0.1:7400", &Access::default()).await?;
//! let mut transaction = Coordinator::new(client).begin();
//! transaction.put("east", "accounts", "alice", 90).await?;
//! transaction.put("west", "accounts", "bob", 110).await?;
//! transaction.commit().await?;
//! # Ok(())
//! # }
//! ```

pub mod collector;
pub mod coordinator;
mod error;
mod find_home;
mod gtid;
mod gtrid;
mod json;
pub mod limits;
mod net;
pub mod resolver;
pub mod slots;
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
    Access, Address, Allowance, Changes, Client, Endpoint, IDEMPOTENCY_HEADER, PRIMARY_HEADER,
    Router, SHARD_HEADER, Stream, crypto_provider, refusal, saved_text, unindented_pem,
};
pub use transport::Transport;
pub use xid::Xid;

/// Compiles the manual's examples.
#[cfg(doctest)]
#[doc = include_str!("../../docs/client.md")]
struct Manual;
