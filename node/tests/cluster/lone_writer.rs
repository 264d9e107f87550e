//! A lone writer, whose groups are of one event each.

use xashard_e2e::local::Signal;

use crate::stream::Stream;
use crate::support::*;

#[tokio::test]
async fn a_lone_writer_outlasts_either_replica_and_the_primary() {
    let cluster = one_shard().start().await;
    let stream = Stream::of_clients(1, &cluster, &[&["prepare", "commit"]]).await;
    for replica in cluster.roles("east").await.1 {
        stream.wait_for(50).await;
        replica.signal(Signal::STOP).await;
        stream.wait_for(50).await;
        replica.signal(Signal::CONT).await;
    }
    stream.wait_for(50).await;
    cluster.primary("east").await.kill().await;
    stream.wait_for(50).await;
    cluster.kill_shard("east").await;
    stream.wait_for(50).await;
    stream.audit(&cluster).await;
    assert_sound(cluster).await;
}
