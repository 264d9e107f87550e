//! A shard's machines, and what an operator does for them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use xashard::replica::{NodeRequest, Replica};
use xashard::routing::deadlocks::Searcher;
use xashard::store::binlog::Record;
use xashard::store::snapshot;
use xashard::txn::Authority;
use xashard_client::Json;
use xashard_client::wire::{Admin, Members, Reply, Request, WantedMember};

use crate::check::{Applied, Log, Versions, claims};
use crate::client::Client;
use crate::clock::{eventually, pick, trace, until, within};
use crate::network::peers;
use crate::node::{Node, Outgoing, Settings};
use crate::{clock, network};

const MACHINES: usize = 5;
const STEP_TIMEOUT_MS: u64 = 500;

#[derive(Clone)]
pub struct Shard {
    pub name: &'static str,
    /// Members or not.
    pub machines: [Node; MACHINES],
    /// How many of the machines should be members.
    pub size: Rc<Cell<usize>>,
    log: Rc<RefCell<Log>>,
}

impl Shard {
    /// Machines with blank disks, none of them started.
    pub fn blank(name: &'static str, size: usize, settings: Settings) -> Self {
        let log: Rc<RefCell<Log>> = Rc::default();
        let machines = std::array::from_fn(|at| Node::new(name, at, settings, log.clone(), route));
        machines.iter().cloned().for_each(network::attach);
        Self { name, machines, size: Rc::new(Cell::new(size)), log }
    }

    pub async fn form(name: &'static str, size: usize, settings: Settings) -> Self {
        let shard = Self::blank(name, size, settings);
        shard.machines[0].start();
        let init = NodeRequest::Init { replicas: size, level: settings.level };
        let answer = shard.machines[0].ask_as_node(init).await;
        assert!(matches!(answer, Some(Ok(_))), "{answer:?}");
        shard.settle().await;
        shard
    }

    pub fn members(&self) -> &[Node] {
        &self.machines[..self.size.get()]
    }

    /// The one of the highest term, if any believes that it is the primary.
    pub(crate) fn present_primary(&self) -> Option<Node> {
        let primaries = self.machines.iter().filter(|node| node.is_primary());
        primaries.max_by_key(|node| node.look(|replica| replica.gauges().term)).cloned()
    }

    pub async fn primary(&self) -> Node {
        eventually(&format!("a primary of {}", self.name), async || self.present_primary()).await
    }

    /// A member other than the primary.
    pub async fn replica(&self) -> Node {
        let primary = self.primary().await;
        pick(&Vec::from_iter(self.members().iter().filter(|node| **node != primary))).clone()
    }

    /// Takes one step toward the wanted members. True if none was needed, and all of them know it.
    pub(crate) async fn step_members(&self) -> bool {
        let Some(primary) = self.present_primary() else { return false };
        let wanted = |node: &Node| WantedMember {
            name: node.name.clone(),
            url: node.url(),
            id: node.look(Replica::id),
        };
        let members = Members { members: self.members().iter().map(wanted).collect() };
        let step = primary.ask(Request::Admin(Admin::Members(members)), Authority::Admin);
        let Some(Some(Ok(Reply::Progress(progress)))) = within(STEP_TIMEOUT_MS, step).await else {
            return false;
        };
        trace!("{}: {}", primary.name, progress.message);
        let membership =
            |node: &Node| node.look(|replica| replica.state().ledger.membership.clone());
        progress.done
            && primary.is_up()
            && self.members().iter().all(|node| membership(node) == membership(&primary))
    }

    /// Starts the members that are down, and waits until all are voters with one and the same state.
    pub async fn settle(&self) {
        self.members().iter().for_each(Node::start);
        let what = format!("the members of {} to be as wanted", self.name);
        eventually(&what, async || self.step_members().await.then_some(())).await;
        until(&format!("the members of {} to catch up", self.name), || self.is_level()).await;
        let checksum = |node: &Node| node.look(|replica| snapshot::checksum(replica.state()).ok());
        let checksums: Vec<_> = self.members().iter().map(checksum).collect();
        assert!(checksums.iter().all(|sum| *sum == checksums[0]), "{checksums:?}");
    }

    /// One search for deadlocks among `all`, as its primary's node makes it.
    pub async fn break_deadlocks(&self, all: &[Shard], searcher: &mut Searcher) {
        clock::sleep(searcher.pause().as_millis() as u64).await;
        let Some(own) = self.present_primary() else { return };
        let ask = async |name: String| {
            let shard = all.iter().find(|shard| shard.name == name)?;
            // A deposed primary is asked too.
            let primaries = Vec::from_iter(shard.machines.iter().filter(|node| node.is_primary()));
            let node = if name == self.name { &own } else { fastrand::choice(primaries)? };
            let asking = async {
                clock::sleep_us(network::weather().delay_us()).await;
                Json::try_from(node.ask_as_node(NodeRequest::Waits).await?.ok()?).ok()?.to().ok()
            };
            within(STEP_TIMEOUT_MS, asking).await?
        };
        let names = || all.iter().map(|shard| shard.name.into()).collect();
        for remedy in searcher.search(self.name, names, ask).await {
            trace!("{} applies {remedy:?}", own.name);
            own.ask_as_node(NodeRequest::EndWait(remedy)).await;
        }
    }

    pub async fn back_up(&self) -> Vec<u8> {
        let (primary, mut backup) = (self.primary().await, Vec::new());
        primary.look(|replica| snapshot::send(replica.state(), &mut backup).expect("it is sent"));
        backup
    }

    /// Wipes all members, and forms the shard anew from `backup`.
    pub async fn restore(&self, backup: &[u8]) {
        self.members().iter().for_each(Node::wipe);
        let (first, size) = (&self.members()[0], self.size.get());
        first.start();
        let state = snapshot::receive(&first.disk(), 1, &mut &backup[..]).expect("it is whole");
        let restored = first.with_ticket(move |replica, ticket| {
            replica.restore(ticket, state, size);
            Ok(())
        });
        let answer = restored.await;
        assert!(matches!(answer, Some(Ok(_))), "{answer:?}");
        self.settle().await;
    }

    fn is_level(&self) -> bool {
        let last = self.present_primary().and_then(|node| node.status()).map(|it| it.last_event);
        let applied = |node: &Node| node.look(|replica| replica.state().ledger.applied);
        last.is_some() && self.members().iter().all(|node| applied(node) == last)
    }

    /// Checks every folder, and each state that a replica has now or had after a recovery or a clone.
    pub fn audit(&self) -> Versions {
        for node in self.machines.iter().filter(|node| node.is_up()) {
            node.check_state();
            node.verify();
        }
        self.log.borrow().replay()
    }

    /// The events that [`Self::audit`] has checked, each with its time.
    pub(crate) fn applied(&self) -> Vec<Applied> {
        self.log.borrow().applied()
    }

    /// Every event that any replica has applied.
    pub fn records(&self) -> Vec<Record> {
        self.machines.iter().for_each(Node::check_state);
        self.log.borrow().records().cloned().collect()
    }
}

fn route(from: &Node, outgoing: Outgoing) {
    match outgoing {
        Outgoing::Message(message) => peers::send(from, message),
        Outgoing::Clone(member, state) => peers::send_clone(from, member, &state),
        Outgoing::Closed(member) => peers::close(from, member),
        Outgoing::Blocker(blocker) => {
            let shard = from.shard;
            clock::spawn(network::carry(async move {
                let asked_us = clock::now_us();
                let resolution = blocker.resolve(&Client::NODE).await;
                resolution.iter().for_each(|it| claims::resolved(it, false, asked_us));
                trace!("{shard} resolved a blocker: {resolution:?}");
            }));
        }
    }
}
