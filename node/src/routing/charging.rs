//! How a node that coordinates reaches shards: it charges the results that it gathers on the way.

use std::cell::RefCell;

use xashard_client::wire::{Extras, Reply, Request};
use xashard_client::{Code, Error, Transport};

use super::once::OwnCore;
use super::shards::Shards;
use super::to_primary::Served;
use crate::budget::Share;
use crate::runtime::{Charged, into_error};
use crate::txn::{Conditions, RESULT_BYTES};

tokio::task_local! {
    /// One shard's results are held while the transaction waits for the next shard's locks.
    static GATHERED: RefCell<Vec<Share>>;
}

#[derive(Clone)]
pub struct ChargingShards(pub Shards);

/// Runs a coordinator's `work`. What that gathers stays charged until the answer is read.
pub async fn gathering<R: Into<Reply>>(work: impl Future<Output = Result<R, Error>>) -> Served {
    let running = async {
        let result = work.await.map(R::into);
        let share = GATHERED.with(RefCell::take).into_iter().reduce(Share::join);
        Served { share, ..result.into() }
    };
    GATHERED.scope(RefCell::default(), running).await
}

impl ChargingShards {
    fn check_room(&self) -> Result<(), Error> {
        let gathered = GATHERED.try_with(|all| all.borrow().iter().map(Share::bytes).sum());
        match gathered.unwrap_or(0) {
            RESULT_BYTES.. => Err(Error::new(
                Code::RolledBack,
                format!(
                    "the results pass the limit of {RESULT_BYTES} bytes: read less in one request"
                ),
            )),
            // The next answer would wait for room, which transactions that wait likewise may all hold.
            1.. if self.0.own.handle.answer_budget().left() == 0 => Err(Error::overloaded(
                "the replica holds too many large answers that are not read yet: try again shortly",
            )),
            _ => Ok(()),
        }
    }
}

impl Transport for ChargingShards {
    fn call(
        &self,
        shard: &str,
        request: Request,
    ) -> impl Future<Output = Result<Reply, Error>> + Send {
        self.call_with(shard, request, Extras::default())
    }

    async fn call_with(
        &self,
        shard: &str,
        request: Request,
        extras: Extras,
    ) -> Result<Reply, Error> {
        if !request.ops().is_empty() {
            self.check_room()?;
        }
        let result = self.0.call_with(shard, request, extras).await;
        GATHERED.try_with(|shares| shares.borrow_mut().push(self.0.own.charge(&result))).ok();
        result
    }
}

impl OwnCore for ChargingShards {
    async fn call_core(&self, request: Request, conditions: Conditions) -> Result<Reply, Error> {
        let Charged { answered, share } = self.0.own.handle.call(request, conditions).await;
        GATHERED.try_with(|shares| shares.borrow_mut().extend(share)).ok();
        answered.map_err(into_error)
    }
}
