//! The report that a Job leaves as its termination message.

use serde_json::json;

use crate::crd::{BranchOutcome, BranchReport, Report};

/// Kubernetes cuts a longer termination message.
const MESSAGE_BYTES: usize = 4096;

/// Counts all branches, and lists as many as fit.
pub fn summarise(mut branches: Vec<BranchReport>) -> Report {
    branches.sort_by_key(|branch| branch.outcome);
    let count = |outcome| branches.iter().filter(|it| it.outcome == outcome).count() as i64;
    let mut report = Report {
        committed: count(BranchOutcome::Committed),
        rolled_back: count(BranchOutcome::RolledBack),
        in_doubt: count(BranchOutcome::InDoubt),
        refused: count(BranchOutcome::Refused),
        branches: Vec::new(),
        omitted: branches.len() as i64,
    };
    let mut bytes = json!(report).to_string().len();
    for branch in branches {
        bytes += json!(branch).to_string().len() + ",".len();
        if bytes > MESSAGE_BYTES {
            break;
        }
        report.branches.push(branch);
        report.omitted -= 1;
    }
    report
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_report_fits_counts_everything_and_keeps_what_needs_a_person() {
        let branch = |n: usize| BranchReport {
            xid: format!("order-{n}"),
            gtid: None,
            outcome: if n == 900 { BranchOutcome::InDoubt } else { BranchOutcome::Committed },
            reason: "a \"reason\"".into(),
        };
        let report = summarise((0..1000).map(branch).collect());
        assert!((MESSAGE_BYTES - 100..=MESSAGE_BYTES).contains(&json!(report).to_string().len()));
        assert_eq!((report.committed, report.in_doubt), (999, 1));
        assert_eq!(report.omitted + report.branches.len() as i64, 1000);
        assert_eq!(report.branches[0].xid, "order-900");
    }
}
