//! The node's one port: connections, routes, and the JSON that goes in and out.
//!
//! `listener` accepts a connection and `server` answers its requests. One table, in `routes`,
//! drives the routing, the parsing and the OpenAPI document.

mod backup;
mod batch;
mod body;
mod connection;
mod json;
mod listener;
mod openapi;
mod peer;
mod response;
mod route;
mod routes;
mod server;
mod target;

pub use listener::accept;
pub use peer::dialer;
pub use server::{Limits, Server};
