//! Picks a shard's next step. It is a pure function of the view, so an operator that is killed at
//! any point carries on from what it then observes.

mod formation;
mod restarts;
mod step;
mod upkeep;

#[cfg(test)]
mod tests;

pub use step::{Action, Plan};

use super::view::View;
use crate::crd::Why;

pub fn plan(view: &View) -> Plan {
    let plan = restarts::restart_the_sick(view).unwrap_or_else(|| match view.primary() {
        Some(primary) => upkeep::plan(view, primary),
        None => formation::plan(view),
    });
    if view.shard.spec.paused {
        let message = format!("spec.paused is set; {}", plan.why.message);
        return Plan { action: None, why: Why::new("Paused", message), ..plan };
    }
    plan
}
