//! The first two promises at once: atomic across shards, and durable within each.

use xashard_e2e::local::{Bank, eventually};

use crate::support::{assert_sound, listed, small_segments, two_shards};

#[tokio::test]
async fn transfers_survive_killed_primaries_and_a_killed_shard() {
    let cluster = small_segments(two_shards().replicas(3)).start().await;
    let mut bank = Bank::open(&cluster, 8);
    for shard in ["east", "west"] {
        bank.wait_for(50).await;
        cluster.primary(shard).await.kill().await;
        bank.wait_for(50).await;
        cluster.kill_shard(shard).await;
    }
    bank.wait_for(50).await;
    // Nothing waits on the branches that this leaves, so only a sweep can end them.
    tokio::join!(cluster.kill_shard("west"), bank.close());

    for shard in ["east", "west"] {
        eventually("no branch to be left", async || {
            listed(&cluster, shard).await.is_empty().then_some(())
        })
        .await;
    }
    bank.audit().await;
    assert_sound(cluster).await;
}
