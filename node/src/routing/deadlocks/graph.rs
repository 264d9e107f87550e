//! Joins the shards' waits into one graph, and chooses what ends its cycles.

use std::collections::{BTreeMap, BTreeSet};

use petgraph::algo::kosaraju_scc;
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::EdgeRef;
use xashard_client::Xid;

use crate::txn::{Remedy, Waits};

/// The search for victims stops after so many edges. The next round goes on.
const STEPS: usize = 500_000;

/// What XA calls one global transaction: the gtrid and the format id.
type Name<'a> = (&'a [u8], i32);

/// The waits of each shard that gave some, by its name.
pub type Reports = BTreeMap<String, Waits>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Node<'a> {
    /// By its shard and its branch.
    Wait(&'a str, u64),
    /// A transaction's waits on other shards than this one, where it holds locks until they end.
    Elsewhere(&'a str, Name<'a>),
}

#[derive(Clone, Copy, PartialEq)]
enum Edge {
    Needs,
    /// It needs nothing of the other, and only minds its turn.
    Behind,
}

/// A wait of a branch with an XID. They sort oldest first, since a coordinator's gtrid starts with its date.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Candidate<'a> {
    name: Name<'a>,
    shard: &'a str,
    term: u64,
    branch: u64,
    turn: u64,
    node: NodeIndex,
}

#[derive(Default)]
pub struct WaitGraph<'a> {
    graph: DiGraph<(), Edge>,
    nodes: BTreeMap<Node<'a>, NodeIndex>,
    candidates: BTreeSet<Candidate<'a>>,
}

impl<'a> WaitGraph<'a> {
    pub fn new(reports: &'a Reports) -> Self {
        let name = |xid: &'a Xid| (xid.gtrid_bytes(), xid.format());
        let mut all = Self::default();
        for (shard, Waits { term, waits, xids }) in reports {
            let names = BTreeMap::from_iter(xids.iter().map(|(branch, xid)| (*branch, name(xid))));
            for wait in waits {
                let node = all.node(Node::Wait(shard, wait.branch));
                for holder in &wait.holders {
                    all.link(node, Node::Wait(shard, *holder), Edge::Needs);
                    if let Some(name) = names.get(holder) {
                        all.link(node, Node::Elsewhere(shard, *name), Edge::Needs);
                    }
                }
                if let Some(ahead) = wait.behind {
                    all.link(node, Node::Wait(shard, ahead), Edge::Behind);
                }
                let Some(&name) = names.get(&wait.branch) else { continue };
                let (term, branch, turn) = (*term, wait.branch, wait.turn);
                all.candidates.insert(Candidate { name, shard, term, branch, turn, node });
            }
        }
        for Candidate { name, shard, node, .. } in &all.candidates {
            for other in reports.keys().filter(|other| other != shard) {
                if let Some(&held) = all.nodes.get(&Node::Elsewhere(other, *name)) {
                    all.graph.add_edge(held, *node, Edge::Needs);
                }
            }
        }
        all
    }

    /// Each with its shard. All who see the same waits choose the same.
    pub fn remedies(&self) -> Vec<(&'a str, Remedy)> {
        let cycles = self.cycle_numbers();
        let on_cycles = || self.candidates.iter().filter(|it| cycles[it.node.index()].is_some());
        let in_one_cycle =
            |from: NodeIndex, to: NodeIndex| cycles[from.index()] == cycles[to.index()];

        // Oldest first, each stays unless it closes a cycle among those that stay. So no victim is needless.
        let mut is_out = vec![false; cycles.len()];
        on_cycles().for_each(|it| is_out[it.node.index()] = true);
        let (mut victims, mut steps) = (Vec::new(), 0);
        for candidate in on_cycles() {
            if steps >= STEPS {
                break;
            }
            is_out[candidate.node.index()] = false;
            if self.needs_itself(
                candidate.node,
                |to| !is_out[to.index()] && in_one_cycle(candidate.node, to),
                &mut steps,
            ) {
                is_out[candidate.node.index()] = true;
                victims.push(candidate.remedy(true));
            }
        }
        // Where a cycle passes through a queue, the branch by which it enters need only go first.
        let enters_a_queue = |it: &&Candidate| {
            let mut ahead = self.graph.edges(it.node).filter(|edge| *edge.weight() == Edge::Behind);
            let mut waiting = self.graph.edges_directed(it.node, petgraph::Incoming);
            ahead.any(|edge| in_one_cycle(it.node, edge.target()))
                && waiting.any(|edge| {
                    *edge.weight() == Edge::Needs && in_one_cycle(it.node, edge.source())
                })
        };
        let jumps = on_cycles().filter(|it| !is_out[it.node.index()]).filter(enters_a_queue);
        victims.extend(jumps.map(|it| it.remedy(false)));
        victims
    }

    /// For each node that is on a cycle, a number that it shares with all on cycles through it.
    fn cycle_numbers(&self) -> Vec<Option<usize>> {
        let mut numbers = vec![None; self.graph.node_count()];
        for (number, nodes) in
            kosaraju_scc(&self.graph).iter().filter(|it| it.len() > 1).enumerate()
        {
            nodes.iter().for_each(|node| numbers[node.index()] = Some(number));
        }
        numbers
    }

    fn needs_itself(
        &self,
        start: NodeIndex,
        counts: impl Fn(NodeIndex) -> bool,
        steps: &mut usize,
    ) -> bool {
        let (mut reached, mut frontier) = (BTreeSet::new(), vec![start]);
        while let Some(node) = frontier.pop().filter(|_| !reached.contains(&start)) {
            let edges = self.graph.edges(node).inspect(|_| *steps += 1);
            let needed =
                edges.filter(|edge| *edge.weight() == Edge::Needs).map(|edge| edge.target());
            frontier.extend(needed.filter(|next| counts(*next) && reached.insert(*next)));
        }
        reached.contains(&start)
    }

    fn node(&mut self, node: Node<'a>) -> NodeIndex {
        *self.nodes.entry(node).or_insert_with(|| self.graph.add_node(()))
    }

    fn link(&mut self, from: NodeIndex, to: Node<'a>, edge: Edge) {
        let to = self.node(to);
        self.graph.add_edge(from, to, edge);
    }
}

impl<'a> Candidate<'a> {
    fn remedy(&self, rolls_back: bool) -> (&'a str, Remedy) {
        (self.shard, Remedy { term: self.term, branch: self.branch, turn: self.turn, rolls_back })
    }
}
