//! Ends prepared branches as their homes decided. It never guesses: a branch whose outcome cannot
//! be known stays prepared, and is reported as in doubt.

use std::collections::BTreeMap;

use futures::future::join_all;
use serde::{Deserialize, Serialize};

pub use crate::find_home::{ANY_UID, find_outcome};
use crate::transport::insist;
use crate::wire::{
    Answer, Branch, BranchList, BranchState, Decided, Finish, Home, Outcome, Request, Resolve,
    Verb, Verdict,
};
use crate::{Code, Error, Gtid, Gtrid, Transport, Xid};

/// How many branches of one home are resolved at once, and so share their fsyncs.
const BATCH: usize = 128;

/// What became of a branch or, in a dry run, what would.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resolution {
    pub xid: Xid,
    pub gtid: Option<Gtid>,
    pub age_ms: u64,
    pub outcome: Resolved,
    pub reason: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Resolved {
    Committed,
    RolledBack,
    InDoubt,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Sweep {
    /// Change nothing, on the shard or at the homes.
    pub dry_run: bool,
    /// Leave out younger branches, whose coordinators are probably still at work.
    pub min_age_ms: u64,
}

/// Resolves every prepared branch of `shard`. A home that is down delays no other home's branches.
/// Heuristic branches have ended already, and are left out.
pub async fn sweep(
    transport: &impl Transport,
    shard: &str,
    options: Sweep,
) -> Result<Vec<Resolution>, Error> {
    let list: BranchList = insist(transport, shard, Request::Recover).await?;
    let mut by_home: BTreeMap<Option<&str>, Vec<&Branch>> = BTreeMap::new();
    for branch in &list.branches {
        if branch.state == BranchState::Prepared && branch.age_ms >= options.min_age_ms {
            by_home.entry(branch.home.as_ref().map(|home| &*home.shard)).or_default().push(branch);
        }
    }
    let mut homes = Vec::new();
    for branches in by_home.values() {
        homes.push(resolve_batches(transport, shard, &list.uid, branches, options.dry_run));
    }
    let mut resolutions: Vec<Resolution> = join_all(homes).await.into_iter().flatten().collect();
    resolutions.sort_by_key(|resolution| std::cmp::Reverse(resolution.age_ms));
    Ok(resolutions)
}

/// Resolves one branch of `shard`, whose present uid is `shard_uid`.
pub async fn resolve_branch(
    transport: &impl Transport,
    shard: &str,
    shard_uid: &str,
    branch: &Branch,
    dry_run: bool,
) -> Resolution {
    report(branch, try_resolve(transport, shard, shard_uid, branch, dry_run).await)
}

/// The outcome that `home` demands of the branch prepared at `gtid`, and why. An error means that
/// it cannot be known now. Unless this is a dry run, an undecided home decides for abort.
pub async fn due_outcome(
    transport: &impl Transport,
    shard_uid: &str,
    xid: &Xid,
    gtid: &Gtid,
    home: &Home,
    dry_run: bool,
) -> Result<(Outcome, String), Error> {
    judge(&ask_for(transport, xid, home, dry_run).await?, shard_uid, gtid, home)
}

/// Whether the request that would commit this branch is waiting at its home, from a coordinator
/// that shows no other sign of life.
pub async fn is_being_decided(transport: &impl Transport, branch: &Branch) -> bool {
    let Some(home) = &branch.home else { return false };
    ask_for(transport, &branch.xid, home, true).await.is_ok_and(|verdict| {
        verdict.outcome == Decided::Undecided && !verdict.participants.is_empty()
    })
}

async fn ask_for(
    transport: &impl Transport,
    xid: &Xid,
    home: &Home,
    dry_run: bool,
) -> Result<Verdict, Error> {
    ask_home(transport, &xid.gtrid(), home, dry_run).await.map_err(|error| {
        let message = format!("home {} cannot say: {}", home.shard, error.message);
        error.with(|error| error.message = message)
    })
}

fn judge(
    verdict: &Verdict,
    shard_uid: &str,
    gtid: &Gtid,
    home: &Home,
) -> Result<(Outcome, String), Error> {
    let shard = &home.shard;
    let listed = verdict.participants.iter().any(|participant| participant.gtid == *gtid);
    let (outcome, finding) = match verdict.outcome {
        Decided::Committed if listed => (Outcome::Committed, "decided to commit"),
        Decided::Committed => (Outcome::RolledBack, "committed without this branch"),
        Decided::Aborted => (Outcome::RolledBack, "decided to abort"),
        Decided::Undecided => (Outcome::RolledBack, "has not decided, and would abort"),
        Decided::Expired if *gtid.uid == *shard_uid => {
            (Outcome::RolledBack, "can no longer commit it")
        }
        // The branch may have committed after the backup, which let the home drop the decision.
        Decided::Expired => {
            return Err(Error::new(
                Code::NotFound,
                format!(
                    "home {shard} keeps no decision, and the branch is from before a restore: force its outcome"
                ),
            ));
        }
    };
    Ok((outcome, format!("home {shard} {finding}")))
}

pub(crate) async fn ask_home(
    transport: &impl Transport,
    gtrid: &Gtrid,
    home: &Home,
    dry_run: bool,
) -> Result<Verdict, Error> {
    let resolve = Resolve { uid: Some(home.uid.clone()), dry_run };
    insist(transport, &home.shard, Request::Resolve(gtrid.clone(), resolve)).await
}

pub(crate) fn ending(outcome: Outcome, finish: Finish) -> Verb {
    match outcome {
        Outcome::Committed => Verb::Commit(finish),
        Outcome::RolledBack => Verb::Rollback(finish),
    }
}

async fn resolve_batches(
    transport: &impl Transport,
    shard: &str,
    shard_uid: &str,
    branches: &[&Branch],
    dry_run: bool,
) -> Vec<Resolution> {
    let mut resolutions = Vec::with_capacity(branches.len());
    for batch in branches.chunks(BATCH) {
        let mut tries = Vec::new();
        for branch in batch {
            tries.push(try_resolve(transport, shard, shard_uid, branch, dry_run));
        }
        let results = join_all(tries).await;
        let is_outage = |result: &Result<_, Error>| {
            result.as_ref().is_err_and(|error| error.code == Code::Unavailable)
        };
        let outage = results.iter().all(is_outage).then(|| results[0].clone());
        resolutions
            .extend(batch.iter().zip(results).map(|(branch, result)| report(branch, result)));
        if let Some(outage) = outage {
            // Each further batch would wait as long, in vain.
            let rest = &branches[resolutions.len()..];
            resolutions.extend(rest.iter().map(|branch| report(branch, outage.clone())));
            break;
        }
    }
    resolutions
}

async fn try_resolve(
    transport: &impl Transport,
    shard: &str,
    shard_uid: &str,
    branch: &Branch,
    dry_run: bool,
) -> Result<(Outcome, String), Error> {
    let (Some(home), Some(gtid)) = (&branch.home, &branch.gtid) else {
        return Err(Error::new(
            Code::NotFound,
            "it belongs to an outside transaction manager: let that finish it, or force its outcome",
        ));
    };
    let verdict = ask_for(transport, &branch.xid, home, dry_run).await?;
    let (outcome, reason) = judge(&verdict, shard_uid, gtid, home)?;
    if dry_run {
        return Ok((outcome, reason));
    }
    let finish = Finish { gtid: Some(gtid.clone()), ..Finish::default() };
    let request = Request::Xa(branch.xid.clone(), ending(outcome, finish));
    match insist::<Answer>(transport, shard, request).await {
        Ok(_) => Ok((outcome, reason)),
        // A home drops a commit once its branches have ended, so `expired` then says nothing.
        Err(error) if error.code == Code::NoBranch => match error.last_outcome {
            None if verdict.outcome == Decided::Expired => Err(Error::new(
                Code::NoBranch,
                "it had just ended, and neither its shard nor its home remembers how",
            )),
            known => Ok((known.unwrap_or(outcome), format!("it had just ended; {reason}"))),
        },
        Err(error) => {
            Err(error.with(|error| error.message = format!("{reason}, but {}", error.message)))
        }
    }
}

fn report(branch: &Branch, result: Result<(Outcome, String), Error>) -> Resolution {
    let (outcome, reason) = match result {
        Ok((Outcome::Committed, reason)) => (Resolved::Committed, reason),
        Ok((Outcome::RolledBack, reason)) => (Resolved::RolledBack, reason),
        Err(error) => (Resolved::InDoubt, error.message.clone()),
    };
    Resolution {
        xid: branch.xid.clone(),
        gtid: branch.gtid.clone(),
        age_ms: branch.age_ms,
        outcome,
        reason,
    }
}
