//! The node's one port: connections, routes, and the JSON that goes in and out.
//!
//! # The way of a request
//!
//! 1. `listener` accepts a connection, and gives it a place and a deadline (`connection`).
//! 2. axum finds the handler. `routes` is the one table of routes: it makes both the router and
//!    the OpenAPI document, so they cannot disagree.
//! 3. The extractor `Admitted` checks the token, the shard's name and the query. A handler gets
//!    its request's body only from that extractor, so none can forget the checks.
//! 4. `body` reads the body within a budget, and `json` parses it.
//! 5. `routing` gets the answer, and `response` encodes it within another budget.
//!
//! # Hard rules
//!
//! - **A request that frees locks always gets in.** Everything else may be waiting for it. When
//!   connections or memory run out, a request is still read, on a short leash, and is refused only
//!   once it is known not to be such a request.
//! - **A request outlives its caller.** A client that has closed only its sending half looks like
//!   one that has gone, and a transaction that this node coordinates must reach its end. So a
//!   connection that holds a regular place is never dropped while the node works for it.
//! - **Memory is charged for as long as it is held**: a body until its request is answered, an
//!   answer until its last byte is written. What is not charged is small, and bounded for each
//!   connection.
//! - **This thread is also the core's.** Large bodies are parsed, and large answers encoded, on
//!   another, or they would delay heartbeats.
//!
//! # Left out
//!
//! HTTP/2, compression, and fairness among clients. `parameters` decodes paths and queries, since
//! axum's extractors let a stray `%` pass and cannot tell `,` from `%2C` in an XID. `etag` parses its
//! own headers, since a list that is malformed must be refused and not taken for an empty one.

mod admitted;
mod backup;
mod batch;
mod body;
mod changes;
mod connection;
mod etag;
mod handlers;
mod hosted;
mod json;
mod levels;
mod limits;
mod listener;
mod openapi;
mod parameters;
mod peer;
mod response;
mod route;
mod routes;
mod server;
mod snapshots;

pub use limits::Limits;
pub use listener::accept;
pub use peer::dialer;
pub use server::Server;
