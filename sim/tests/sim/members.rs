//! Changes of members that a crash interrupts.

use xashard::replica::Replica;
use xashard::txn::Authority;
use xashard_client::wire::{Admin, Members, Reply, Request, WantedMember};
use xashard_sim::clock::{sleep, until, within};
use xashard_sim::{Fault, Node, network, simulate};

use crate::steps::*;

#[test]
fn a_member_that_is_elected_with_its_own_removal_in_its_log_steps_down() {
    simulate(0, async {
        let east = shard("east", 3).await;
        east.settle().await;
        let [primary, staying, leaving, ..] = &east.machines;
        network::cut(primary, staying);
        network::cut(leaving, primary);
        east.size.set(2);
        within(100, east.settle()).await;
        primary.crash(Fault::Kill);
        network::reconnect(primary);

        until("the removal", || leaving.status().unwrap().members.len() == 2).await;
        assert!(!leaving.is_primary());
        east.settle().await;
        call(&east, autocommit(&[put("k", 1)])).await.unwrap();
    });
}

#[test]
fn once_the_members_are_done_a_majority_can_elect_without_the_primary() {
    for (seed, (from, to)) in (0..24).zip([(1, 3), (3, 5), (1, 5), (5, 3)].into_iter().cycle()) {
        simulate(seed, async move {
            let east = shard("east", from).await;
            east.size.set(to);
            east.members().iter().for_each(Node::start);
            let wanted = |node: &Node| WantedMember {
                name: node.name.clone(),
                url: node.url(),
                id: node.look(Replica::id),
            };
            let members = Members { members: east.members().iter().map(wanted).collect() };
            let primary = loop {
                let primary = east.primary().await;
                let step = Request::Admin(Admin::Members(members.clone()));
                match primary.ask(step, Authority::Admin).await {
                    Some(Ok(Reply::Progress(progress))) if progress.done => break primary,
                    _ => sleep(1).await,
                }
            };

            let running = east.machines.iter().filter(|node| node.is_up());
            running.for_each(|node| node.crash(Fault::PowerLoss));
            east.members().iter().filter(|node| **node != primary).for_each(Node::start);
            until("another primary", || east.members().iter().any(Node::is_primary)).await;
        });
    }
}
