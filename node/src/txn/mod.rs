//! Transactions on a primary: requests go in, and events and answers come out.
//!
//! Only the primary has a [`Transactions`], and drops it with the role. It reads the state, but
//! never changes it: it proposes events, and is told when each has been applied.
//!
//! # A request's way
//!
//! 1. `validate` and `admission` refuse what is malformed, or more than the shard can take on.
//! 2. An XA verb waits for earlier ones on its XID (`xid_queue`). Then `xa_states` says what it
//!    does to the branch. Any other request gets a branch of its own, with no XID.
//! 3. The request becomes a `Task`, which asks the lock table for all its locks at once. If it
//!    has an idempotency key, that is locked and looked up first (`idempotency`). A read at one of
//!    the `snapshots` takes no locks. Ops on sharded tables also lock their slots: see `ownership`.
//! 4. The `Executor` runs its `ops`. Writes stay in the branch, where nobody else sees them.
//! 5. If the branch prepares or commits, its writes become one event in the `Outbox`.
//!    A small commit hands its locks on at once, and its writes are `pending`.
//! 6. Once the event is applied, a commit's last locks are freed and the request is answered.
//!
//! # The rules that make it safe
//!
//! - **Whatever can refuse a request runs before its event is proposed.** Applying cannot fail.
//! - **No answer shows a write that could be lost.** Who has read a pending one is answered after it.
//! - **An answer with no event waits for a majority** to confirm that this replica was still the
//!   primary after the answer was worked out. A deposed primary thus tells nobody anything.
//! - **A branch with a home keeps its read locks until the decision.** Otherwise a writer could
//!   come after it here and, by a plain read, before it on another shard.
//! - **Only its home decides such a branch.** All but its coordinator must ask the home first.
//! - **An outcome is stated only where it is known**: see `outcomes` and `decisions`.
//! - **A turn's work is bounded.** A long request runs in slices, between ticks and messages, and
//!   waiting costs nothing: locks wake their waiters, and deadlines are kept in order.
//!
//! # What is left out
//!
//! Unprepared branches are not replicated, so they die with their primary. The next one rebuilds
//! the locks of prepared branches from the ledger. Reaching other shards is the job of `routing`,
//! which also finds the deadlocks across them, from what `waits` reports.

mod admission;
mod answer_size;
mod blocker;
mod branches;
mod deadlines;
mod decisions;
mod exchange;
mod executor;
mod expiry;
mod footprints;
mod grant;
mod idempotency;
mod inspect;
mod json_equality;
mod locks;
mod ops;
mod outbox;
mod outcomes;
mod outflow;
mod ownership;
mod pending;
mod precondition;
mod reads;
mod snapshots;
mod stamper;
mod task;
mod transactions;
pub mod validate;
mod waits;
mod xa_states;
mod xid_queue;

pub use self::admission::{disk_cost, require_level};
pub use self::answer_size::large_reply_bytes;
pub use self::blocker::Blocker;
pub use self::exchange::{
    Answered, At, Authority, Conditions, HomeQuestion, Now, Output, Refusal, Ticket,
};
pub use self::grant::Grant;
pub use self::idempotency::{Keyed, KeyedPart};
pub use self::ops::RESULT_BYTES;
pub use self::outbox::AfterCommit;
pub use self::outflow::{Pull, Pulled};
pub use self::ownership::{Ownership, slot_of_op};
pub use self::precondition::{Precondition, Tags, entity_tag};
pub use self::reads::{PAGE_BYTES, PlainRead, ROW_OVERHEAD_BYTES, no_such_key};
pub use self::snapshots::{HomedBranch, Links, Mark, SnapshotId, Step};
pub use self::transactions::Transactions;
pub use self::waits::{Remedy, Wait, Waits};

/// Users choose XIDs, so the hash is keyed. Nothing may depend on its order.
type ByXid<T> = std::collections::HashMap<xashard_client::Xid, T, foldhash::fast::RandomState>;
type ByOwner<T> = std::collections::HashMap<locks::Owner, T, foldhash::fast::FixedState>;
