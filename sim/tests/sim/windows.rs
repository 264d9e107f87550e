//! The seven crash windows. `b` is a key of one engine and `l` of the other.

use xashard_client::Code;
use xashard_client::wire::{Action, End, Op, Prepare, Then, Verb};

use crate::crash_points::{ALL_VICTIMS, at_every_crash_point};
use crate::steps::*;

fn both() -> [Op; 2] {
    [increment("b"), increment("l")]
}

async fn read_both(shard: &xashard_sim::Shard) -> Option<i64> {
    let value = read(shard, "b").await;
    assert_eq!(read(shard, "l").await, value);
    value
}

#[test]
fn a_prepare_is_everywhere_or_nowhere_and_everywhere_if_acknowledged() {
    at_every_crash_point(ALL_VICTIMS, async |east, crash| {
        crash.arm(east).await;
        let answer = call(east, prepare("x", &both())).await;
        crash.recover(east).await;

        let is_prepared = listed(east).await == ["x"];
        assert!(is_prepared || code(&answer) == Code::Unavailable, "{answer:?}");
        assert_eq!(is_locked(east, "l").await, is_prepared);
        assert_eq!(read_both(east).await, None);
        assert_eq!(call(east, commit("x")).await.is_ok(), is_prepared);
        assert_eq!(read_both(east).await, is_prepared.then_some(1));
    });
}

#[test]
fn a_logged_commit_reaches_the_engines_once() {
    at_every_crash_point(ALL_VICTIMS, async |east, crash| {
        call(east, prepare("x", &both())).await.unwrap();
        crash.arm(east).await;
        let answer = call(east, commit("x")).await;
        if answer.is_ok() {
            checkpoint(east).await;
        }
        crash.recover(east).await;

        if listed(east).await == ["x"] {
            assert_eq!(code(&answer), Code::Unavailable);
            call(east, commit("x")).await.unwrap();
        }
        assert_eq!(read_both(east).await, Some(1));
        assert!(!is_locked(east, "b").await);
        assert_eq!(logged(east, "x"), ["prepare", "commit"]);
    });
}

#[test]
fn a_logged_rollback_frees_the_locks() {
    at_every_crash_point(ALL_VICTIMS, async |east, crash| {
        call(east, prepare("x", &both())).await.unwrap();
        checkpoint(east).await;
        crash.arm(east).await;
        let answer = call(east, rollback("x")).await;
        if answer.is_ok() {
            checkpoint(east).await;
        }
        crash.recover(east).await;

        if listed(east).await == ["x"] {
            assert_eq!(code(&answer), Code::Unavailable);
            call(east, rollback("x")).await.unwrap();
        }
        assert_eq!(read_both(east).await, None);
        assert!(!is_locked(east, "b").await);
        assert_eq!(logged(east, "x"), ["prepare", "rollback"]);
    });
}

#[test]
fn a_one_phase_commit_is_in_log_and_engines_or_in_neither() {
    at_every_crash_point(ALL_VICTIMS, async |east, crash| {
        crash.arm(east).await;
        let answer = call(east, start("x", &both(), Some(Then::Commit))).await;
        if answer.is_ok() {
            checkpoint(east).await;
        }
        crash.recover(east).await;

        let is_logged = logged(east, "x") == ["commit_one_phase"];
        assert!(is_logged || code(&answer) == Code::Unavailable, "{answer:?}");
        assert_eq!(read_both(east).await, is_logged.then_some(1));
    });
}

#[test]
fn a_branch_outlives_the_segment_of_its_prepare() {
    at_every_crash_point(ALL_VICTIMS, async |east, crash| {
        let prepared = call(east, prepare("x", &[increment("b"), get("read")])).await.unwrap();
        write_filler(east).await.unwrap();
        crash.arm(east).await;
        // The segment fills up, and a checkpoint purges it.
        write_filler(east).await.ok();
        checkpoint(east).await;
        crash.recover(east).await;

        purge(east).await;
        blackout(east).await;
        assert!(east.primary().await.verify().first_retained > prepared.gtid.unwrap().event);
        assert_eq!(listed(east).await, ["x"]);
        assert!(is_locked(east, "b").await && is_locked(east, "read").await);
        call(east, commit("x")).await.unwrap();
        assert_eq!(read(east, "b").await, Some(1));
    });
}

#[test]
fn a_refused_prepare_leaves_no_trace() {
    at_every_crash_point(ALL_VICTIMS, async |east, crash| {
        call(east, autocommit(&[put("taken", 1)])).await.unwrap();
        let insert = Op::new("btree", Action::Insert { key: "taken".into(), value: 2.into() });
        crash.arm(east).await;
        let answer = call(east, prepare("x", &[increment("l"), insert])).await;
        assert!(matches!(code(&answer), Code::Integrity | Code::Unavailable), "{answer:?}");
        call(east, autocommit(&[put("other", 1)])).await.ok();
        crash.recover(east).await;

        assert!(listed(east).await.is_empty() && logged(east, "x").is_empty());
        assert_eq!((read(east, "l").await, read(east, "taken").await), (None, Some(1)));
    });
}

#[test]
fn the_first_use_of_an_xid_does_not_commit_the_second() {
    at_every_crash_point(ALL_VICTIMS, async |east, crash| {
        call(east, prepare("x", &both())).await.unwrap();
        call(east, commit("x")).await.unwrap();
        call(east, start("x", &both(), None)).await.unwrap();
        call(east, xa("x", Verb::End(End::default()))).await.unwrap();
        crash.arm(east).await;
        let answer = call(east, xa("x", Verb::Prepare(Prepare::default()))).await;
        crash.recover(east).await;

        assert_eq!(read_both(east).await, Some(1));
        assert!(listed(east).await == ["x"] || code(&answer) == Code::Unavailable, "{answer:?}");
        call(east, rollback("x")).await.ok();
        assert_eq!(read_both(east).await, Some(1));
    });
}
