//! Who waits for whom on this shard, for the search for deadlocks across shards.

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use xashard_client::Xid;

use super::branches::{Branches, Open};
use super::locks::Owner;

/// Most waits end sooner, and are not worth a search.
const LONG_WAIT_MS: u64 = 200;
/// All waits share so many steps for finding their holders. A deadlock that they do not show ends
/// at a wait limit.
const STEPS: usize = 100_000;

/// It is empty unless a branch with an XID has waited long.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Waits {
    /// The numbers of branches and turns hold for this term alone.
    pub term: u64,
    /// In turn.
    pub waits: Vec<Wait>,
    /// Of the branches that `waits` names by number, if they have one.
    pub xids: Vec<(u64, Xid)>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Wait {
    pub branch: u64,
    /// Tells this wait from the branch's others.
    pub turn: u64,
    /// The branches that hold a lock which it needs, in rising order.
    pub holders: Vec<u64>,
    /// A branch that only asked earlier, and that it lets go first.
    pub behind: Option<u64>,
}

/// What ends a cycle of waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Remedy {
    pub term: u64,
    pub branch: Owner,
    pub turn: u64,
    /// Otherwise it is enough that the branch jumps the queue.
    pub rolls_back: bool,
}

pub fn long_waits(branches: &Branches, term: u64, now_ms: u64) -> Waits {
    let mut waiters = Vec::from_iter(branches.locks.waiters());
    let is_long = |open: &Open| {
        let since_ms = open.request.as_ref().map_or(now_ms, |request| request.since_ms);
        open.xid.is_some() && since_ms + LONG_WAIT_MS <= now_ms
    };
    if !waiters.iter().filter_map(|owner| branches.get(*owner)).any(is_long) {
        waiters.clear();
    }
    let steps_each = STEPS / waiters.len().max(1);
    let describe = |branch: &Owner| {
        let (turn, holders, behind) = branches.locks.obstacles(*branch, steps_each)?;
        Some(Wait { branch: *branch, turn, holders, behind })
    };
    let mut waits = Vec::from_iter(waiters.iter().filter_map(describe));
    waits.sort_unstable_by_key(|wait| wait.turn);

    let named = waits.iter().flat_map(|wait| wait.holders.iter().chain([&wait.branch]));
    let mut prepared: Option<HashMap<Owner, &Xid>> = None;
    let xid_of = |&owner: &Owner| {
        let xid = match branches.get(owner) {
            Some(open) => open.xid.as_ref(),
            None => {
                prepared.get_or_insert_with(|| branches.prepared().collect()).get(&owner).copied()
            }
        };
        Some((owner, xid?.clone()))
    };
    let xids = BTreeSet::from_iter(named).into_iter().filter_map(xid_of).collect();
    Waits { term, waits, xids }
}
