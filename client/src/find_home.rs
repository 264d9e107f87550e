//! The outcome of a transaction whose home is not known.
//!
//! A gtrid does not name its home, and a shard with no decision cannot tell whether it is that
//! home. So `aborted` is true only once every shard has logged that it will not commit it.

use futures::StreamExt;
use futures::stream::FuturesUnordered;

use crate::resolver::ask_home;
use crate::transport::insist;
use crate::wire::{Branch, BranchDetail, Decided, Outcome, Request, Resolve, Verdict};
use crate::{Code, Error, Gtrid, Transport, Xid};

/// As the `uid` of a [`Resolve`]: the shard is to answer as if it were the home, for a caller that
/// asks all shards. One that has lost events then says `expired` where it would say `aborted`.
pub const ANY_UID: &str = "*";

enum Finding {
    /// From the home.
    Final(Result<Verdict, Error>),
    IfHome(Result<Decided, Error>),
    /// The shard has no decision, but recalls that its own branch committed.
    BranchCommitted,
}

/// Asks `shards`, one of which must be the home. Unless this is a dry run, a transaction that is
/// undecided is aborted.
pub async fn find_outcome(
    transport: &impl Transport,
    shards: &[impl AsRef<str> + Sync],
    gtrid: &Gtrid,
    dry_run: bool,
) -> Result<Verdict, Error> {
    if gtrid.begun_ms().is_none() {
        let why = "no coordinator of xashard began it, so no shard decides it: ask its manager";
        return Err(Error::new(Code::NotFound, format!("transaction {gtrid} has no home; {why}")));
    }
    // Nothing is logged at first: most often some shard knows the home, or is it and has committed.
    let (mut aborts, mut had_committed_branch) = (false, false);
    loop {
        let mut findings = FuturesUnordered::new();
        for shard in shards {
            findings.push(ask(transport, shard.as_ref(), gtrid, aborts, dry_run));
        }
        let (mut outcomes, mut has_committed_branch) = (Vec::new(), false);
        while let Some(finding) = findings.next().await {
            match finding {
                Finding::Final(verdict) => return verdict,
                Finding::IfHome(outcome) => outcomes.push(outcome),
                Finding::BranchCommitted => has_committed_branch = true,
            }
        }
        let outcomes: Vec<Decided> = outcomes.into_iter().collect::<Result<_, _>>()?;
        if had_committed_branch {
            // Its home has dropped the decision, or is none of these shards any more.
            return Ok(Verdict { code: Code::Ok, outcome: Decided::Expired, participants: vec![] });
        }
        if has_committed_branch {
            // It may have committed since its home was asked.
            had_committed_branch = true;
            continue;
        }
        let is_undecided = |outcome: &Decided| *outcome == Decided::Undecided;
        let outcome = match outcomes.iter().filter(|outcome| is_undecided(outcome)).count() {
            0 if outcomes.contains(&Decided::Expired) => Decided::Expired,
            0 => Decided::Aborted,
            undecided if dry_run && undecided == outcomes.len() => Decided::Undecided,
            // In a dry run too, if one shard has given the transaction up: that may not be the home.
            _ => {
                aborts = true;
                continue;
            }
        };
        return Ok(Verdict { code: Code::Ok, outcome, participants: vec![] });
    }
}

async fn ask(
    transport: &impl Transport,
    shard: &str,
    gtrid: &Gtrid,
    aborts: bool,
    dry_run: bool,
) -> Finding {
    let resolve = |uid: Option<String>| {
        let request = Request::Resolve(gtrid.clone(), Resolve { uid, dry_run: !aborts });
        insist::<Verdict>(transport, shard, request)
    };
    let outcome = match resolve(Some(ANY_UID.into())).await {
        // A shard of level 1 may not know that word, and then answers so with none.
        Err(error) if error.code == Code::NotFound => resolve(None).await,
        verdict => verdict,
    };
    let outcome = match outcome {
        Ok(verdict) if verdict.outcome == Decided::Committed => return Finding::Final(Ok(verdict)),
        Ok(verdict) => verdict.outcome,
        Err(error) => {
            return Finding::IfHome(Err(Error::outcome_unknown(format!(
                "shard {shard} may be the home of {gtrid}, and cannot say ({}): ask again, or ask the home with its `uid`",
                error.message
            ))));
        }
    };
    let Ok(xid) = Xid::on_shard(gtrid, shard) else { return Finding::IfHome(Ok(outcome)) };
    match insist::<BranchDetail>(transport, shard, Request::Inspect(xid)).await {
        Ok(BranchDetail { branch: Branch { home: Some(home), .. }, .. }) => {
            Finding::Final(ask_home(transport, gtrid, &home, dry_run).await)
        }
        Err(error) if error.last_outcome == Some(Outcome::Committed) => Finding::BranchCommitted,
        _ => Finding::IfHome(Ok(outcome)),
    }
}
