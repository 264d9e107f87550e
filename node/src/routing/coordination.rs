//! Coordinates a transaction across shards, and charges the results that it gathers on the way.

use std::cell::RefCell;

use xashard_client::wire::{Reply, Request, Transact, Verb};
use xashard_client::{Code, Coordinator, Error, Transport};

use super::shards::Shards;
use super::to_primary::Served;
use crate::budget::Share;
use crate::txn::RESULT_BYTES;

tokio::task_local! {
    /// One shard's results are held while the transaction waits for the next shard's locks.
    static GATHERED: RefCell<Vec<Share>>;
}

pub struct Coordination(Coordinator<ChargingShards>);

#[derive(Clone)]
struct ChargingShards(Shards);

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
    async fn call(&self, shard: &str, request: Request) -> Result<Reply, Error> {
        if matches!(request, Request::Xa(_, Verb::Start(_))) {
            self.check_room()?;
        }
        let result = self.0.call(shard, request).await;
        GATHERED.try_with(|shares| shares.borrow_mut().push(self.0.own.charge(&result))).ok();
        result
    }
}

impl Coordination {
    pub fn new(shards: Shards) -> Self {
        Self(Coordinator::new(ChargingShards(shards)))
    }

    pub async fn run(&self, own_shard: &str, transact: Transact) -> Served {
        let running = async {
            let (result, second_phase) = self.0.transact(own_shard, transact).await;
            tokio::spawn(second_phase.run());
            let share = GATHERED.with(RefCell::take).into_iter().reduce(Share::join);
            Served { share, ..result.map(Reply::from).into() }
        };
        GATHERED.scope(RefCell::default(), running).await
    }
}
