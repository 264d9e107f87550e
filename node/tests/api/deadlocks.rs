//! Deadlocks across shards. The waits are far longer than a test lasts, so no limit ends them.

use futures::future::join_all;
use serde_json::json;

use crate::support::{Site, add, cluster, get, on, primary, put, replicas};

#[tokio::test]
async fn of_a_ring_of_three_shards_only_the_youngest_fails() {
    let names = ["east", "north", "west"];
    let cluster = cluster(&names, 3, &[]).await;
    let mut ring = Vec::new();
    for shard in names {
        let api = replicas(&cluster, shard).await.remove(0);
        let id = api.begin(json!({"lock_wait_ms": 600_000})).await;
        api.run(&id, json!([add("a", 1)])).await.ok();
        ring.push((api, id));
    }
    let finish = async |(at, (api, id)): (usize, &(crate::support::Api, String))| {
        api.run(id, json!([on(names[(at + 1) % 3], add("a", 1))])).await;
        api.end(id, "commit").await.code().to_owned()
    };
    assert_eq!(
        join_all(ring.iter().enumerate().map(finish)).await,
        ["XA_OK", "XA_OK", "XA_RBDEADLOCK"]
    );
    assert_eq!(primary(&cluster, "north").await.value("a").await, Some(json!(2)));
}

#[tokio::test]
async fn an_outside_managers_branches_are_joined_by_their_gtrid_even_if_one_is_prepared() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let work = json!({"ops": [put("a", 1)], "lock_wait_ms": 600_000});
    east.prepare("one,e", json!([put("a", 1)])).await;
    west.xa("two,w", "start", work.clone()).await.ok();
    let (survivor, ()) = tokio::join!(west.xa("one,w", "start", work.clone()), async {
        east.xa("two,e", "start", work.clone()).await.is(409, "XA_RBDEADLOCK");
        west.xa("two,w", "rollback", json!({})).await.ok();
    });
    survivor.ok();
}

#[tokio::test]
async fn a_cycle_that_only_the_order_of_a_queue_closes_has_no_victim() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let patient = json!({"lock_wait_ms": 600_000});
    let (first, second) = (east.begin(patient.clone()).await, east.begin(patient).await);
    east.run(&first, json!([get("x")])).await.ok();
    east.run(&second, json!([on("west", put("y", 2))])).await.ok();
    let writer =
        east.post("/v1/transactions", json!({"ops": [put("x", 3)], "lock_wait_ms": 600_000}));
    let finish = async |id: &str, op| {
        east.await_waiters(1).await;
        east.run(id, json!([op])).await.ok();
        east.end(id, "commit").await.ok();
    };
    // The second could share x with the first, but is behind the writer, which waits for the first.
    let (written, (), ()) = tokio::join!(writer, finish(&first, on("west", put("y", 1))), async {
        west.await_waiters(1).await;
        finish(&second, get("x")).await;
    });
    written.ok();
    assert_eq!(west.value("y").await, Some(json!(1)));
}
