//! Picks a shard's next step. It is a pure function of the view, so an operator that is killed at
//! any point carries on from what it then observes.

mod formation;
mod healing;
mod levels;
mod rollout;
mod step;
mod upkeep;

#[cfg(test)]
mod tests;

pub use levels::{image_too_old, upgradable};
pub use step::{Action, Plan};

use super::view::View;
use crate::cluster::why_unreadable;
use crate::crd::Why;

pub fn plan(view: &View) -> Plan {
    if let Some(why) = why_unreadable(&view.shard) {
        return Plan::wait("InvalidSpec", why);
    }
    let plan = rollout::restart_the_sick(view).unwrap_or_else(|| match view.primary() {
        // The copy of a lone replica elects itself. The first release cannot make it a new shard.
        Some(primary) if !view.is_copy() || primary.replica.supported_level() == Some(1) => {
            upkeep::plan(view, primary)
        }
        _ => formation::plan(view),
    });
    // Only the steps that give no pod that image go on.
    let plan = match (image_too_old(view), plan.action) {
        (
            Some(why),
            None
            | Some(
                Action::Restart { .. }
                | Action::Shrink
                | Action::Wipe { .. }
                | Action::Abandon { .. },
            ),
        ) => Plan { action: None, why, is_ready: false },
        (Some(why), action @ Some(Action::SendMembers)) => Plan { action, why, is_ready: false },
        (_, action) => Plan { action, ..plan },
    };
    if view.shard.spec.paused {
        let message = format!("spec.paused is set; {}", plan.why.message);
        return Plan { action: None, why: Why::new("Paused", message), ..plan };
    }
    plan
}
