//! The two loops of a Shard. Both observe it into a [`view::View`] and make a pure plan of that.
//! `follow` publishes who is primary and never waits for a replica; `manage` changes things, and may.

mod act;
mod branches;
mod deletion;
mod follow;
mod labels;
mod loss;
mod manage;
mod observe;
mod origin;
mod plan;
mod provision;
mod refusals;
#[cfg(test)]
mod samples;
mod status;
mod view;
mod volumes;

pub use deletion::release;
pub use follow::{follow, stand_in};
pub use manage::manage;
