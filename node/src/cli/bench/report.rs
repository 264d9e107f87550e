//! The figures of one run.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use super::teller::{Tally, Workload};
use crate::cli::output::{name_of, or_dash};

#[derive(Serialize)]
pub struct BenchReport {
    workload: Workload,
    clients: u32,
    seconds: f64,
    committed: usize,
    failed: usize,
    unknown: usize,
    /// Commits a second.
    rate: f64,
    mean_ms: f64,
    p50_ms: f64,
    p99_ms: f64,
    max_ms: f64,
    replica_lag_ms: Option<f64>,
    accounts_checked: usize,
}

impl BenchReport {
    pub fn new(
        workload: Workload,
        clients: u32,
        tally: Tally,
        elapsed: Duration,
        lag: Option<Duration>,
        accounts_checked: usize,
    ) -> Self {
        let mut latencies = tally.latencies_us;
        latencies.sort_unstable();
        let committed = latencies.len();
        let percentile = |percent: usize| {
            let rank = (committed * percent).div_ceil(100).saturating_sub(1);
            latencies.get(rank).map_or(0.0, |&us| f64::from(us) / 1e3)
        };
        Self {
            workload,
            clients,
            seconds: elapsed.as_secs_f64(),
            committed,
            failed: tally.failed,
            unknown: tally.unknown.len(),
            rate: committed as f64 / elapsed.as_secs_f64(),
            mean_ms: latencies.iter().copied().map(f64::from).sum::<f64>()
                / committed.max(1) as f64
                / 1e3,
            p50_ms: percentile(50),
            p99_ms: percentile(99),
            max_ms: percentile(100),
            replica_lag_ms: lag.map(|lag| lag.as_secs_f64() * 1e3),
            accounts_checked,
        }
    }
}

impl fmt::Display for BenchReport {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            clients,
            seconds,
            committed,
            failed,
            unknown,
            rate,
            mean_ms,
            p50_ms,
            p99_ms,
            max_ms,
            ..
        } = self;
        writeln!(
            formatter,
            "workload     {}, {clients} clients, {seconds:.1} s",
            name_of(&self.workload)
        )?;
        writeln!(
            formatter,
            "rate         {rate:.0} a second ({committed} committed, {failed} failed, {unknown} unknown)"
        )?;
        writeln!(
            formatter,
            "latency      mean {mean_ms:.2} ms, p50 {p50_ms:.2} ms, p99 {p99_ms:.2} ms, max {max_ms:.2} ms"
        )?;
        writeln!(
            formatter,
            "replica lag  {}",
            or_dash(self.replica_lag_ms.map(|ms| format!("{ms:.1} ms")))
        )?;
        write!(formatter, "balances     right in all {} accounts checked", self.accounts_checked)
    }
}
