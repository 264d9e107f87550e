//! `xashard resolve`.

use anyhow::{Result, ensure};
use serde::Serialize;
use xashard_client::resolver::{Resolution, Resolved, Sweep, sweep};

use super::output::{age, name_of, table};
use super::remote::Remote;

#[derive(clap::Args)]
pub struct Options {
    /// Say what would happen, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Leave younger branches to their coordinators
    #[arg(long, default_value_t = 0, value_name = "SECONDS")]
    min_age_seconds: u32,
    /// Exit with 1 if a branch stays in doubt
    #[arg(long)]
    fail_in_doubt: bool,
}

#[derive(Serialize)]
struct SweepReport<'a> {
    shard: &'a str,
    dry_run: bool,
    #[serde(flatten)]
    totals: Totals,
    branches: &'a [Resolution],
}

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
pub struct Totals {
    committed: usize,
    rolled_back: usize,
    in_doubt: usize,
}

impl Totals {
    pub fn of(resolutions: &[Resolution]) -> Self {
        let count = |outcome: Resolved| {
            resolutions.iter().filter(|resolution| resolution.outcome == outcome).count()
        };
        Self {
            committed: count(Resolved::Committed),
            rolled_back: count(Resolved::RolledBack),
            in_doubt: count(Resolved::InDoubt),
        }
    }
}

impl std::fmt::Display for Totals {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { committed, rolled_back, in_doubt } = self;
        write!(formatter, "{committed} committed, {rolled_back} rolled back, {in_doubt} in doubt")
    }
}

pub async fn run(
    remote: &Remote,
    Options { dry_run, min_age_seconds, fail_in_doubt }: Options,
) -> Result<()> {
    let shard = &remote.endpoint.status().await?.shard;
    let options = Sweep { dry_run, min_age_ms: u64::from(min_age_seconds) * 1000 };
    let branches = &sweep(&remote.client(shard).await?, shard, options).await?;
    let totals = Totals::of(branches);
    remote.output.show(&SweepReport { shard, dry_run, totals, branches }, || {
        if branches.is_empty() {
            let old_enough = if min_age_seconds > 0 { " that is old enough" } else { "" };
            return format!("shard {shard} has nothing to resolve{old_enough}");
        }
        let rows = branches.iter().map(|branch| {
            [
                branch.xid.to_string(),
                age(branch.age_ms),
                name_of(&branch.outcome),
                branch.reason.clone(),
            ]
        });
        let (head, lead) =
            if dry_run { ("WOULD BE", "dry run, nothing changed: ") } else { ("OUTCOME", "") };
        format!("{}\n\n{lead}{totals}", table(["XID", "AGE", head, "REASON"], rows))
    })?;
    ensure!(
        !fail_in_doubt || totals.in_doubt == 0,
        "shard {shard} has branches in doubt: see each one's reason"
    );
    Ok(())
}
