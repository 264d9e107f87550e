//! XaResolutions: when one is due, the controller that gives it a Job, and what that Job does.

mod controller;
mod job;
mod report;
mod schedule;

pub use controller::reconcile;
pub use job::{Arguments, resolve};
pub use schedule::{STANDING_MS, Situation, due_run};
