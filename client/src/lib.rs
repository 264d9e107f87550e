//! The client of xashard: identifiers, wire types, the coordinator and the resolver.

mod error;
mod gtid;
mod gtrid;
mod json;
pub mod limits;
mod text;
mod transport;
pub mod wire;
mod xid;

pub use error::{Code, Error, ErrorBody};
pub use gtid::Gtid;
pub use gtrid::{Gtrid, Secret};
pub use json::Json;
pub use transport::Transport;
pub use xid::Xid;
