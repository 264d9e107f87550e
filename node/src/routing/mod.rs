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
//! Some requests go elsewhere first, through `shards`, which reaches any shard by its name:
//!
//! | The request | Goes to |
//! |---|---|
//! | A transaction that names other shards | The client crate's coordinator, in this node |
//! | The same with an idempotency key | `once`, in the primary's node |
//! | A transaction in several requests | `hosted`, in the primary's node |
//! | A read at a snapshot, or the feed | `snapshots` or `feeds`, which send an `inquiry` to all primaries |
//! | One on a sharded table | `sharded`, which names its shards, and then on as any other |
//! | One with `?shard=` | That shard |
//! | A `resolve` that does not name the home's uid | All shards |
//!
//! Unasked, `upkeep` runs the client's resolver and collector, and the search for `deadlocks`.
//! `levels` asks the members what they support before the core may raise the shard's level.
//!
//! # Hard rules
//!
//! - **Only what certainly had no effect is sent again.** A forward that loses its answer is an
//!   unknown outcome, and is reported as one.
//! - **A request is forwarded once at most**, so replicas that disagree on the primary make no loop.
//! - **A forward keeps the request's authority and its conditions.** A primary that could not heed
//!   a condition is made to refuse the request.
//! - **A limited token is checked before its request leaves**, since other shards see only the node's.
//! - **A caller chooses names, never addresses.** Those come from the members and the directory.
//! - **All connections that go out share one allowance** of files and of memory for answers. A part
//!   of it is kept for requests that free locks.
//!
//! # Left out
//!
//! Nothing here is stored: a node that dies while it coordinates leaves its branches to the
//! resolver. Reads are not spread over replicas unless they ask to be stale.

mod cached;
mod charging;
pub mod deadlocks;
mod feeds;
mod forwarder;
mod home;
mod hosted;
mod inquiry;
mod levels;
mod once;
mod requester;
mod sharded;
mod shards;
pub mod snapshots;
mod to_primary;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

use xashard_client::wire::{Admin, FullTransact, Reply, Request, Slots, Status};
use xashard_client::{Allowance, Coordinator, Endpoint, Error, Transport};

use self::charging::{ChargingShards, gathering};
use self::feeds::Feeds;
pub use self::forwarder::BackupChunks;
pub use self::home::check_with_home;
pub use self::hosted::{Hosted, TransactionId};
pub use self::inquiry::Inquirer;
pub use self::levels::Levels;
pub use self::once::{Once, OwnCore};
pub use self::requester::{Requester, Sender};
use self::sharded::Sharded;
use self::shards::Shards;
use self::snapshots::Snapshots;
pub use self::to_primary::Served;
use self::to_primary::ToPrimary;
use crate::metrics::Metrics;
use crate::replica::{Inquiry, NodeRequest};
use crate::runtime::Handle;
use crate::security::LiveCredentials;
use crate::slots::placement::Placement;
use crate::txn::{At, Authority, Conditions, Grant, HomeQuestion, Keyed, validate};

pub struct Dispatcher {
    primary: Arc<ToPrimary>,
    shards: Shards,
    coordinator: Coordinator<ChargingShards>,
    pub hosted: Hosted,
    pub snapshots: Snapshots,
    pub feeds: Feeds,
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
        let coordinator = Coordinator::new(ChargingShards(shards.clone()));
        let (hosted, snapshots) = (Hosted::new(shards.clone()), Snapshots::new(shards.clone()));
        let feeds = Feeds::new(shards.clone());
        Self { primary, coordinator, hosted, snapshots, feeds, shards, levels }
    }

    /// Starts the tasks that free blocked requests, and that drop what is past its retention.
    pub fn start_upkeep(
        &self,
        of_decisions: Duration,
        of_receipts: Duration,
        metrics: Arc<Metrics>,
    ) {
        tokio::spawn(upkeep::resolve_blockers(self.shards.clone(), metrics));
        tokio::spawn(upkeep::tend_slots(self.shards.clone()));
        tokio::spawn(upkeep::break_deadlocks(self.shards.clone()));
        tokio::spawn(upkeep::drop_decisions(self.shards.clone(), of_decisions));
        tokio::spawn(upkeep::age_receipts(self.shards.clone(), of_receipts));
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

    /// The reply is the JSON of [`Waits`](crate::txn::Waits).
    pub async fn waits(&self, requester: &Requester) -> Served {
        let ask = |primary: Endpoint| async move { primary.waits().await.map(Reply::from) };
        self.primary.call_as_node(NodeRequest::Waits, requester, ask).await
    }

    pub async fn inquire(&self, inquiry: Inquiry, requester: &Requester) -> Served {
        inquiry::of_own_primary(&self.primary, inquiry, requester).await
    }

    pub async fn slots(&self) -> Result<Slots, Error> {
        sharded::slots(&self.shards).await
    }

    pub async fn answer(&self, request: Request, requester: &Requester) -> Served {
        let Conditions { authority, grant, .. } = &requester.conditions;
        if let Some(Err(error)) = grant.as_ref().map(|it| self.check_grant(it, &request, requester))
        {
            return Err(error).into();
        }
        // Other shards would see only this node's token.
        if *authority == Authority::Application
            && let Err(error) = validate::no_system_ops(request.ops())
        {
            return Err(error).into();
        }
        if let Request::Admin(Admin::Members(members)) = &request {
            Box::pin(self.levels.meet_founders(members)).await;
        }
        let layout = self.primary.layout();
        if sharded::needs_routes(&request, requester, &layout) {
            return Box::pin(Sharded { node: self, requester }.answer(request, layout)).await;
        }
        let sets_directory = matches!(request, Request::Admin(Admin::Directory(_)));
        let mut served = self.send(request, requester).await;
        // Until a new shard has the layout, it takes a sharded table's name for a plain one's.
        if sets_directory && served.result.is_ok() && self.primary.is_primary() {
            Box::pin(sharded::spread_layout(&self.shards)).await.ok();
        }
        if let (Some(grant), Ok(Reply::TableList(list))) = (grant, &mut served.result) {
            list.tables.retain(|table| grant.covers(&table.name));
        }
        served
    }

    /// To the shards that the request names. The other paths are boxed, so that the common request
    /// does not carry their large futures.
    async fn send(&self, request: Request, requester: &Requester) -> Served {
        let Conditions { keyed, scans, snapshot, .. } = &requester.conditions;
        if let Some(at) = snapshot.filter(|at| !self.core_reads_at(*at, &request)) {
            return Box::pin(self.snapshots.read(request, at, requester)).await;
        }
        match (request, keyed, &requester.other_shard) {
            (request, Some(keyed), other) if other.is_some() || self.spans_shards(&request) => {
                Box::pin(self.run_once(request, keyed, requester, None)).await
            }
            (request, _, Some(shard)) => Box::pin(self.ask_other(shard, request, requester)).await,
            (request, ..) if self.spans_shards(&request) => {
                let Request::Transact(transact) = request else {
                    unreachable!("only it spans shards")
                };
                Box::pin(self.coordinate(FullTransact::join(transact, scans))).await
            }
            (Request::Resolve(gtrid, asked), ..) if asked.uid.is_none() => {
                Box::pin(self.shards.find_outcome(&gtrid, asked.dry_run)).await.into()
            }
            (request, ..) => match self.primary.call(request, requester).await {
                Ok(served) => served,
                Err(question) => Box::pin(self.ask_home(question)).await,
            },
        }
    }

    /// A client needs the status to find its way, even of a shard that it may not use.
    fn check_grant(
        &self,
        grant: &Grant,
        request: &Request,
        requester: &Requester,
    ) -> Result<(), Error> {
        if *request == Request::Status {
            return Ok(());
        }
        if requester.conditions.keyed.is_some() {
            grant.check_writes("store an Idempotency-Key")?;
        }
        requester.other_shard.iter().try_for_each(|shard| grant.check_shard(shard))?;
        grant.check(request, self.shard())
    }

    /// Every other read at a snapshot is turned into requests of this kind.
    fn core_reads_at(&self, at: At, request: &Request) -> bool {
        at != At::Now && matches!(request, Request::Transact(_)) && !self.spans_shards(request)
    }

    fn spans_shards(&self, request: &Request) -> bool {
        let mut named = request.ops().iter().filter_map(|op| op.shard.as_deref());
        matches!(request, Request::Transact(_)) && named.any(|shard| shard != self.shard())
    }

    async fn coordinate(&self, transact: FullTransact) -> Served {
        gathering(async {
            let (result, second_phase) =
                self.coordinator.transact_full(self.shard(), transact).await;
            tokio::spawn(second_phase.run());
            result
        })
        .await
    }

    /// `None` if this replica is the primary.
    async fn pass_to_primary(&self, request: &Request, requester: &Requester) -> Option<Served> {
        let ask = |primary: Endpoint| {
            let (request, extras) = (request.clone(), requester.extras(request));
            async move { primary.call_with(request, extras).await }
        };
        self.primary.pass_on(requester, false, ask).await
    }

    async fn run_once(
        &self,
        request: Request,
        keyed: &Keyed,
        requester: &Requester,
        placement: Option<Placement>,
    ) -> Served {
        if let Some(served) = self.pass_to_primary(&request, requester).await {
            return served;
        }
        let shard = requester.other_shard.as_deref().unwrap_or(self.shard());
        let once =
            Once::new(request, keyed.clone(), &requester.conditions, shard).placed_by(placement);
        gathering(async {
            let shards = ChargingShards(self.shards.clone());
            let (result, second_phase) = once.run(shards, self.shards.own_home()).await;
            second_phase.map(|second_phase| tokio::spawn(second_phase.run()));
            result
        })
        .await
    }

    async fn ask_other(&self, shard: &str, request: Request, requester: &Requester) -> Served {
        let mut extras = requester.extras(&request);
        // On a sharded table the name keeps that shard from routing it again. An older release would refuse it.
        extras.shard.take_if(|_| {
            self.primary.layout().tables.is_empty() && requester.conditions.grant.is_none()
        });
        let result = self.shards.call_with(shard, request, extras).await;
        Served { share: Some(self.primary.charge(&result)), ..result.into() }
    }

    async fn ask_home(&self, question: HomeQuestion) -> Served {
        let uid = self.handle().routing_state().borrow().uid.clone().unwrap_or_default();
        match check_with_home(&self.shards, &uid, question).await {
            Ok(request) => self.primary.call_checked(request).await,
            Err(error) => Err(error).into(),
        }
    }
}
