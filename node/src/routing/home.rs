//! Lets others than its coordinator end a branch only as the branch's home has decided.

use xashard_client::resolver::due_outcome;
use xashard_client::wire::{Outcome, Request, Verb};
use xashard_client::{Code, Error, Transport};

use crate::txn::HomeQuestion;

/// Returns the request, now tied to the branch that was asked about, if it may go ahead.
pub async fn check_with_home(
    shards: &impl Transport,
    shard_uid: &str,
    HomeQuestion { mut request, home, gtid }: HomeQuestion,
) -> Result<Request, Error> {
    let (xid, wanted, finish) = match &mut request {
        Request::Xa(xid, Verb::Commit(finish)) => (xid, Outcome::Committed, finish),
        Request::Xa(xid, Verb::Rollback(finish)) => (xid, Outcome::RolledBack, finish),
        _ => return Err(Error::invalid("only a commit or a rollback can be checked with a home")),
    };
    // A commit that comes too early is refused without making the home abort.
    let dry_run = wanted == Outcome::Committed;
    match due_outcome(shards, shard_uid, xid, &gtid, &home, dry_run).await {
        Ok((due, _)) if due == wanted => {}
        Ok((_, reason)) => {
            let message =
                format!("branch {xid} cannot end that way, as its {reason}: resolve it instead");
            return Err(Error::new(Code::Protocol, message));
        }
        Err(_) if finish.heuristic => {}
        Err(error) => {
            return Err(Error::unavailable(format!(
                "branch {xid} stays prepared: {}",
                error.message
            )));
        }
    }
    finish.gtid = Some(gtid);
    Ok(request)
}
