//! Picks a shard's next step. It is a pure function of the view, so an operator that is killed at
//! any point carries on from what it then observes.

mod formation;
mod levels;
mod rollout;
mod step;
mod upkeep;

#[cfg(test)]
mod tests;

pub use levels::{image_too_old, upgradable};
pub use step::{Action, Plan};

use super::view::View;
use crate::crd::Why;

pub fn plan(view: &View) -> Plan {
    let plan = rollout::restart_the_sick(view).unwrap_or_else(|| match view.primary() {
        Some(primary) => upkeep::plan(view, primary),
        None => formation::plan(view),
    });
    // Only the steps that give no pod that image go on.
    let plan = match (image_too_old(view), plan.action) {
        (Some(why), None | Some(Action::Restart { .. } | Action::Shrink)) => {
            Plan { action: None, why, is_ready: false }
        }
        (Some(why), action @ Some(Action::SendMembers)) => Plan { action, why, is_ready: false },
        (_, action) => Plan { action, ..plan },
    };
    if view.shard.spec.paused {
        let message = format!("spec.paused is set; {}", plan.why.message);
        return Plan { action: None, why: Why::new("Paused", message), ..plan };
    }
    plan
}
