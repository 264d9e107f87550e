//! `xashard xa`.

use anyhow::Result;
use futures::{StreamExt, stream};
use serde::Serialize;
use xashard_client::resolver::due_outcome;
use xashard_client::wire::{
    Branch, BranchDetail, BranchList, BranchState, Finish, HeldLock, Outcome, Request, Verb, Waiter,
};
use xashard_client::{Code, Error, Gtid, Xid};

use super::output::{age, name_of, or_dash, table};
use super::remote::Remote;
use crate::format::slots::SYSTEM_TABLE;

/// Keys cost a request for each branch, so a long list has them only for its oldest branches, and
/// for those that something waits on.
const INSPECTED: usize = 200;
const NAMES_IN_A_CELL: usize = 3;

#[derive(clap::Args)]
pub struct Options {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the prepared and heuristic branches, oldest first
    List,
    /// Show all keys that a branch holds, and all who wait for it
    Show { xid: Xid },
    /// Commit a prepared branch, unless its home decided otherwise
    Commit(EndOptions),
    /// Roll a branch back, unless its home decided otherwise
    Rollback(EndOptions),
    /// Remove a heuristic branch from the list
    Forget { xid: Xid },
}

#[derive(clap::Args)]
struct EndOptions {
    xid: Xid,
    /// Act only on the branch that was prepared at this GTID
    #[arg(long)]
    gtid: Option<Gtid>,
    /// Overrule the branch's transaction manager, or a home that cannot be asked. This may break
    /// the transaction's atomicity. The branch stays listed until it is forgotten
    #[arg(long, visible_alias = "heuristic")]
    force: bool,
}

#[derive(Serialize)]
struct Listing {
    code: Code,
    shard: String,
    uid: String,
    branches: Vec<Listed>,
}

#[derive(Serialize)]
struct Listed {
    #[serde(flatten)]
    branch: Branch,
    keys: Option<Vec<HeldLock>>,
    waiters: Option<Vec<Waiter>>,
}

pub async fn run(remote: &Remote, options: Options) -> Result<()> {
    match options.command {
        Command::List => list(remote).await,
        Command::Show { xid } => {
            let detail: BranchDetail = remote.call(Request::Inspect(xid)).await?;
            remote.output.show(&detail, || describe(&detail))
        }
        Command::Commit(options) => end(remote, options, Outcome::Committed).await,
        Command::Rollback(options) => end(remote, options, Outcome::RolledBack).await,
        Command::Forget { xid } => {
            remote.output.done(&remote.call(Request::Xa(xid, Verb::Forget)).await?, "forgotten")
        }
    }
}

async fn list(remote: &Remote) -> Result<()> {
    let BranchList { code, shard, uid, branches } = remote.call(Request::Recover).await?;
    let inspections = stream::iter(branches).enumerate().map(async |(place, branch)| {
        let mut detail: Option<BranchDetail> = None;
        if place < INSPECTED || branch.waiting > 0 {
            // It may have ended since it was listed, and its XID be in use again.
            detail = remote.call(Request::Inspect(branch.xid.clone())).await.ok();
            detail.take_if(|detail| detail.branch.gtid != branch.gtid);
        }
        let (keys, waiters) = detail.map(|detail| (detail.keys, detail.waiters)).unzip();
        Listed { branch, keys, waiters }
    });
    let listing = Listing { code, shard, uid, branches: inspections.buffered(16).collect().await };
    remote.output.show(&listing, || match listing.branches.as_slice() {
        [] => format!("shard {} has no prepared branch", listing.shard),
        branches => {
            table(["XID", "STATE", "AGE", "OWNER", "KEYS", "WAITERS"], branches.iter().map(row))
        }
    })
}

fn row(Listed { branch, keys, waiters }: &Listed) -> [String; 6] {
    let (of_slots, of_rows): (Vec<_>, Vec<_>) =
        keys.iter().flatten().partition(|lock| lock.table == SYSTEM_TABLE);
    [
        branch.xid.to_string(),
        name_of(&branch.state),
        age(branch.age_ms),
        owner(branch),
        first_few(branch.locks.saturating_sub(of_slots.len()), of_rows.into_iter().map(lock_name)),
        first_few(branch.waiting, waiters.iter().flatten().map(waiter_name)),
    ]
}

fn describe(BranchDetail { branch, keys, waiters, .. }: &BranchDetail) -> String {
    let summary = [
        branch.xid.to_string(),
        name_of(&branch.state),
        age(branch.age_ms),
        owner(branch),
        or_dash(branch.gtid.as_ref()),
    ];
    let locks = keys
        .iter()
        .map(|lock| [lock_name(lock), if lock.exclusive { "exclusive" } else { "shared" }.into()]);
    let waiters = waiters.iter().map(|waiter| {
        [waiter_name(waiter), format!("{}/{}", waiter.table, waiter.key), age(waiter.waited_ms)]
    });
    [
        table(["XID", "STATE", "AGE", "OWNER", "GTID"], [summary]),
        table(["KEY", "LOCK"], locks),
        table(["WAITER", "KEY", "WAITED"], waiters),
    ]
    .join("\n\n")
}

fn owner(branch: &Branch) -> String {
    branch.home.as_ref().map_or("external".into(), |home| format!("home {}", home.shard))
}

fn lock_name(lock: &HeldLock) -> String {
    format!("{}/{}{}", lock.table, lock.key, if lock.range { "…" } else { "" })
}

fn waiter_name(waiter: &Waiter) -> String {
    waiter.xid.as_ref().map_or("(request)".into(), Xid::to_string)
}

fn first_few(total: usize, names: impl Iterator<Item = String>) -> String {
    let mut names: Vec<String> = names.take(NAMES_IN_A_CELL).collect();
    if total > names.len() {
        names.push(format!("+{}", total - names.len()));
    }
    or_dash((!names.is_empty()).then(|| names.join(" ")))
}

async fn end(
    remote: &Remote,
    EndOptions { xid, gtid, force }: EndOptions,
    outcome: Outcome,
) -> Result<()> {
    // A node of the first release asks the home only before it forces an outcome.
    let checked =
        if force { None } else { check_home(remote, &xid, gtid.as_ref(), outcome).await? };
    let finish = Finish { gtid: gtid.or(checked), heuristic: force, ..Finish::default() };
    let (verb, done) = match outcome {
        Outcome::Committed => (Verb::Commit(finish), "committed"),
        Outcome::RolledBack => (Verb::Rollback(finish), "rolled back"),
    };
    remote.output.done(&remote.call(Request::Xa(xid, verb)).await?, done)
}

/// Returns the GTID of the branch that was checked, if it has a home.
async fn check_home(
    remote: &Remote,
    xid: &Xid,
    meant: Option<&Gtid>,
    wanted: Outcome,
) -> Result<Option<Gtid>, Error> {
    // Another use of the XID says nothing of the one that is meant, and must not be aborted.
    let branch = match (remote.call(Request::Inspect(xid.clone())).await, meant) {
        (Ok(BranchDetail { branch, .. }), Some(_)) if branch.gtid.as_ref() != meant => {
            return Ok(None);
        }
        (Err(error), Some(_)) if error.code == Code::NoBranch => return Ok(None),
        (detail, _) => detail?.branch,
    };
    let (Some(home), Some(gtid), BranchState::Prepared) = (branch.home, branch.gtid, branch.state)
    else {
        return Ok(None);
    };
    let status = remote.endpoint.status().await?;
    let (client, uid) = (remote.client(&status.shard).await?, status.uid.unwrap_or_default());
    // Only a rollback may make an undecided home abort.
    let (due, reason) =
        due_outcome(&client, &uid, xid, &gtid, &home, wanted == Outcome::Committed).await?;
    if due != wanted {
        return Err(Error::new(
            Code::Protocol,
            format!("branch {xid} cannot end that way, since {reason}: run `xashard resolve`"),
        ));
    }
    Ok(Some(gtid))
}
