//! Prepared branches through restarts, failovers, purges and clones.

use futures::future::join;
use xashard::store::binlog::segment;
use xashard_client::Code;
use xashard_client::wire::{Admin, End, Outcome, Prepare, Request, Switchover, Verb};
use xashard_sim::clock::{self, sleep, until};
use xashard_sim::{Fault, network, simulate};

use crate::crash_points::{Victim, at_every_crash_point};
use crate::steps::*;

#[test]
fn a_prepared_branch_outwaits_every_timeout_and_a_clean_stop() {
    simulate(0, async {
        let east = shard("east", 3).await;
        call(&east, prepare("x", &[put("k", 1)])).await.unwrap();
        call(&east, start("unprepared", &[put("j", 1)], None)).await.unwrap();
        sleep(130_000).await;
        assert_eq!(code(&call(&east, rollback("unprepared")).await), Code::NoBranch);
        checkpoint(&east).await;
        east.members().iter().for_each(|node| node.crash(Fault::Kill));
        east.settle().await;

        assert_eq!(listed(&east).await, ["x"]);
        call(&east, commit("x")).await.unwrap();
        assert_eq!(read(&east, "k").await, Some(1));
    });
}

#[test]
fn a_commit_is_applied_once_though_two_primaries_die() {
    at_every_crash_point(&[Victim::Primary, Victim::PrimaryThenAll], async |east, crash| {
        call(east, prepare("x", &[increment("k")])).await.unwrap();
        east.primary().await.crash(Fault::Kill);
        crash.arm_at(&east.primary().await);
        call(east, commit("x")).await.ok();
        crash.recover(east).await;

        if let Err(error) = call(east, commit("x")).await {
            assert_eq!(
                (error.code, error.last_outcome),
                (Code::NoBranch, Some(Outcome::Committed))
            );
        }
        assert_eq!(read(east, "k").await, Some(1));
        assert_eq!(logged(east, "x"), ["prepare", "commit"]);
    });
}

#[test]
fn a_replica_that_is_cut_off_commits_nothing_alone() {
    for is_primary in [false, true] {
        simulate(0, async move {
            let east = shard("east", 3).await;
            call(&east, prepare("x", &[put("k", 1)])).await.unwrap();
            let lonely = if is_primary { east.primary().await } else { east.replica().await };
            network::isolate(&lonely);
            assert_eq!(code(&call_at(&lonely, commit("x")).await), Code::Unavailable);
            assert_eq!(read_at(&lonely, "k").await, None);

            call(&east, rollback("x")).await.unwrap();
            network::reconnect(&lonely);
            east.settle().await;
            assert_eq!(read_at(&lonely, "k").await, None);
        });
    }
}

#[test]
fn a_stalled_commit_does_not_succeed_on_a_deposed_primary() {
    simulate(0, async {
        let east = shard("east", 3).await;
        call(&east, prepare("x", &[increment("k")])).await.unwrap();
        let old = east.primary().await;
        old.pause(2_500);
        let stalled = call_at(&old, commit("x")).await;
        assert_eq!(code(&stalled), Code::Unavailable);
        assert!(east.primary().await != old);

        call(&east, commit("x")).await.unwrap();
        east.settle().await;
        assert_eq!(read_at(&old, "k").await, Some(1));
        assert_eq!(logged(&east, "x"), ["prepare", "commit"]);
    });
}

#[test]
fn a_switchover_fails_no_commit_that_it_races_with() {
    for seed in 0..10 {
        simulate(seed, async {
            let east = shard("east", 3).await;
            call(&east, prepare("x", &[increment("k")])).await.unwrap();
            let switchover = Request::Admin(Admin::Switchover(Switchover::default()));
            let (moved, committed) = join(call(&east, switchover), call(&east, commit("x"))).await;
            assert_eq!((code(&moved), code(&committed)), (Code::Ok, Code::Ok));
            assert_eq!(read(&east, "k").await, Some(1));
        });
    }
}

#[test]
fn after_a_crash_a_prepared_insert_is_invisible_and_all_its_locks_hold() {
    simulate(0, async {
        let east = shard("east", 3).await;
        call(&east, prepare("x", &[put("new", 1), get("read")])).await.unwrap();
        blackout(&east).await;

        assert_eq!(read(&east, "new").await, None);
        for op in [get("new"), put("new", 2), delete("new"), put("read", 2)] {
            assert_eq!(code(&call(&east, autocommit(&[op])).await), Code::Timeout);
        }
        call(&east, autocommit(&[get("read")])).await.unwrap();
        call(&east, rollback("x")).await.unwrap();
        assert_eq!(read(&east, "new").await, None);
    });
}

#[test]
fn a_clone_cut_short_amid_prepares_and_commits_lists_each_open_branch_once() {
    at_every_crash_point(&[Victim::Replica], async |east, crash| {
        call(east, prepare("open-before", &[put("a", 1)])).await.unwrap();
        call(east, prepare("ends-meanwhile", &[put("l", 1)])).await.unwrap();
        let behind = east.replica().await;
        behind.crash(Fault::Kill);
        purge(east).await;
        let cloned_at = east.primary().await.status().unwrap().applied;

        behind.start();
        crash.arm_at(&behind);
        call(east, commit("ends-meanwhile")).await.unwrap();
        checkpoint(east).await;
        call(east, prepare("open-after", &[put("c", 1)])).await.unwrap();
        until("the clone", || behind.status().is_none_or(|it| it.applied >= cloned_at)).await;
        crash.recover(east).await;

        assert_eq!(listed(east).await, ["open-before", "open-after"]);
        assert_eq!(behind.verify().prepared, 2);
        assert_eq!(read_at(&behind, "l").await, Some(1));
    });
}

#[test]
fn a_branch_left_prepared_does_not_make_the_log_grow() {
    simulate(0, async {
        let east = shard("east", 3).await;
        call(&east, prepare("x", &[put("k", 1)])).await.unwrap();
        for _ in 0..200 {
            write_filler(&east).await.unwrap();
            for node in east.members() {
                assert!(segment::numbers(&node.disk()).unwrap().len() <= 8);
            }
        }
        assert!(segment::numbers(&east.primary().await.disk()).unwrap()[0] > 50);
        blackout(&east).await;
        call(&east, commit("x")).await.unwrap();
    });
}

#[test]
fn after_a_rollback_that_raced_with_its_prepare_the_branch_is_never_listed() {
    let prepare_won = |seed| {
        simulate(seed, async {
            let east = shard("east", 3).await;
            call(&east, start("x", &[put("k", 1)], None)).await.unwrap();
            call(&east, xa("x", Verb::End(End::default()))).await.unwrap();
            let prepare = call(&east, xa("x", Verb::Prepare(Prepare::default())));
            let (prepared, rolled_back) = join(prepare, call(&east, rollback("x"))).await;
            rolled_back.unwrap();
            blackout(&east).await;
            assert!(listed(&east).await.is_empty() && !is_locked(&east, "k").await);
            prepared.is_ok()
        })
    };
    let winners: Vec<bool> = (0..12).map(prepare_won).collect();
    assert!(winners.contains(&true) && winners.contains(&false));
}

#[test]
fn a_commit_that_cannot_be_confirmed_never_claims_a_rollback() {
    for loses_majority in [true, false] {
        simulate(0, async move {
            let east = shard("east", 3).await;
            call(&east, prepare("x", &[increment("k")])).await.unwrap();
            let primary = east.primary().await;
            let mut dying = east.members().to_vec();
            dying.retain(|node| (*node == primary) != loses_majority);
            // The primary dies with the commit on its way; or the others do, before they get it.
            let delay_ms = if loses_majority { 0 } else { 1 };
            clock::spawn(async move {
                sleep(delay_ms).await;
                dying.iter().for_each(|node| node.crash(Fault::Kill));
            });
            assert!(call_at(&primary, commit("x")).await.unwrap_err().is_outcome_unknown());

            east.settle().await;
            assert!(matches!(code(&call(&east, commit("x")).await), Code::Ok | Code::NoBranch));
            assert_eq!(read(&east, "k").await, Some(1));
        });
    }
}

#[test]
fn on_the_second_engine_a_replica_shows_only_what_is_committed() {
    simulate(0, async {
        let east = shard("east", 3).await;
        let replica = east.replica().await;
        let shown = async || {
            east.settle().await;
            checkpoint(&east).await;
            (read_at(&replica, "l1").await, read_at(&replica, "l2").await)
        };
        call(&east, prepare("x", &[put("l1", 1)])).await.unwrap();
        call(&east, autocommit(&[put("l2", 2)])).await.unwrap();
        assert_eq!(shown().await, (None, Some(2)));
        call(&east, commit("x")).await.unwrap();
        assert_eq!(shown().await, (Some(1), Some(2)));
    });
}
