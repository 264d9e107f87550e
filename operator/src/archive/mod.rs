//! Archives. Each has one pod. That archives the Shards, or only reads while there are none and
//! while they are all being restored: the latest instant must then hold still, retention must delete
//! nothing, and half a set of Shards must not be archived.

mod controller;
mod report;
mod restore_point;
mod status;

pub use controller::reconcile;
pub use restore_point::restore_time;
