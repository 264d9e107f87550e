//! The coordinator, the resolver and the collector. East takes part, and west is the home.

use std::time::Duration;

use futures::future::join;
use xashard::txn::Authority;
use xashard_client::collector::collect;
use xashard_client::resolver::{Resolved, Sweep, find_outcome, sweep};
use xashard_client::wire::{Admin, Decided, Recover, Reply, Request, Transact, Verb};
use xashard_client::{Code, Coordinator, Error, Secret, Transport};
use xashard_sim::clock::{self, sleep, until};
use xashard_sim::{Client, Fault, Shard, network, simulate};

use crate::steps::*;

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Prepare,
    Decide,
    Ask,
    Commit,
    Other,
}

enum Mishap {
    None,
    Delayed(u64),
    /// The client gives up at once, and the request arrives so much later.
    Late(u64),
    /// It is answered, and a copy arrives so much later.
    Copied(u64),
    AnswerLost,
    Unreachable,
}

/// A network that does something to chosen steps of the protocol.
#[derive(Clone, Copy)]
struct Unlucky(fn(Step) -> Mishap);

impl Transport for Unlucky {
    async fn call(&self, shard: &str, request: Request) -> Result<Reply, Error> {
        let step = match &request {
            Request::Xa(_, Verb::Start(work)) if work.home.is_some() => Step::Prepare,
            Request::Xa(_, Verb::Start(work)) if work.decision.is_some() => Step::Decide,
            Request::Xa(_, Verb::Commit(_)) => Step::Commit,
            Request::Resolve(..) => Step::Ask,
            _ => Step::Other,
        };
        let (shard, lost) = (shard.to_owned(), Err(Error::outcome_unknown("lost")));
        let send = move |delay_ms: u64| {
            let (shard, request) = (shard.clone(), request.clone());
            clock::start(async move {
                sleep(delay_ms).await;
                Client::APPLICATION.call(&shard, request).await
            })
        };
        match self.0(step) {
            Mishap::None => send(0).await,
            Mishap::Delayed(ms) => send(ms).await,
            Mishap::Late(ms) => {
                drop(send(ms));
                lost
            }
            Mishap::Copied(ms) => {
                drop(send(ms));
                send(0).await
            }
            Mishap::AnswerLost => send(0).await.and(lost),
            Mishap::Unreachable => Err(Error::unavailable("unreachable")),
        }
    }

    async fn sleep(&self, duration: Duration) {
        Client::APPLICATION.sleep(duration).await;
    }

    fn now_ms(&self) -> u64 {
        Client::APPLICATION.now_ms()
    }

    fn new_secret(&self) -> Secret {
        Client::APPLICATION.new_secret()
    }
}

/// Increments `k` on both shards.
async fn transfer(network: Unlucky) -> Answered {
    let ops = vec![increment("k").on("east"), increment("k").on("west")];
    let transact = Transact { ops, lock_wait_ms: Some(100) };
    let (result, second_phase) = Coordinator::new(network).transact("east", transact).await;
    second_phase.run().await;
    result
}

/// Commits at the home, and leaves east's branch prepared.
async fn transfer_halfway() {
    let network =
        Unlucky(|step| if step == Step::Commit { Mishap::Unreachable } else { Mishap::None });
    transfer(network).await.unwrap();
}

async fn resolve_east() -> Vec<Resolved> {
    let resolutions = sweep(&Client::ADMIN, "east", Sweep::default()).await.unwrap();
    resolutions.iter().map(|resolution| resolution.outcome).collect()
}

/// With no retention at all.
async fn collect_at_west() -> usize {
    collect(&Client::ADMIN, "west", 0).await.unwrap()
}

async fn east_and_west() -> (Shard, Shard) {
    join(shard("east", 3), shard("west", 3)).await
}

async fn values(east: &Shard, west: &Shard) -> (Option<i64>, Option<i64>) {
    join(read(east, "k"), read(west, "k")).await
}

#[test]
fn one_decision_wins_when_a_resolver_overtakes_a_paused_coordinator() {
    let commits = |resolve_at_ms: u64| {
        simulate(resolve_at_ms, async move {
            let (east, west) = east_and_west().await;
            let paused = Unlucky(|step| Mishap::Delayed(if step == Step::Decide { 30 } else { 0 }));
            let (answer, resolved) = join(transfer(paused), async {
                sleep(resolve_at_ms).await;
                resolve_east().await
            })
            .await;
            let (value, due) = match code(&answer) {
                Code::Ok => (Some(1), Resolved::Committed),
                Code::RolledBack => (None, Resolved::RolledBack),
                other => panic!("{other}"),
            };
            assert!(resolved.iter().all(|outcome| *outcome == due));
            assert_eq!(values(&east, &west).await, (value, value));
            answer.is_ok()
        })
    };
    let outcomes: Vec<bool> = (20..45).map(commits).collect();
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
}

#[test]
fn a_transaction_across_shards_waits_for_a_lock_as_long_as_it_asked() {
    for held in ["east", "west"] {
        simulate(0, async move {
            let (east, west) = east_and_west().await;
            let holder = if held == "east" { &east } else { &west };
            call(holder, prepare("holder", &[put("k", 0)])).await.unwrap();
            let ops = vec![increment("k").on("east"), increment("k").on("west")];
            let transact = Transact { ops, lock_wait_ms: Some(120_000) };
            let coordinator = Coordinator::new(Client::APPLICATION);
            let ((answer, second_phase), _) = join(coordinator.transact("east", transact), async {
                sleep(100_000).await;
                call(holder, rollback("holder")).await.unwrap()
            })
            .await;
            answer.unwrap();
            second_phase.run().await;
            assert_eq!(values(&east, &west).await, (Some(1), Some(1)));
        });
    }
}

#[test]
fn a_transaction_that_may_wait_for_an_hour_is_not_barred_as_too_old_meanwhile() {
    simulate(0, async {
        let (east, west) = east_and_west().await;
        call(&east, prepare("holder", &[put("slow", 0)])).await.unwrap();
        let ops = vec![increment("slow").on("east"), increment("slow").on("west")];
        let transact = Transact { ops, lock_wait_ms: Some(3_600_000) };
        let coordinator = Coordinator::new(Client::APPLICATION);
        let ((answer, _), _) = join(coordinator.transact("east", transact), async {
            sleep(100).await;
            transfer(Unlucky(|_| Mishap::None)).await.unwrap();
            sleep(100).await;
            assert_eq!(collect_at_west().await, 1);
            call(&east, rollback("holder")).await.unwrap()
        })
        .await;
        answer.unwrap();
        assert_eq!(read(&west, "slow").await, Some(1));
    });
}

#[test]
fn a_reader_spares_a_transaction_of_many_steps_that_are_each_quick() {
    simulate(0, async {
        let mut shards = Vec::new();
        for name in ["a", "b", "c", "d", "e", "f", "g"] {
            shards.push(shard(name, 1).await);
        }
        let slow = Unlucky(|step| Mishap::Delayed(if step == Step::Other { 0 } else { 280 }));
        let ops = shards.iter().map(|shard| increment("k").on(shard.name)).collect();
        let coordinator = Coordinator::new(slow);
        let transaction = async {
            let transact = Transact { ops, lock_wait_ms: None };
            let (answer, second_phase) = coordinator.transact("a", transact).await;
            second_phase.run().await;
            answer
        };
        let (answer, _) = join(transaction, async {
            sleep(500).await;
            Client::ADMIN.call("a", autocommit(&[get("k")])).await.ok()
        })
        .await;
        answer.unwrap();
    });
}

#[test]
fn a_decision_is_kept_for_as_long_as_a_participant_may_need_it() {
    simulate(0, async {
        let (east, west) = east_and_west().await;
        transfer_halfway().await;
        east.members().iter().for_each(|node| node.crash(Fault::PowerLoss));
        sleep(1_000).await;
        assert_eq!(collect_at_west().await, 0);
        east.settle().await;
        assert_eq!(collect_at_west().await, 0);

        assert_eq!(resolve_east().await, [Resolved::Committed]);
        assert_eq!(values(&east, &west).await, (Some(1), Some(1)));
        assert_eq!(collect_at_west().await, 1);
    });
}

#[test]
fn a_decision_whose_answer_is_lost_is_never_rolled_back() {
    simulate(0, async {
        let (east, west) = east_and_west().await;
        let deaf = Unlucky(|step| match step {
            Step::Decide => Mishap::AnswerLost,
            Step::Ask => Mishap::Unreachable,
            _ => Mishap::None,
        });
        let error = transfer(deaf).await.unwrap_err();
        assert!(error.is_outcome_unknown());

        assert_eq!(resolve_east().await, [Resolved::Committed]);
        assert_eq!(values(&east, &west).await, (Some(1), Some(1)));
        let (gtrid, home) = (error.gtrid.as_ref().unwrap(), error.home.as_ref().unwrap());
        let asked = Coordinator::new(Client::APPLICATION).outcome(gtrid, home).await;
        assert_eq!(asked.unwrap(), Decided::Committed);
    });
}

#[test]
fn a_prepare_that_arrives_after_its_rollback_is_cleared_unasked() {
    simulate(0, async {
        let (east, west) = east_and_west().await;
        let slow =
            Unlucky(|step| if step == Step::Prepare { Mishap::Late(200) } else { Mishap::None });
        assert!(transfer(slow).await.unwrap_err().safe_to_retry);
        sleep(300).await;
        assert_eq!(listed(&east).await.len(), 1);

        // The read waits, and so the primary resolves the branch.
        assert_eq!(values(&east, &west).await, (None, None));
        assert!(listed(&east).await.is_empty());
    });
}

#[test]
fn a_copy_of_a_prepare_is_not_covered_by_the_decision() {
    simulate(0, async {
        let (east, west) = east_and_west().await;
        let echo =
            Unlucky(|step| if step == Step::Prepare { Mishap::Copied(200) } else { Mishap::None });
        transfer(echo).await.unwrap();
        sleep(300).await;
        assert_eq!(resolve_east().await, [Resolved::RolledBack]);
        assert_eq!(values(&east, &west).await, (Some(1), Some(1)));
    });
}

#[test]
fn a_copy_of_a_refused_decision_cannot_commit() {
    simulate(0, async {
        let (east, west) = east_and_west().await;
        call(&west, prepare("in-the-way", &[put("k", 7)])).await.unwrap();
        let echo =
            Unlucky(|step| if step == Step::Decide { Mishap::Copied(500) } else { Mishap::None });
        assert_eq!(code(&transfer(echo).await), Code::Timeout);
        call(&west, rollback("in-the-way")).await.unwrap();
        sleep(600).await;
        assert_eq!(values(&east, &west).await, (None, None));
    });
}

#[test]
fn a_home_recovered_by_force_does_not_call_a_lost_decision_an_abort() {
    simulate(0, async {
        let (east, west) = east_and_west().await;
        let survivor = west.replica().await;
        network::isolate(&survivor);
        transfer_halfway().await;
        west.members().iter().filter(|node| **node != survivor).for_each(|node| node.wipe());
        network::reconnect(&survivor);
        until("the primary to be missed", || survivor.status().unwrap().primary.is_none()).await;

        let uid = survivor.status().unwrap().uid.unwrap();
        let recover = Admin::Recover(Recover { uid, accept_data_loss: true, replicas: 3 });
        survivor.ask(Request::Admin(recover), Authority::Admin).await.unwrap().unwrap();
        west.settle().await;
        assert_eq!(read(&west, "k").await, None);
        assert_eq!(resolve_east().await, [Resolved::InDoubt]);
        assert_eq!(listed(&east).await.len(), 1);
    });
}

#[test]
fn a_restored_home_speaks_only_for_the_decisions_in_its_backup() {
    simulate(0, async {
        let (_east, west) = east_and_west().await;
        let before = west.back_up().await;
        transfer_halfway().await;
        let after = west.back_up().await;

        west.restore(&before).await;
        assert_eq!(resolve_east().await, [Resolved::InDoubt]);
        west.restore(&after).await;
        assert_eq!(resolve_east().await, [Resolved::Committed]);
    });
}

#[test]
fn a_restored_participant_does_not_take_a_dropped_decision_for_an_abort() {
    simulate(0, async {
        let (east, _west) = east_and_west().await;
        transfer_halfway().await;
        let backup = east.back_up().await;
        assert_eq!(resolve_east().await, [Resolved::Committed]);
        assert_eq!(collect_at_west().await, 1);

        east.restore(&backup).await;
        assert_eq!(resolve_east().await, [Resolved::InDoubt]);
    });
}

#[test]
fn a_transaction_that_commits_during_the_search_for_its_home_is_not_called_expired() {
    simulate(0, async {
        let _shards = east_and_west().await;
        let coordinator = Coordinator::new(Client::APPLICATION);
        let mut transaction = coordinator.begin();
        let gtrid = transaction.gtrid().clone();
        transaction.run("west", vec![put("k", 1)]).await.unwrap();

        let looks_late =
            Unlucky(|step| if step == Step::Other { Mishap::Delayed(300) } else { Mishap::None });
        let search = find_outcome(&looks_late, &["east", "west"], &gtrid, true);
        let commit = async {
            sleep(100).await;
            transaction.decide().await.0.unwrap();
        };
        assert_eq!(join(search, commit).await.0.unwrap().outcome, Decided::Committed);
    });
}
