//! Older programs among newer ones, and raising a shard's level in the midst of faults.

use std::rc::Rc;

use xashard::format::Level;
use xashard::replica::Replica;

use super::world::World;
use crate::clock::{chance, pick, sleep, trace, until};
use crate::disk::Fault;
use crate::node::Node;
use crate::shard::Shard;

/// For a replica that is down. It may be rolled back, unless its folder is closed to older programs.
pub fn choose_program(node: &Node) {
    let wanted = if chance(0.3) { Level::ONE } else { Level::HIGHEST };
    node.supported_level.set(wanted.max(node.folder_level()));
}

/// Stops an older program, so that the next start can be of the newest.
pub fn retire_older_program(node: &Node) {
    if node.supported_level.get() < Level::HIGHEST {
        node.crash(Fault::Kill);
        node.supported_level.set(Level::HIGHEST);
    }
}

/// Restarts some members with another program.
pub async fn mix(shard: &Shard) {
    for node in shard.members() {
        node.crash(Fault::Kill);
        choose_program(node);
    }
    shard.settle().await;
}

/// Upgrades one member after another, and keeps asking for the raise. Restarts may undo its work.
pub async fn upgrade(world: Rc<World>, shard: Shard) {
    sleep(fastrand::u64(..3_000)).await;
    while !world.healed.get() {
        let is_older = |node: &&Node| node.is_up() && node.supported_level.get() < Level::HIGHEST;
        if let Some(node) = shard.members().iter().find(is_older) {
            retire_older_program(node);
            node.start();
        }
        let answer = |node: &Node| Some((node.look(Replica::id)?, node.supported_level.get()));
        let supported = shard.machines.iter().filter_map(answer).collect();
        if chance(0.3) {
            // Its answer is no longer true when the primary acts on it.
            let node = pick(shard.members());
            node.crash(Fault::Kill);
            node.supported_level.set(node.folder_level());
            node.start();
        }
        if let Some(primary) = shard.present_primary()
            && primary.raise(Level::HIGHEST, supported).await
        {
            trace!("{} is raised", shard.name);
            let level = || shard.present_primary()?.look(|it| it.state().ledger.level());
            until("the faults to end", || world.healed.get()).await;
            return until("an acknowledged raise to show", || level() == Some(Level::HIGHEST))
                .await;
        }
        sleep(fastrand::u64(..200)).await;
    }
}
