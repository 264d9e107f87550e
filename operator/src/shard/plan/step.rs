//! What a plan consists of.

use crate::crd::Why;
use crate::shard::view::{PodState, Replica};

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub action: Option<Action>,
    /// For the Ready condition. It holds nothing that changes by the second.
    pub why: Why,
    pub is_ready: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Initialise {
        level: u32,
    },
    Restore {
        claim: String,
        path: String,
    },
    RestoreArchive {
        time: String,
    },
    Recover {
        survivor: String,
    },
    /// Asks for a recovery, as a person would.
    AdoptCopy,
    /// Removes the annotation of a request that needs no step, or cannot have one.
    Dismiss {
        annotation: &'static str,
    },
    SendDirectory,
    /// Has the primary take one step toward the wanted members.
    SendMembers,
    Switchover {
        to: String,
    },
    Restart {
        pod: String,
    },
    /// Deletes a replica's volume, and its pod if it has one.
    Wipe {
        pod: String,
    },
    /// The same, without waiting for a node that will never confirm it.
    Abandon {
        pod: String,
    },
    /// Removes the pods that are neither wanted nor members.
    Shrink,
    Raise {
        level: u32,
    },
}

impl Plan {
    pub fn act(action: Action, reason: &'static str, message: impl Into<String>) -> Self {
        Self { action: Some(action), ..Self::wait(reason, message) }
    }

    pub fn wait(reason: &'static str, message: impl Into<String>) -> Self {
        Self { action: None, why: Why::new(reason, message), is_ready: false }
    }
}

/// Says why a replica is not healthy.
pub fn waiting_for(replica: &Replica) -> String {
    let why = match &replica.answer {
        _ if replica.pod == PodState::Leaving => "its pod is being deleted",
        Err(why) => why,
        Ok(status) if status.uid.is_none() => "it has no data yet",
        Ok(status) if !status.ready => "it is catching up, or cannot reach the primary",
        Ok(_) if replica.pod != PodState::Ready => "its pod is not ready",
        Ok(_) => "the primary cannot reach it",
    };
    format!("waiting for {}: {why}", replica.name)
}
