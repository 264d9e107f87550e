//! Which replicas' events the primary may hold back in a quick run.

use raft::eraftpb::{Message, MessageType};
use xashard_sim::clock::sleep;
use xashard_sim::{Node, network, simulate};

use crate::steps::*;

/// For each of `others`, whether a message that follows all but `missed` events may wait.
fn may_wait(primary: &Node, others: &[Node], msg_type: MessageType, missed: u64) -> Vec<bool> {
    let index = primary.status().unwrap().last_event - missed;
    let to = |node: &Node| Message {
        msg_type,
        to: node.status().unwrap().id.0,
        index,
        ..Message::default()
    };
    others.iter().map(to).map(|it| primary.look(|core| core.may_wait(&it)).unwrap()).collect()
}

#[test]
fn events_wait_only_for_replicas_that_a_level_majority_leaves_out() {
    for size in [3, 5] {
        simulate(0, async move {
            let east = shard("east", size).await;
            east.settle().await;
            sleep(100).await;
            let [primary, others @ ..] = east.members() else { unreachable!() };
            let next = may_wait(primary, others, MessageType::MsgAppend, 0);
            assert_eq!(next.iter().filter(|&&waits| waits).count(), size / 2);
            assert!(!may_wait(primary, others, MessageType::MsgHeartbeat, 0).contains(&true));
            assert!(!may_wait(primary, others, MessageType::MsgAppend, 1).contains(&true));

            // Those that were sent to at once fall behind, so the roles swap.
            let needed = others.iter().zip(&next).filter(|(_, waits)| !**waits);
            needed.for_each(|(node, _)| network::isolate(node));
            call(&east, autocommit(&[put("k", 1)])).await.unwrap();
            let swapped = Vec::from_iter(next.iter().map(|waits| !waits));
            assert_eq!(may_wait(primary, others, MessageType::MsgAppend, 0), swapped);
        });
    }
}
