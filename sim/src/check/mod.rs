//! What must hold, whatever the faults.

mod history;
mod log;
mod model;
mod order;

pub use history::{Entry, Fate, History, Item, Kind, writer_of};
pub use log::Log;
pub use model::Versions;
