//! A raise of the level that meets a rollback or a failover.

use xashard::format::Level;
use xashard::replica::Replica;
use xashard_sim::clock::{sleep, until};
use xashard_sim::{Fault, Node, network, simulate};

use crate::steps::*;

/// Asks the primary for a raise, as if all members had just said that they support it.
async fn raise(primary: &Node) -> bool {
    let ids = primary.status().unwrap().members.into_iter().map(|member| member.id);
    primary.raise(Level::TWO, ids.map(|id| (id, Level::TWO)).collect()).await
}

/// Of its state and of its folder.
fn levels(node: &Node) -> [u32; 2] {
    let folder = node.folder_level();
    [node.look(|replica: &Replica| replica.state().ledger.level()).unwrap().0, folder.0]
}

fn restart(node: &Node, supported: Level) {
    node.crash(Fault::Kill);
    node.supported_level.set(supported);
    node.start();
}

#[test]
fn a_member_that_is_rolled_back_gets_nothing_from_the_raise_on_until_it_is_upgraded() {
    simulate(0, async {
        let east = shard("east", 3).await;
        let (primary, old) = (east.primary().await, east.replica().await);
        restart(&old, Level::ONE);
        let before = old.status().unwrap().last_event;
        assert!(raise(&primary).await);
        call(&east, autocommit(&[put("k", 1)])).await.unwrap();
        sleep(3_000).await;
        assert_eq!((levels(&old), old.status().unwrap().last_event), ([1, 1], before));

        restart(&old, Level::TWO);
        east.settle().await;
        assert_eq!(levels(&old), [2, 2]);
    });
}

#[test]
fn a_raise_that_never_commits_closes_its_folder_only_until_it_is_replaced() {
    simulate(0, async {
        let east = shard("east", 3).await;
        let primary = east.primary().await;
        network::isolate(&primary);
        assert!(!raise(&primary).await);
        restart(&primary, Level::TWO);
        until("a successor", || east.members().iter().any(Node::is_primary)).await;
        call(&east, autocommit(&[put("k", 1)])).await.unwrap();
        assert_eq!(levels(&primary), [1, 2]);

        network::reconnect(&primary);
        until("the folder to open again", || levels(&primary) == [1, 1]).await;
        restart(&primary, Level::ONE);
        east.settle().await;
        assert!(east.members().iter().all(|node| levels(node) == [1, 1]));
    });
}
