//! Changes of members that a crash interrupts.

use xashard_sim::clock::{until, within};
use xashard_sim::{Fault, network, simulate};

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
