//! Disks that fail, hang, fill up, or stop in the middle of a checkpoint or of recovery.

use xashard::store::Checkpoint;
use xashard::store::disk::Disk;
use xashard_client::Code;
use xashard_sim::clock::sleep;
use xashard_sim::{FakeDisk, Fault, simulate};

use crate::crash_points::{Victim, at_every_crash_point};
use crate::steps::*;

#[test]
fn the_fake_disk_keeps_any_subset_of_what_is_unsynced_and_all_that_is_synced() {
    let survivors = (0..200).map(|seed| {
        fastrand::seed(seed);
        let disk = FakeDisk::default();
        let mut file = disk.create("old").unwrap();
        file.write_at(0, &[1; 1024]).and_then(|()| file.sync()).unwrap();
        disk.sync_names().unwrap();
        file.write_at(0, &[2; 1024]).unwrap();
        disk.rename("old", "new").unwrap();
        disk.lose_power();
        let name = disk.names().unwrap().concat();
        let bytes = disk.read(&name).unwrap();
        format!("{name}{}{}", bytes[511], bytes[512])
    });
    let survivors = Vec::from_iter(std::collections::BTreeSet::from_iter(survivors));
    assert_eq!(survivors.join(" "), "new11 new12 new21 new22 old11 old12 old21 old22");
}

#[test]
fn a_failed_fsync_stops_the_replica_and_what_it_shows_after_a_restart_is_durable() {
    // The seed chooses the sectors that the disk never gets.
    for seed in 0..20 {
        simulate(seed, async {
            let east = shard("east", 1).await;
            let node = east.primary().await;
            sleep(200).await;
            node.disk().arm(1, Fault::IoError);
            assert!(write_filler(&east).await.unwrap_err().is_outcome_unknown());
            assert!(!node.is_up());

            east.settle().await;
            call(&east, autocommit(&[put("b", 1)])).await.unwrap();
            blackout(&east).await;
            assert_eq!(read(&east, "b").await, Some(1));
            east.audit();
        });
    }
}

#[test]
fn a_primary_whose_disk_hangs_gives_up_its_role() {
    simulate(0, async {
        let east = shard("east", 3).await;
        let hung = east.primary().await;
        hung.hang_disk(20_000);
        let cut_short = call_at(&hung, prepare("x", &[increment("k")])).await;
        assert!(cut_short.unwrap_err().is_outcome_unknown());
        sleep(1_000).await;
        assert!(east.primary().await != hung);
        call(&east, commit("x")).await.unwrap();
        assert!(hung.status().unwrap().applied < east.primary().await.status().unwrap().applied);

        sleep(20_000).await;
        east.settle().await;
        assert_eq!(read_at(&hung, "k").await, Some(1));
        east.audit();
    });
}

#[test]
fn a_primary_keeps_its_role_through_short_hangs_of_its_disk() {
    simulate(0, async {
        let east = shard("east", 3).await;
        let primary = east.primary().await;
        let term = primary.status().unwrap().term;
        for value in 0..3 {
            primary.hang_disk(2_000);
            call_at(&primary, autocommit(&[put("k", value)])).await.unwrap();
        }
        assert_eq!(east.primary().await.status().unwrap().term, term);
    });
}

#[test]
fn a_nearly_full_disk_refuses_writes_but_commits_rolls_back_and_purges() {
    simulate(0, async {
        let settings = xashard_sim::Settings { retain_segments: 100, ..Default::default() };
        let east = xashard_sim::Shard::form("east", 3, settings).await;
        call(&east, prepare("x", &[put("x", 1)])).await.unwrap();
        let prepared = call(&east, prepare("y", &[put("y", 1)])).await.unwrap().gtid.unwrap();
        for _ in 0..8 {
            write_filler(&east).await.unwrap();
        }
        let primary = east.primary().await;
        assert!(primary.verify().first_retained < prepared.event);

        primary.free_bytes.set(settings.reserve_bytes / 2);
        sleep(200).await;
        for request in [autocommit(&[put("z", 1)]), prepare("z", &[put("z", 1)])] {
            let refusal = call(&east, request).await.unwrap_err();
            assert_eq!((refusal.code, refusal.http_status()), (Code::Unavailable, 429));
            assert!(refusal.safe_to_retry && refusal.message.contains("disk is nearly full"));
        }
        call(&east, commit("x")).await.unwrap();
        call(&east, rollback("y")).await.unwrap();
        assert_eq!((read(&east, "x").await, read(&east, "y").await), (Some(1), None));
        assert!(primary.verify().first_retained > prepared.event);

        primary.free_bytes.set(u64::MAX);
        sleep(200).await;
        call(&east, autocommit(&[put("z", 1)])).await.unwrap();
    });
}

#[test]
fn a_crash_between_the_checkpoints_of_the_two_engines_loses_nothing() {
    simulate(0, async {
        let east = shard("east", 1).await;
        let (node, disk) = (east.primary().await, east.primary().await.disk());
        call(&east, prepare("x", &[increment("b"), increment("l")])).await.unwrap();
        let committed = call(&east, commit("x")).await.unwrap().gtid.unwrap();
        sleep(200).await;
        // One point lies before the first engine's write and one after.
        disk.arm(2, Fault::PowerLoss);
        checkpoint(&east).await;
        let engines = disk.open_engines(Checkpoint::read(&disk).unwrap().generation).unwrap();
        assert_eq!((node.is_up(), engines.applied()), (false, [committed.event, 0]));

        east.settle().await;
        assert_eq!((read(&east, "b").await, read(&east, "l").await), (Some(1), Some(1)));
        east.audit();
    });
}

#[test]
fn recovery_itself_may_be_cut_short() {
    at_every_crash_point(&[Victim::Alone], async |east, crash| {
        let node = east.primary().await;
        call(east, prepare("x", &[increment("l")])).await.unwrap();
        call(east, autocommit(&[increment("b")])).await.unwrap();
        sleep(200).await;
        node.disk().arm(1, Fault::PowerLoss);
        write_filler(east).await.unwrap_err();

        crash.arm_at(&node);
        node.start();
        crash.recover(east).await;
        assert_eq!(listed(east).await, ["x"]);
        assert_eq!(read(east, "b").await, Some(1));
    });
}
