//! An upgrade that does not stop, and the way back.

use std::time::Duration;

use xashard_e2e::local::{Bank, Signal};

use crate::fleet::{Fleet, New, Old, assert_says};

const SHARDS: [&str; 2] = ["east", "west"];
const LONGEST_GAP: Duration = Duration::from_secs(2);

#[tokio::test(flavor = "multi_thread")]
async fn transfers_go_on_while_replicas_roll_forward_back_and_forward_and_the_level_rises() {
    let mut fleet = Fleet::new();
    for shard in SHARDS {
        fleet.form(shard, &[Old; 3], Old).await;
    }
    fleet.introduce(Old).await;
    let replicas = fleet.replicas.clone();
    let mut bank = Bank::across(&replicas, fleet.client(), 4);
    bank.wait_for(100).await;

    let mut gaps = Vec::new();
    for release in [New, Old, New] {
        for replica in &replicas {
            fleet.restart(replica, release).await;
            bank.wait_for(20).await;
            // So that each release leads the other, in a shard that is mixed either way.
            if !replica.name.ends_with('2') {
                let switchover = ["admin", "switchover", "--to", &replica.name];
                release.run(&[&switchover[..], &["--url", &replica.url]].concat()).await;
                bank.wait_for(20).await;
            }
            if replica.name.ends_with('1') {
                release.run(&["admin", "compare", "--url", &replica.url]).await;
            }
        }
        assert_eq!([fleet.levels("east").await, fleet.levels("west").await], [[1; 3]; 2]);
        gaps.push((format!("the roll to {release:?}"), bank.take_gap()));
    }

    // Between the two, shards of different levels share the transfers.
    for replica in [&replicas[0], &replicas[3]] {
        let said = New.run(&["admin", "upgrade", "--url", &replica.url]).await;
        assert_says(&said, "from level 1 to level 2");
        bank.wait_for(100).await;
        assert_eq!(fleet.levels(&replica.shard).await, [2; 3]);
    }
    gaps.push(("the raise".into(), bank.take_gap()));
    bank.close().await;
    bank.audit().await;

    println!("the longest gaps between transfers: {gaps:?}");
    assert!(gaps.iter().all(|(_, gap)| *gap < LONGEST_GAP), "{gaps:?}");
    for replica in [&replicas[0], &replicas[3]] {
        New.run(&["admin", "compare", "--url", &replica.url]).await;
    }
    for replica in &replicas {
        fleet.stop(replica, Signal::KILL).await;
        New.run(&["verify", replica.dir.to_str().unwrap()]).await;
    }
}
