//! What a node adds to its replica: it finds the primary, coordinates transactions across shards,
//! and asks homes for outcomes. The replica itself never dials another shard.

mod cached;
mod caller;
mod forwarder;
mod home;
mod shards;
mod to_primary;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

use xashard_client::wire::{Reply, Request, Status, Transact};
use xashard_client::{Coordinator, Error};

pub use self::caller::{Caller, Sender};
pub use self::forwarder::Backup;
pub use self::home::check_with_home;
use self::shards::Shards;
pub use self::to_primary::Served;
use self::to_primary::ToPrimary;
use crate::metrics::Metrics;
use crate::runtime::Handle;
use crate::security::LiveCredentials;
use crate::txn::HomeQuestion;

pub struct Service {
    primary: Arc<ToPrimary>,
    shards: Shards,
    coordinator: Coordinator<Shards>,
}

impl Service {
    pub fn new(shard: String, handle: Handle, credentials: LiveCredentials) -> Self {
        let primary = Arc::new(ToPrimary::new(shard, handle, credentials.clone()));
        let shards = Shards::new(primary.clone(), credentials);
        Self { primary, coordinator: Coordinator::new(shards.clone()), shards }
    }

    /// Starts the tasks that resolve blocking branches and drop old decisions.
    pub fn start_upkeep(&self, retention: Duration, metrics: Arc<Metrics>) {
        tokio::spawn(upkeep::resolve_blockers(self.shards.clone(), metrics));
        tokio::spawn(upkeep::drop_decisions(self.shards.clone(), retention));
    }

    pub fn shard(&self) -> &str {
        &self.primary.shard
    }

    pub fn handle(&self) -> &Handle {
        &self.primary.handle
    }

    pub async fn status(&self) -> Result<Status, Error> {
        self.primary.call_checked(Request::Status).await.result?.try_into()
    }

    pub async fn backup(&self, caller: Caller) -> Result<Backup, Error> {
        self.primary.backup(caller).await
    }

    /// The other paths are boxed, so that the common request does not carry their large futures.
    pub async fn answer(&self, request: Request, caller: Caller) -> Served {
        match request {
            Request::Transact(transact) if self.names_other_shards(&transact) => {
                Box::pin(self.coordinate(transact)).await.into()
            }
            Request::Resolve(gtrid, asked) if asked.uid.is_none() => {
                Box::pin(self.shards.find_outcome(&gtrid, asked.dry_run)).await.into()
            }
            request => match self.primary.call(request, caller).await {
                Ok(served) => served,
                Err(question) => Box::pin(self.ask_home(question)).await,
            },
        }
    }

    fn names_other_shards(&self, transact: &Transact) -> bool {
        transact.ops.iter().filter_map(|op| op.shard.as_deref()).any(|shard| shard != self.shard())
    }

    async fn coordinate(&self, transact: Transact) -> Result<Reply, Error> {
        let (result, second_phase) = self.coordinator.transact(self.shard(), transact).await;
        tokio::spawn(second_phase.run());
        result.map(Reply::from)
    }

    async fn ask_home(&self, question: HomeQuestion) -> Served {
        let uid = self.handle().routing_state().borrow().uid.clone().unwrap_or_default();
        match check_with_home(&self.shards, &uid, question).await {
            Ok(request) => self.primary.call_checked(request).await,
            Err(error) => Err(error).into(),
        }
    }
}
