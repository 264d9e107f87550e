//! Whether some order of transactions meets all that is required of it.

/// A graph. The first nodes are the transactions; moments in time follow.
pub struct Order {
    transactions: usize,
    predecessors: Vec<Vec<usize>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Visit {
    New,
    OnPath,
    Done,
}

impl Order {
    pub fn new(transactions: usize) -> Self {
        Self { transactions, predecessors: vec![vec![]; transactions] }
    }

    pub fn require(&mut self, earlier: usize, later: usize) {
        if earlier != later {
            self.predecessors[later].push(earlier);
        }
    }

    /// Each span is a transaction, when it began, and when it was acknowledged if it was. A chain
    /// of moments stands for the edges from each to all that began after its end.
    pub fn require_real_time(&mut self, spans: &[(usize, u64, Option<u64>)]) {
        let mut ends: Vec<(u64, usize)> =
            spans.iter().filter_map(|&(number, _, ended)| Some((ended?, number))).collect();
        ends.sort_unstable();
        let first_moment = self.predecessors.len();
        for (place, &(_, number)) in ends.iter().enumerate() {
            let previous = place.checked_sub(1).map(|place| first_moment + place);
            self.predecessors.push([number].into_iter().chain(previous).collect());
        }
        for &(number, began, _) in spans {
            if let Some(place) = ends.partition_point(|&(ended, _)| ended < began).checked_sub(1) {
                self.require(first_moment + place, number);
            }
        }
    }

    /// For each node, whether it is one of `last` or must come before one.
    pub fn up_to(&self, mut last: Vec<usize>) -> Vec<bool> {
        let mut is_reached = vec![false; self.predecessors.len()];
        while let Some(node) = last.pop() {
            if !std::mem::replace(&mut is_reached[node], true) {
                last.extend(&self.predecessors[node]);
            }
        }
        is_reached
    }

    /// Transactions of which each must come after the next, and the last after the first.
    pub fn cycle(&self) -> Option<Vec<usize>> {
        let mut visits = vec![Visit::New; self.predecessors.len()];
        let mut cycle =
            (0..self.transactions).find_map(|node| self.search(node, &mut visits, &mut vec![]))?;
        cycle.retain(|&node| node < self.transactions);
        Some(cycle)
    }

    fn search(
        &self,
        node: usize,
        visits: &mut [Visit],
        path: &mut Vec<usize>,
    ) -> Option<Vec<usize>> {
        match visits[node] {
            Visit::Done => return None,
            Visit::OnPath => {
                return Some(path.iter().copied().skip_while(|&on| on != node).collect());
            }
            Visit::New => visits[node] = Visit::OnPath,
        }
        path.push(node);
        let cycle =
            self.predecessors[node].iter().find_map(|&next| self.search(next, visits, path));
        path.pop();
        visits[node] = Visit::Done;
        cycle
    }
}
