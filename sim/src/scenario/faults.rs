//! The faults of a random run.

use std::rc::Rc;

use xashard::replica::Replica;
use xashard_client::wire::{Admin, Request, Switchover};

use super::oldest_decision_ms;
use super::releases::retire_older_program;
use super::world::World;
use crate::client::Client;
use crate::clock::{MS, chance, pick, sleep, trace};
use crate::disk::Fault;
use crate::network::{Weather, peers};
use crate::node::Node;
use crate::shard::Shard;
use crate::{clock, network};

const KINDS: u8 = 14;

pub fn any_weather() -> Weather {
    Weather {
        latency_us: pick(&[MS / 5, 2 * MS, 10 * MS, 25 * MS]),
        loss: pick(&[0.0, 0.0, 0.01, 0.08]),
        duplicates: pick(&[0.0, 0.02, 0.15]),
        stragglers: pick(&[0.0, 0.0, 0.003, 0.02]),
        bytes_per_ms: pick(&[None, None, None, Some(1_000), Some(60)]),
    }
}

/// Each run has its own mix of kinds, so that a rare combination is common in some.
pub async fn strike_often(world: Rc<World>) {
    let kinds: Vec<u8> = (0..fastrand::usize(2..12)).map(|_| fastrand::u8(..KINDS)).collect();
    let pause_ms = pick(&[200, 600, 1_500]);
    while !world.healed.get() {
        strike(&world, pick(&kinds));
        sleep(fastrand::u64(..pause_ms)).await;
    }
}

fn strike(world: &Rc<World>, kind: u8) {
    let shard = world.any_shard();
    let node = shard.present_primary().filter(|_| chance(0.6));
    let node = node.unwrap_or_else(|| pick(shard.members()));
    match kind {
        0 => node.crash(Fault::Kill),
        1 => node.crash(Fault::PowerLoss),
        2 => node.disk().arm(fastrand::usize(..40), pick(&Fault::ALL)),
        3 => shard.machines.iter().for_each(|node| node.crash(Fault::PowerLoss)),
        4 | 5 => partition(shard, node),
        6 => node.pause(fastrand::u64(..2_000)),
        7 => {
            trace!("the connections of {} close", node.name);
            node.look(Replica::id).into_iter().for_each(|member| peers::close(&node, member));
        }
        8 => administer(node, Admin::Switchover(Switchover::default())),
        9 => administer(node, Admin::Checkpoint),
        10 => {
            trace!("the disk of {} is nearly full", node.name);
            node.free_bytes.set(fastrand::u64(..1 << 20));
            clock::after(fastrand::u64(..1_000 * MS), move || node.free_bytes.set(u64::MAX));
        }
        11 => node.hang_disk(fastrand::u64(..5_000)),
        12 if has_decided(&node) => {
            set_far_ahead(world, Some(shard.name));
            let world = world.clone();
            clock::after(fastrand::u64(..3_000 * MS), move || set_far_ahead(&world, None));
        }
        _ => {
            node.skew_ms.set(world.skew_ms_on(shard.name));
            network::set_weather(any_weather());
        }
    }
}

/// Until then, a home has nothing to tell a wrong date by.
fn has_decided(node: &Node) -> bool {
    let looked = node.look(|replica| {
        replica.state().ledger.expired_before_ms > 0
            || oldest_decision_ms(replica).is_some_and(|ms| ms < clock::wall_ms(60_000))
    });
    looked == Some(true)
}

fn set_far_ahead(world: &World, shard: Option<&'static str>) {
    trace!("the clocks that are a year ahead: {shard:?}");
    world.far_ahead.set(shard);
    for node in world.shards.iter().flat_map(|shard| &shard.machines) {
        node.skew_ms.set(world.skew_ms_on(node.shard));
    }
}

fn partition(shard: &Shard, node: Node) {
    let (outward, inward) = pick(&[(1.0, 1.0), (1.0, 0.0), (0.0, 1.0), (0.5, 0.5)]);
    for peer in shard.machines.iter().filter(|peer| **peer != node) {
        if chance(outward) {
            network::cut(&node, peer);
        }
        if chance(inward) {
            network::cut(peer, &node);
        }
    }
    clock::after(fastrand::u64(..3_000 * MS), move || network::reconnect(&node));
}

fn administer(node: Node, request: Admin) {
    clock::spawn(async move { drop(Client::ADMIN.send(&node, Request::Admin(request)).await) });
}

pub fn heal(world: &World) {
    trace!("everything is healed");
    world.healed.set(true);
    set_far_ahead(world, None);
    network::set_weather(Weather::default());
    for node in world.shards.iter().flat_map(|shard| &shard.machines) {
        network::reconnect(node);
        node.disk().disarm();
        retire_older_program(node);
        node.free_bytes.set(u64::MAX);
    }
}
