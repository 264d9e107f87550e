//! What runs in the Job of an XaResolution. It needs no access to Kubernetes.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Context;
use clap::Args;
use serde::de::DeserializeOwned;
use serde_json::json;
use xashard_client::resolver::{Resolution, Resolved, Sweep, sweep};
use xashard_client::wire::{BranchDetail, Directory, Finish, Outcome, Request, Verb};
use xashard_client::{Access, Client, Code, Error, Gtid, Transport, Xid};

use super::report::summarise;
use crate::crd::{BranchOutcome, BranchReport, Force, ForcedOutcome, XaResolutionSpec};

/// The time of a request has whole seconds, and is by another clock.
const CLOCK_SLACK: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Arguments {
    /// The spec of the XaResolution, as JSON
    #[arg(long, value_parser = from_json::<XaResolutionSpec>)]
    spec: XaResolutionSpec,
    /// The URLs of each shard's replicas, as JSON
    #[arg(long, value_parser = from_json::<Directory>)]
    directory: Directory,
    /// When the XaResolution was created, in seconds since 1970. No later branch is forced
    #[arg(long)]
    requested_at: Option<u64>,
    /// The file of the CA's certificate
    #[arg(long, env = "XASHARD_CA")]
    ca: Option<PathBuf>,
    /// The file of the admin token
    #[arg(long, env = "XASHARD_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// Where to write the report
    #[arg(long, default_value = "/dev/termination-log")]
    report: PathBuf,
}

/// Fails, so that Kubernetes tries again, only if the shard cannot be asked, or the home of a
/// branch that is to be forced is too busy to answer.
pub async fn resolve(arguments: Arguments) -> anyhow::Result<()> {
    let Arguments { spec, directory, requested_at, ca, token_file, report } = arguments;
    let ca = ca.as_deref().map(read).transpose()?;
    let token = token_file.as_deref().map(read).transpose()?;
    let access = Access::new(ca.as_deref().map(str::as_bytes), token.as_deref())?;
    let client = Client::new(&directory, &access)?;

    let mut branches = Vec::new();
    for order in &spec.force {
        branches.push(force(&client, &spec.shard, order, requested_at).await?);
    }
    let min_age_ms = u64::from(spec.min_age_seconds.unsigned_abs()) * 1000;
    let swept = sweep(&client, &spec.shard, Sweep { dry_run: false, min_age_ms }).await?;
    branches.extend(swept.into_iter().map(describe));

    for branch in &branches {
        println!("{}", json!(branch));
    }
    fs::write(&report, json!(summarise(branches)).to_string())
        .with_context(|| format!("cannot write the report to {}", report.display()))
}

async fn force(
    client: &Client,
    shard: &str,
    order: &Force,
    requested_at: Option<u64>,
) -> Result<BranchReport, Error> {
    let (outcome, forced_before, ended_so) = match order.outcome {
        ForcedOutcome::Commit => {
            (BranchOutcome::Committed, Code::HeuristicCommit, Outcome::Committed)
        }
        ForcedOutcome::Rollback => {
            (BranchOutcome::RolledBack, Code::HeuristicRollback, Outcome::RolledBack)
        }
    };
    let (outcome, reason) = match send_force(client, shard, order, requested_at).await {
        Ok(()) => (outcome, "it was forced".into()),
        Err(error) if error.code == forced_before => (outcome, "it had been forced".into()),
        Err(error) if error.last_outcome == Some(ended_so) => match order.gtid {
            Some(_) => (outcome, "it had ended so".into()),
            None => (outcome, "the last branch with this XID had ended so".into()),
        },
        Err(error) if error.code == Code::Unavailable => return Err(error),
        Err(error) => (BranchOutcome::Refused, error.message.clone()),
    };
    Ok(BranchReport { xid: order.xid.clone(), gtid: order.gtid.clone(), outcome, reason })
}

async fn send_force(
    client: &Client,
    shard: &str,
    order: &Force,
    requested_at: Option<u64>,
) -> Result<(), Error> {
    let xid: Xid = order.xid.parse()?;
    let gtid = match (&order.gtid, requested_at) {
        (Some(gtid), _) => Some(gtid.parse()?),
        (None, Some(second)) => Some(prepared_by(client, shard, &xid, second).await?),
        (None, None) => None,
    };
    let finish = Finish { gtid, heuristic: true, ..Finish::default() };
    let verb = match order.outcome {
        ForcedOutcome::Commit => Verb::Commit(finish),
        ForcedOutcome::Rollback => Verb::Rollback(finish),
    };
    client.call(shard, Request::Xa(xid, verb)).await.map(drop)
}

/// The GTID of the branch that has this XID now, unless the request cannot have meant it.
async fn prepared_by(client: &Client, shard: &str, xid: &Xid, second: u64) -> Result<Gtid, Error> {
    let waited =
        UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(Duration::from_secs(second));
    let BranchDetail { branch, .. } =
        client.call(shard, Request::Inspect(xid.clone())).await?.try_into()?;
    if Duration::from_millis(branch.age_ms) + CLOCK_SLACK < waited {
        let message = "this branch is younger than the XaResolution: to force it, create another";
        return Err(Error::new(Code::Protocol, message));
    }
    branch.gtid.ok_or_else(|| {
        Error::new(Code::Protocol, "this branch is not prepared: roll it back instead")
    })
}

fn describe(resolution: Resolution) -> BranchReport {
    BranchReport {
        xid: resolution.xid.to_string(),
        gtid: resolution.gtid.map(|gtid| gtid.to_string()),
        outcome: match resolution.outcome {
            Resolved::Committed => BranchOutcome::Committed,
            Resolved::RolledBack => BranchOutcome::RolledBack,
            Resolved::InDoubt => BranchOutcome::InDoubt,
        },
        reason: resolution.reason,
    }
}

fn read(path: &Path) -> anyhow::Result<String> {
    fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))
}

fn from_json<T: DeserializeOwned>(text: &str) -> serde_json::Result<T> {
    serde_json::from_str(text)
}
