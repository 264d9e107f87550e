//! What a node adds to its replica: it finds the primary, coordinates transactions across shards,
//! and asks homes for outcomes. The replica itself never dials another shard.
//!
//! # Where a request goes
//!
//! The [`Dispatcher`] offers each request to this replica's core, which answers it or says why not:
//!
//! | The core says | Then |
//! |---|---|
//! | "I am not the primary" | `to_primary` forwards it, or waits a little for an election. |
//! | "Ask the branch's home first" | `home` asks, and offers the request again if the home agrees. |
//!
//! Two requests go elsewhere first. A transaction that names other shards goes to `coordination`,
//! which runs the client crate's coordinator over `shards`. A `resolve` that does not name the home's
//! uid is put to all of `shards`. `upkeep` runs the client's resolver and collector there, unasked.
//! `levels` asks the members what they support before the core may raise the shard's level.
//!
//! # Hard rules
//!
//! - **Only what certainly had no effect is sent again.** A forward that loses its answer is an
//!   unknown outcome, and is reported as one.
//! - **A request is forwarded once at most**, so replicas that disagree on the primary make no loop.
//! - **A forward keeps the request's authority and its conditions.** A primary that could not heed
//!   a condition is made to refuse the request.
//! - **A caller chooses names, never addresses.** Those come from the members and the directory.
//! - **All connections that go out share one allowance** of files and of memory for answers. A part
//!   of it is kept for requests that free locks.
//!
//! # Left out
//!
//! Nothing here is stored: a node that dies while it coordinates leaves its branches to the
//! resolver. Reads are not spread over replicas unless they ask to be stale.

mod cached;
mod coordination;
mod forwarder;
mod home;
mod levels;
mod requester;
mod shards;
mod to_primary;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

use xashard_client::wire::{Admin, Request, Status, Transact};
use xashard_client::{Allowance, Error};

use self::coordination::Coordination;
pub use self::forwarder::BackupChunks;
pub use self::home::check_with_home;
pub use self::levels::Levels;
pub use self::requester::{Requester, Sender};
use self::shards::Shards;
pub use self::to_primary::Served;
use self::to_primary::ToPrimary;
use crate::metrics::Metrics;
use crate::runtime::Handle;
use crate::security::LiveCredentials;
use crate::txn::HomeQuestion;

pub struct Dispatcher {
    primary: Arc<ToPrimary>,
    shards: Shards,
    coordination: Coordination,
    pub levels: Levels,
}

impl Dispatcher {
    pub fn new(
        shard: String,
        handle: Handle,
        credentials: LiveCredentials,
        connections: usize,
        urgent_connections: usize,
    ) -> Self {
        let budget = handle.answer_budget().clone();
        let allowance = Allowance::new(connections, urgent_connections, move |bytes| {
            (budget.left() > 0).then(|| budget.charge(bytes))
        });
        let primary = Arc::new(ToPrimary::new(shard, handle, credentials.clone(), allowance));
        let shards = Shards::new(primary.clone(), credentials);
        let levels = Levels::new(primary.clone());
        Self { primary, coordination: Coordination::new(shards.clone()), shards, levels }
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

    pub async fn backup(&self, requester: &Requester) -> Result<BackupChunks, Error> {
        self.primary.backup(requester).await
    }

    /// The other paths are boxed, so that the common request does not carry their large futures.
    pub async fn answer(&self, request: Request, requester: &Requester) -> Served {
        if let Request::Admin(Admin::Members(members)) = &request {
            Box::pin(self.levels.meet_founders(members)).await;
        }
        match request {
            Request::Transact(transact) if self.names_other_shards(&transact) => {
                Box::pin(self.coordination.run(self.shard(), transact)).await
            }
            Request::Resolve(gtrid, asked) if asked.uid.is_none() => {
                Box::pin(self.shards.find_outcome(&gtrid, asked.dry_run)).await.into()
            }
            request => match self.primary.call(request, requester).await {
                Ok(served) => served,
                Err(question) => Box::pin(self.ask_home(question)).await,
            },
        }
    }

    fn names_other_shards(&self, transact: &Transact) -> bool {
        transact.ops.iter().filter_map(|op| op.shard.as_deref()).any(|shard| shard != self.shard())
    }

    async fn ask_home(&self, question: HomeQuestion) -> Served {
        let uid = self.handle().routing_state().borrow().uid.clone().unwrap_or_default();
        match check_with_home(&self.shards, &uid, question).await {
            Ok(request) => self.primary.call_checked(request).await,
            Err(error) => Err(error).into(),
        }
    }
}
