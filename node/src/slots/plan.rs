//! Which shard gives how many slots to which.

use std::collections::BTreeMap;

use serde::Serialize;
use xashard_client::slots::shares;
use xashard_client::{Code, Error};

use crate::format::slots::Layout;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Planned {
    pub from: String,
    pub to: String,
    pub slots: usize,
}

/// The fewest moves after which each shard has its share. `weights` has all shards.
pub fn plan(layout: &Layout, weights: &BTreeMap<String, u32>) -> Result<Vec<Planned>, Error> {
    if weights.values().all(|weight| *weight == 0) {
        return Err(Error::new(
            Code::Protocol,
            "no shard would be left to own the slots: add one before you drain the last",
        ));
    }
    let (mut givers, mut takers) = (Vec::new(), Vec::new());
    for (shard, share) in shares(weights).into_iter().filter(|_| !layout.tables.is_empty()) {
        match layout.slots_of(&shard).len() {
            count if count > share => givers.push((shard, count - share)),
            count if count < share => takers.push((shard, share - count)),
            _ => {}
        }
    }
    let mut moves = Vec::new();
    while let (Some((from, spare)), Some((to, lacking))) = (givers.last_mut(), takers.last_mut()) {
        let slots = *spare.min(lacking);
        (*spare, *lacking) = (*spare - slots, *lacking - slots);
        moves.push(Planned { from: from.clone(), to: to.clone(), slots });
        givers.pop_if(|(_, spare)| *spare == 0);
        takers.pop_if(|(_, lacking)| *lacking == 0);
    }
    Ok(moves)
}
