//! What the client does without a real shard. The node's tests run it against real ones.

mod batches;
mod endpoint;
mod failover;
mod script;
mod xid;
