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
        // A home that is only busy has an answer, which no force may overrule.
        Err(error) if finish.heuristic && !error.past_limit => {}
        Err(error) => {
            return Err(Error::unavailable(format!(
                "branch {xid} was left as it is: {}",
                error.message
            )));
        }
    }
    finish.gtid = Some(gtid);
    Ok(request)
}

#[cfg(test)]
mod tests {
    use xashard_client::wire::{Finish, Home, Reply};

    use super::*;

    #[derive(Clone)]
    struct Failing(Error);

    impl Transport for Failing {
        async fn call(&self, _: &str, _: Request) -> Result<Reply, Error> {
            Err(self.0.clone())
        }
    }

    #[tokio::test]
    async fn an_outcome_is_forced_past_a_home_that_is_down_but_not_past_a_busy_one() {
        for (failure, forced) in [(Error::unavailable(""), true), (Error::overloaded(""), false)] {
            let force = Verb::Rollback(Finish { heuristic: true, ..Finish::default() });
            let question = HomeQuestion {
                request: Request::Xa("x".parse().unwrap(), force),
                home: Home { shard: "west".into(), uid: "w".into() },
                gtid: "e:1".parse().unwrap(),
            };
            assert_eq!(check_with_home(&Failing(failure), "e", question).await.is_ok(), forced);
        }
    }
}
