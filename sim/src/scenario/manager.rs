//! An outside transaction manager. It uses the plain XA verbs, reuses its XIDs, and never forgets.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use xashard_client::wire::{
    Admin, Answer, End, Finish, Outcome, Prepare, Reply, Request, Switchover, Verb, Work,
};
use xashard_client::{Code, Error, Gtid, Transport, Xid};

use super::world::{Plan, World};
use crate::check::{Fate, Kind};
use crate::client::Client;
use crate::clock::{self, chance, eventually, pick, sleep};

pub async fn run(world: Rc<World>, pause_ms: u64) {
    let mut name = 0;
    while !world.healed.get() {
        // On one shard, each use of the XID meets what the last one left.
        let only = chance(0.6).then(|| world.shards[0].name);
        let mut usage = Use {
            world: &world,
            plan: world.any_transaction(Kind::External, only),
            xid: format!("order-{name}").parse().expect("it is an XID"),
            branches: BTreeMap::new(),
            started: BTreeSet::new(),
            asked_to_commit: false,
            may_have_stragglers: false,
        };
        let fate = usage.run().await;
        world.settled(&usage.plan, fate);
        if usage.may_have_stragglers {
            name += 1;
            recover(&world).await;
        }
        sleep(fastrand::u64(..pause_ms)).await;
    }
}

/// One transaction under an XID that others had before it.
struct Use<'a> {
    world: &'a World,
    plan: Plan,
    xid: Xid,
    /// The shards that may have a branch, each with the GTID of its prepare if that is known.
    branches: BTreeMap<&'static str, Option<Gtid>>,
    /// The shards that acknowledged the start. Their `last_outcome` must be of this use.
    started: BTreeSet<&'static str>,
    asked_to_commit: bool,
    /// A request that would hit the XID's next use may still be on its way.
    may_have_stragglers: bool,
}

impl Use<'_> {
    async fn run(&mut self) -> Fate {
        let mut is_sound = self.work().await.is_ok();
        let first = self.plan.steps[0].0;
        if is_sound && chance(0.15) && !self.world.is_calm {
            let switchover = Request::Admin(Admin::Switchover(Switchover::default()));
            Client::ADMIN.call(first, switchover).await.ok();
        }
        if is_sound && self.branches.len() == 1 && chance(0.6) {
            return self.commit_in_one_phase(first).await;
        }
        is_sound = is_sound && self.prepare().await.is_ok();
        if chance(0.1) {
            sleep(fastrand::u64(..1_500)).await;
        }
        let outcome =
            if is_sound && chance(0.8) { Outcome::Committed } else { Outcome::RolledBack };
        self.asked_to_commit = outcome == Outcome::Committed;
        for (shard, gtid) in self.branches.clone() {
            match gtid {
                Some(gtid) if chance(0.1) => self.force(shard, gtid, outcome).await,
                Some(gtid) => self.finish(shard, gtid, outcome).await,
                // A manager may also roll back a branch that has answered XA_RDONLY.
                None if outcome == Outcome::RolledBack => self.abandon(shard).await,
                None => {}
            }
        }
        match outcome {
            Outcome::Committed => Fate::Acknowledged(clock::now_us()),
            Outcome::RolledBack => Fate::Refused,
        }
    }

    async fn work(&mut self) -> Result<(), Error> {
        for (place, (shard, op)) in self.plan.steps.clone().into_iter().enumerate() {
            let lock_wait_ms = Some(self.world.any_lock_wait_ms());
            let work = Work { ops: vec![op], lock_wait_ms, ..Work::default() };
            let verb = match self.branches.insert(shard, None) {
                None => Verb::Start(Work { timeout_ms: Some(1_500), ..work }),
                Some(_) => Verb::Ops(work),
            };
            let results = self.send(shard, verb).await?.results.expect("ops have results");
            self.started.insert(shard);
            self.world.saw(&self.plan, place, &results[0]);
        }
        for shard in self.started.clone() {
            self.send(shard, Verb::End(End::default())).await?;
        }
        Ok(())
    }

    async fn prepare(&mut self) -> Result<(), Error> {
        for shard in self.started.clone() {
            let gtid = self.send(shard, Verb::Prepare(Prepare::default())).await?.gtid;
            self.branches.insert(shard, gtid);
        }
        Ok(())
    }

    async fn commit_in_one_phase(&mut self, shard: &'static str) -> Fate {
        self.asked_to_commit = true;
        let commit = Verb::Commit(Finish { one_phase: true, ..Finish::default() });
        let result = self.insist(shard, commit.clone()).await;
        let fate = match result.map_err(|error| (error.code, error.last_outcome)) {
            Ok(_) | Err((_, Some(Outcome::Committed))) => Fate::Acknowledged(clock::now_us()),
            Err((Code::NoBranch, None)) if self.may_have_stragglers => Fate::Unknown,
            Err(_) => Fate::Refused,
        };
        if chance(0.3) {
            self.send(shard, commit).await.ok();
        }
        fate
    }

    /// Sometimes it asks twice, as a manager does that has restarted.
    async fn finish(&mut self, shard: &'static str, gtid: Gtid, outcome: Outcome) {
        for _ in 0..pick(&[1, 1, 2]) {
            let gtid = chance(0.6).then(|| gtid.clone());
            let must_know = gtid.is_some() || outcome == Outcome::Committed;
            let verb = ending(outcome, Finish { gtid, ..Finish::default() });
            if let Err(error) = self.insist(shard, verb.clone()).await {
                let has_ended = error.last_outcome.map_or(!must_know, |last| last == outcome);
                assert!(error.code == Code::NoBranch && has_ended, "{verb:?} on {shard}: {error}");
            }
        }
    }

    /// An admin forces the outcome that the manager was about to send, so nothing is split.
    async fn force(&mut self, shard: &'static str, gtid: Gtid, outcome: Outcome) {
        let finish = Finish { gtid: Some(gtid), ..Finish::default() };
        let forced = ending(outcome, Finish { heuristic: true, ..finish.clone() });
        self.insist(shard, forced).await.ok();
        let heard = self.insist(shard, ending(outcome, finish)).await.map_err(|error| error.code);
        let is_heuristic = matches!(heard, Err(Code::HeuristicCommit | Code::HeuristicRollback));
        assert!(is_heuristic, "a forced branch on {shard} answers {heard:?}");
        self.insist(shard, Verb::Forget).await.ok();
    }

    /// Rolls back a branch that is not known to be prepared.
    async fn abandon(&mut self, shard: &'static str) {
        if let Err(error) = self.insist(shard, Verb::Rollback(Finish::default())).await {
            assert!(error.code == Code::NoBranch, "a rollback on {shard}: {error}");
        }
    }

    /// Repeats `verb` until its answer is final.
    async fn insist(&mut self, shard: &'static str, verb: Verb) -> Result<Answer, Error> {
        eventually("the end of an external branch", async || {
            let result = self.send(shard, verb.clone()).await;
            (!result.as_ref().is_err_and(|error| error.code == Code::Unavailable)).then_some(result)
        })
        .await
    }

    async fn send(&mut self, shard: &'static str, verb: Verb) -> Result<Answer, Error> {
        let (client, names_its_use) = match &verb {
            Verb::Commit(finish) | Verb::Rollback(finish) => {
                let client = if finish.heuristic { Client::ADMIN } else { Client::APPLICATION };
                (client, finish.gtid.is_some())
            }
            _ => (Client::APPLICATION, false),
        };
        let reply = client.call(shard, Request::Xa(self.xid.clone(), verb)).await;
        if let Err(error) = &reply {
            self.may_have_stragglers |= error.is_outcome_unknown() && !names_its_use;
            if let Some(outcome) = error.last_outcome.filter(|_| self.started.contains(shard)) {
                assert!(
                    self.asked_to_commit || outcome == Outcome::RolledBack,
                    "#{} is called committed, though nobody asked for that: {error}",
                    self.plan.number
                );
                self.world.heard_last_outcome(&self.plan, shard, outcome);
            }
        }
        reply?.try_into()
    }
}

pub fn ending(outcome: Outcome, finish: Finish) -> Verb {
    match outcome {
        Outcome::Committed => Verb::Commit(finish),
        Outcome::RolledBack => Verb::Rollback(finish),
    }
}

/// Rolls back what late requests have prepared. The manager must have no transaction under way.
pub async fn recover(world: &World) {
    for shard in &world.shards {
        let listed = Client::APPLICATION.call(shard.name, Request::Recover).await;
        let Ok(Reply::BranchList(list)) = listed else { continue };
        for branch in list.branches.into_iter().filter(|branch| branch.home.is_none()) {
            let rollback = Verb::Rollback(Finish { gtid: branch.gtid, ..Finish::default() });
            Client::APPLICATION.call(shard.name, Request::Xa(branch.xid, rollback)).await.ok();
        }
    }
}
