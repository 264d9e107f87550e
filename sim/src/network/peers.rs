//! Raft messages and clones, between the replicas of a shard.

use std::mem;
use std::sync::Arc;

use xashard::consensus::{Message, Traffic};
use xashard::replica::Replica;
use xashard::store::{State, snapshot};
use xashard_client::wire::MemberId;

use super::{find, nodes_of, reaches, transmit, weather};
use crate::clock;
use crate::clock::{MS, chance, sleep, sleep_us, trace};
use crate::node::Node;

const CLONE_RETRY_MS: u64 = 100;
/// About what a message takes without its events.
const HEADER_BYTES: usize = 64;

fn uid(replica: &Replica) -> Option<Arc<str>> {
    replica.state().ledger.lineage.uid().cloned()
}

/// The running replica that `from` would reach by dialling `member`. It needs an address to dial.
fn dial(from: &Node, member: MemberId) -> Option<Node> {
    let has_address = from.with_process(|process| {
        process.callers.contains(&member)
            || process.replica.state().ledger.membership.member(member).is_some()
    })?;
    find(|node| node.look(Replica::id) == Some(member)).filter(|_| has_address)
}

/// As the greeting of a real connection makes sure.
fn accepts(replica: &Replica, addressee: MemberId, senders_uid: &Option<Arc<str>>) -> bool {
    let uids = senders_uid.as_ref().zip(replica.state().ledger.lineage.uid());
    replica.id() == addressee && uids.is_none_or(|(theirs, own)| theirs == own)
}

pub fn send(from: &Node, message: Message) {
    let (member, weather) = (message.to(), weather());
    let Some(to) = dial(from, member) else {
        return from.feed_after(weather.delay_us(), move |process| {
            process.replica.unreachable(member);
            Ok(())
        });
    };
    if !reaches(from, &to) || chance(weather.loss) {
        return;
    }
    // As between real replicas, only events queue behind events.
    let wait_us = match message.traffic() {
        Traffic::Events => transmit(from, &to, HEADER_BYTES + message.event_bytes()),
        _ => Some(0),
    };
    let Some(wait_us) = wait_us else { return };
    if chance(weather.duplicates) {
        deliver(from, to.clone(), message.clone(), wait_us + weather.copy_delay_us());
    }
    deliver(from, to, message, wait_us + weather.delay_us());
}

fn deliver(from: &Node, to: Node, message: Message, delay_us: u64) {
    let (from, uid) = (from.clone(), from.look(uid).flatten());
    clock::after(delay_us, move || {
        trace!("{} gets from {}: {message}", to.name, from.name);
        to.feed(to.life(), move |process| {
            if accepts(&process.replica, message.to(), &uid) {
                process.callers.insert(message.from());
                process.replica.message(message);
            }
            Ok(())
        });
    });
}

/// The connections on which `from`, which is `member`, sends to its peers.
pub fn close(from: &Node, member: MemberId) {
    for peer in nodes_of(from.shard).iter().filter(|peer| *peer != from && reaches(from, peer)) {
        peer.feed_after(weather().delay_us(), move |process| {
            if process.callers.remove(&member) {
                process.replica.peer_closed(member);
            }
            Ok(())
        });
    }
}

pub fn send_clone(from: &Node, member: MemberId, state: &State) {
    let mut stream = Vec::new();
    snapshot::send(state, &mut stream).expect("a snapshot can be made");
    if chance(weather().loss) {
        stream.truncate(fastrand::usize(..stream.len()));
    }
    let (from, life, uid) = (from.clone(), from.life(), from.look(uid).flatten());
    let to = dial(&from, member).filter(|to| reaches(&from, to) && reaches(to, &from));
    // A clone has a connection of its own.
    let wait_us = weather().bytes_per_ms.map_or(0, |rate| stream.len() as u64 * MS / rate);
    clock::spawn(async move {
        sleep_us(wait_us + weather().delay_us()).await;
        let to = to.filter(|to| to.look(|replica| accepts(replica, member, &uid)) == Some(true));
        let installed = match to {
            Some(to) => install(&to, &stream).await && !chance(weather().loss),
            None => false,
        };
        trace!("{} sent a clone to {member}; installed: {installed}", from.name);
        if !installed {
            sleep(CLONE_RETRY_MS).await;
        }
        sleep_us(weather().delay_us()).await;
        from.feed(life, move |process| {
            process.replica.clone_ended(member, installed);
            Ok(())
        });
    });
}

async fn install(to: &Node, mut stream: &[u8]) -> bool {
    if to.with_process(|process| mem::replace(&mut process.installing, true)) != Some(false) {
        return false;
    }
    let (life, mut answer) = (to.life(), None);
    let received = to.on_disk(|disk| Ok(snapshot::receive(disk, fastrand::u64(1..), &mut stream)));
    sleep_us(weather().delay_us()).await;
    if let Some(Ok(state)) = received.filter(|_| to.life() == life) {
        let install = to.with_ticket(|replica, ticket| {
            replica.install_clone(ticket, state);
            Ok(())
        });
        answer = install.await;
    }
    if to.life() == life {
        to.with_process(|process| process.installing = false);
        to.check_state();
    }
    matches!(answer, Some(Ok(_)))
}
