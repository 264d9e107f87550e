//! People who ask about, or try to end, transactions that are not their own.

use std::rc::Rc;

use xashard_client::Transport;
use xashard_client::resolver::find_outcome;
use xashard_client::wire::{Finish, Outcome, Reply, Request, Resolve};

use super::manager::ending;
use super::world::World;
use crate::check::claims;
use crate::client::Client;
use crate::clock::{self, chance, pick, sleep};

/// Asks how a transaction has ended, without knowing its home. The latest are still under way.
pub async fn ask_for_outcomes(world: Rc<World>) {
    let shards = Vec::from_iter(world.shards.iter().map(|shard| shard.name));
    while !world.healed.get() {
        sleep(fastrand::u64(..300)).await;
        let age = fastrand::usize(..pick(&[2, 8, 40]));
        let Some(gtrid) = world.gtrids.borrow().iter().rev().nth(age).cloned() else { continue };
        let (dry_run, asked_us) = (chance(0.5), clock::now_us());
        if chance(0.5) {
            let resolve = Request::Resolve(gtrid, Resolve { uid: None, dry_run });
            Client::APPLICATION.call(world.any_shard().name, resolve).await.ok();
        } else if let Ok(verdict) = find_outcome(&Client::ADMIN, &shards, &gtrid, dry_run).await {
            claims::found(gtrid, verdict, asked_us);
        }
    }
}

/// Commits or rolls back branches that have a home, whatever that home has decided.
pub async fn meddle(world: Rc<World>) {
    while !world.healed.get() {
        sleep(fastrand::u64(..400)).await;
        let (shard, client) = (world.any_shard().name, pick(&[Client::ADMIN, Client::APPLICATION]));
        let Ok(Reply::BranchList(list)) = client.call(shard, Request::Recover).await else {
            continue;
        };
        for branch in list.branches.into_iter().filter(|branch| branch.home.is_some()) {
            let finish = Finish { gtid: branch.gtid.filter(|_| chance(0.5)), ..Finish::default() };
            let verb = ending(pick(&[Outcome::Committed, Outcome::RolledBack]), finish);
            client.call(shard, Request::Xa(branch.xid, verb)).await.ok();
        }
    }
}
