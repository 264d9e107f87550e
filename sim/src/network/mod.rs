//! The network: which machines there are, which links are cut, and how it treats the rest.

pub(crate) mod peers;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use crate::clock::{self, MS, chance, trace};
use crate::node::Node;

/// The longest that anything stays on its way.
const STRAGGLER_US: u64 = 2_000 * MS;

/// It holds for peer messages, requests and answers alike.
#[derive(Clone, Copy, Debug)]
pub struct Weather {
    /// The longest that a trip usually takes.
    pub latency_us: u64,
    pub loss: f64,
    pub duplicates: f64,
    pub stragglers: f64,
    /// What each link between two replicas carries, if that is limited.
    pub bytes_per_ms: Option<u64>,
}

impl Default for Weather {
    fn default() -> Self {
        Self { latency_us: MS, loss: 0.0, duplicates: 0.0, stragglers: 0.0, bytes_per_ms: None }
    }
}

impl Weather {
    pub(crate) fn delay_us(&self) -> u64 {
        fastrand::u64(1..=if chance(self.stragglers) { STRAGGLER_US } else { self.latency_us })
    }

    /// How long after its original a copy arrives.
    pub(crate) fn copy_delay_us(&self) -> u64 {
        fastrand::u64(1..=if chance(0.5) { STRAGGLER_US } else { self.latency_us })
    }
}

#[derive(Default)]
struct Network {
    nodes: Vec<Node>,
    weather: Weather,
    /// From one machine to another, by name.
    cut: BTreeSet<(String, String)>,
    /// When each link will have sent all that it was given.
    busy_until_us: BTreeMap<(String, String), u64>,
    requests_under_way: usize,
}

thread_local! {
    static NETWORK: RefCell<Network> = RefCell::default();
}

pub(crate) fn reset() {
    NETWORK.take();
}

pub(crate) fn attach(node: Node) {
    NETWORK.with_borrow_mut(|network| network.nodes.push(node));
}

pub(crate) fn nodes_of(shard: &str) -> Vec<Node> {
    NETWORK.with_borrow(|network| {
        network.nodes.iter().filter(|node| node.shard == shard).cloned().collect()
    })
}

fn find(is_wanted: impl Fn(&Node) -> bool) -> Option<Node> {
    NETWORK.with_borrow(|network| network.nodes.iter().find(|node| is_wanted(node)).cloned())
}

pub(crate) fn weather() -> Weather {
    NETWORK.with_borrow(|network| network.weather)
}

pub fn set_weather(weather: Weather) {
    trace!("{weather:?}");
    NETWORK.with_borrow_mut(|network| network.weather = weather);
}

/// Drops peer traffic in this one direction. Clients still reach both.
pub fn cut(from: &Node, to: &Node) {
    trace!("{} no longer reaches {}", from.name, to.name);
    NETWORK.with_borrow_mut(|network| network.cut.insert((from.name.clone(), to.name.clone())));
}

pub fn isolate(node: &Node) {
    for peer in nodes_of(node.shard).iter().filter(|peer| *peer != node) {
        cut(node, peer);
        cut(peer, node);
    }
}

/// Mends every link to and from `node`.
pub fn reconnect(node: &Node) {
    trace!("{} is reconnected", node.name);
    NETWORK.with_borrow_mut(|network| {
        network.cut.retain(|(from, to)| *from != node.name && *to != node.name);
    });
}

fn reaches(from: &Node, to: &Node) -> bool {
    NETWORK.with_borrow(|network| {
        !network.cut.iter().any(|link| link.0 == from.name && link.1 == to.name)
    })
}

/// How long until `bytes` have left, behind all that the link was given before. `None` if they are
/// dropped, since its queue is full.
fn transmit(from: &Node, to: &Node, bytes: usize) -> Option<u64> {
    let Some(bytes_per_ms) = weather().bytes_per_ms else { return Some(0) };
    NETWORK.with_borrow_mut(|network| {
        let busy_until_us =
            network.busy_until_us.entry((from.name.clone(), to.name.clone())).or_default();
        let queue_us = busy_until_us.saturating_sub(clock::now_us());
        let wait_us =
            (queue_us < STRAGGLER_US).then(|| queue_us + bytes as u64 * MS / bytes_per_ms)?;
        *busy_until_us = clock::now_us() + wait_us;
        Some(wait_us)
    })
}

/// Counts `request` as under way for as long as it runs.
pub(crate) async fn carry<T>(request: impl Future<Output = T>) -> T {
    NETWORK.with_borrow_mut(|network| network.requests_under_way += 1);
    let result = request.await;
    NETWORK.with_borrow_mut(|network| network.requests_under_way -= 1);
    result
}

pub(crate) fn carries_requests() -> bool {
    NETWORK.with_borrow(|network| network.requests_under_way > 0)
}
