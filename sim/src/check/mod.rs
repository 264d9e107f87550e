//! What must hold, whatever the faults.

pub mod claims;
mod feed;
mod history;
mod log;
mod model;
mod order;
mod truth;

pub use feed::Followed;
pub use history::{Entry, Fate, History, Item, Kind, writer_of};
pub use log::Log;
pub use model::Versions;
pub use truth::{Applied, Truth};
