//! An outside transaction manager. It uses the plain XA verbs, reuses its XIDs, and never forgets.

use std::collections::BTreeMap;
use std::rc::Rc;

use xashard_client::wire::{Answer, End, Finish, Outcome, Prepare, Reply, Request, Verb, Work};
use xashard_client::{Code, Error, Gtid, Transport, Xid};

use super::programs::any_lock_wait_ms;
use super::world::{Plan, World};
use crate::check::Kind;
use crate::client::Client;
use crate::clock::{chance, eventually, sleep};

/// The shards that may have a branch, each with the GTID of its prepare if that is known.
type Branches = BTreeMap<&'static str, Option<Gtid>>;

pub async fn run(world: Rc<World>, pause_ms: u64) {
    let mut name = 0;
    while !world.healed.get() {
        let xid: Xid = format!("order-{name}").parse().expect("it is an XID");
        let (plan, mut branches) = (world.any_transaction(Kind::External), Branches::new());
        let prepared = prepare(&world, &plan, &xid, &mut branches).await;
        if chance(0.2) {
            sleep(fastrand::u64(..1_500)).await;
        }
        let commits = prepared.is_ok() && chance(0.8);
        for (shard, gtid) in branches {
            finish(shard, &xid, gtid, commits).await;
        }
        let refusal = Error::new(Code::RolledBack, "by its manager");
        world.ended(&plan, &if commits { Ok(()) } else { Err(refusal) });
        if prepared.is_err() {
            // Some request for this XID may still be on its way.
            name += 1;
            recover(&world).await;
        }
        sleep(fastrand::u64(..pause_ms)).await;
    }
}

async fn send(shard: &str, xid: &Xid, verb: Verb) -> Result<Answer, Error> {
    Client::APPLICATION.call(shard, Request::Xa(xid.clone(), verb)).await?.try_into()
}

async fn prepare(
    world: &World,
    plan: &Plan,
    xid: &Xid,
    branches: &mut Branches,
) -> Result<(), Error> {
    for (place, (shard, op)) in plan.steps.iter().enumerate() {
        let lock_wait_ms = Some(any_lock_wait_ms());
        let work = Work { ops: vec![op.clone()], lock_wait_ms, ..Work::default() };
        let verb = match branches.insert(shard, None) {
            None => Verb::Start(Work { timeout_ms: Some(1_500), ..work }),
            Some(_) => Verb::Ops(work),
        };
        let results = send(shard, xid, verb).await?.results.expect("ops have results");
        world.saw(plan, place, &results[0]);
    }
    for shard in Vec::from_iter(branches.keys().copied()) {
        send(shard, xid, Verb::End(End::default())).await?;
        match send(shard, xid, Verb::Prepare(Prepare::default())).await?.gtid {
            Some(gtid) => branches.insert(shard, Some(gtid)),
            None => branches.remove(shard),
        };
    }
    Ok(())
}

async fn finish(shard: &str, xid: &Xid, gtid: Option<Gtid>, commits: bool) {
    let was_prepared = gtid.is_some();
    let body = Finish { gtid, ..Finish::default() };
    let (verb, outcome) = match commits {
        true => (Verb::Commit(body), Outcome::Committed),
        false => (Verb::Rollback(body), Outcome::RolledBack),
    };
    eventually("the end of an external branch", async || {
        match send(shard, xid, verb.clone()).await {
            Ok(_) => Some(()),
            Err(error) if error.code == Code::Unavailable => None,
            Err(error) => {
                let has_ended = !was_prepared || error.last_outcome == Some(outcome);
                assert!(error.code == Code::NoBranch && has_ended, "{verb:?} on {shard}: {error}");
                Some(())
            }
        }
    })
    .await;
}

/// Rolls back what late requests have prepared. The manager must have no transaction under way.
pub async fn recover(world: &World) {
    for shard in &world.shards {
        let listed = Client::APPLICATION.call(shard.name, Request::Recover).await;
        let Ok(Reply::BranchList(list)) = listed else { continue };
        for branch in list.branches.into_iter().filter(|branch| branch.home.is_none()) {
            let rollback = Verb::Rollback(Finish { gtid: branch.gtid, ..Finish::default() });
            send(shard.name, &branch.xid, rollback).await.ok();
        }
    }
}
