//! The level at which a shard starts. Its members join by clone, so those cross releases too.

use xashard_e2e::local::Signal;

use crate::fleet::{Fleet, New, Old, assert_says, urls};

#[tokio::test]
async fn a_shard_starts_at_the_highest_level_that_all_its_founders_support() {
    for (founders, admin, level) in [
        ([New, New, Old], Old, 1),
        ([New, Old, New], New, 1),
        ([Old, New, New], New, 1),
        ([New, New, New], Old, 2),
    ] {
        let mut fleet = Fleet::new();
        let replicas = fleet.form("east", &founders, admin).await;
        admin.run(&["put", "t", "k", "1", "--url", &replicas[2].url]).await;
        admin.run(&["admin", "compare", "--url", &replicas[1].url]).await;
        assert_eq!(fleet.levels("east").await, [level; 3], "{founders:?}");
    }
}

#[tokio::test]
async fn what_a_new_program_writes_at_level_1_is_the_old_ones_to_read() {
    let mut fleet = Fleet::new();
    let mixed = fleet.add("west", &[Old, New]).await;
    let init = |level| [&["admin", "init", "--level", level], &urls(&mixed)[..]].concat();
    assert_says(&New.refusal(&init("2")).await, "west-0 supports only level 1");
    New.run(&init("1")).await;

    let added = fleet.add("east", &[New, Old]).await;
    let ([first, other], backup) = ([&added[0], &added[1]], fleet.dir.path().join("backup"));
    New.run(&["admin", "init", "--level", "1", "--url", &first.url]).await;
    New.run(&["put", "t", "k", "17", "--url", &first.url]).await;
    New.run(&["backup", backup.to_str().unwrap(), "--url", &first.url]).await;
    New.run(&["restore", backup.to_str().unwrap(), "--url", &other.url]).await;
    fleet.stop(first, Signal::KILL).await;
    Old.run(&["verify", first.dir.to_str().unwrap()]).await;
    fleet.start(first, Old).await;
    for replica in &added {
        assert_eq!(Old.run(&["get", "t", "k", "--url", &replica.url]).await.trim(), "17");
    }
}
