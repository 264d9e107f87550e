//! Transactions in several requests, for programs that have nothing but HTTP.
//!
//! The primary of the shard that was asked *hosts* each: it runs the client crate's coordinator in a
//! task, and other replicas forward to it. Its own shard is the home, and logs a decision even for a
//! transaction that only read. Nothing else is stored. For an id that it does not host, a primary
//! asks its shard for that decision, which aborts the transaction if there is none. So an outcome
//! never rests on who believes that it is the host.

mod host;
mod id;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{Instant, timeout};
use xashard_client::limits::{DEFAULT_LOCK_WAIT_MS, DEFAULT_TIMEOUT_MS, WAIT_MS};
use xashard_client::wire::{
    Answer, Begin, Begun, Decided, Finish, FullOp, Outcome, Reply, Request, Verb,
};
use xashard_client::{Code, Coordinator, Endpoint, Error, Gtrid, Json, Transport, Xid};

use self::host::{Call, Host};
pub use self::id::TransactionId;
use super::charging::ChargingShards;
use super::shards::Shards;
use super::{Requester, Served};
use crate::txn::validate;

const HOSTED: usize = 10_000;
/// Beyond so many, the oldest is told only that it was rolled back, and not why.
const REMEMBERED_ROLLBACKS: usize = 20_000;
/// A shard that is down holds no locks for a branch that was not prepared.
const FREEING_LIMIT: Duration = Duration::from_secs(1);

pub struct Hosted {
    shards: Shards,
    coordinator: Coordinator<ChargingShards>,
    table: Arc<Mutex<Table>>,
}

#[derive(Default)]
struct Table {
    hosts: BTreeMap<Gtrid, Host>,
    rolled_back: BTreeMap<Gtrid, Code>,
}

impl Table {
    fn remember(&mut self, gtrid: Gtrid, code: Code) {
        if self.rolled_back.len() >= REMEMBERED_ROLLBACKS {
            self.rolled_back.pop_first();
        }
        self.rolled_back.insert(gtrid, code);
    }
}

impl Hosted {
    pub fn new(shards: Shards) -> Self {
        let coordinator = Coordinator::new(ChargingShards(shards.clone()));
        Self { shards, coordinator, table: Arc::default() }
    }

    /// The reply is the JSON of a [`Begun`].
    pub async fn begin(&self, begin: &Begin, requester: &Requester) -> Result<Served, Error> {
        validate::begin(begin)?;
        self.check_grant(requester)?;
        let begun = |id: String| Json::of(&Begun::new(id)).map(Reply::from);
        let ask = |primary: Endpoint| async move { begun(primary.begin(begin).await?) };
        Ok(match self.shards.own.pass_on(requester, true, ask).await {
            Some(served) => served,
            None => begun(self.start(begin, requester)?.to_string()).into(),
        })
    }

    pub async fn run(
        &self,
        id: &TransactionId,
        ops: Vec<FullOp>,
        requester: &Requester,
    ) -> Result<Served, Error> {
        self.check(id, requester)?;
        // What is refused here leaves the transaction as it was.
        let (ops, scans) = FullOp::split(ops);
        validate::no_system_ops(&ops).and(validate::ops_of_all_shards(&ops, &scans))?;
        if let Some(grant) = &requester.conditions.grant {
            grant.check_ops(&ops)?;
            // Slots may move while the ops run.
            let layout = self.shards.own.layout();
            if ops.iter().any(|op| op.shard.is_none() && layout.is_sharded(&op.table)) {
                self.shards.names().iter().try_for_each(|shard| grant.check_shard(shard))?;
            }
        }
        let ops = FullOp::join(ops, &scans);
        let ask = |primary: Endpoint| {
            // Only the primary knows how long it may wait. The loss of that ends the forward.
            let (primary, ops) =
                (primary.with_timeout(Duration::from_millis(2 * WAIT_MS)), ops.clone());
            async move {
                let results = Some(primary.run(&id.to_string(), ops).await?);
                Ok(Answer { results, ..Answer::default() }.into())
            }
        };
        if let Some(served) = self.shards.own.pass_on(requester, false, ask).await {
            return Ok(served);
        }
        self.check_shard_names(&ops)?;
        match self.call_host(id, Call::Run(ops)).await {
            Some(served) => Ok(served),
            None => Err(self.outcome(id).await?.map_or_else(too_late, rolled_back)),
        }
    }

    pub async fn commit(&self, id: &TransactionId, requester: &Requester) -> Result<Served, Error> {
        self.check(id, requester)?;
        let ask =
            |primary: Endpoint| async move { Ok(primary.commit(&id.to_string()).await?.into()) };
        if let Some(served) = self.shards.own.pass_on(requester, false, ask).await {
            return Ok(served);
        }
        if let Some(served) = self.call_host(id, Call::Commit).await {
            return Ok(served);
        }
        self.outcome(id).await?.map_or_else(|| Ok(done(id)), |code| Err(rolled_back(code)))
    }

    pub async fn rollback(
        &self,
        id: &TransactionId,
        requester: &Requester,
    ) -> Result<Served, Error> {
        self.check(id, requester)?;
        let ask =
            |primary: Endpoint| async move { Ok(primary.rollback(&id.to_string()).await?.into()) };
        if let Some(served) = self.shards.own.pass_on(requester, false, ask).await {
            return Ok(served);
        }
        if let Some(host) = self.host(id) {
            host.roll_back().await;
        }
        self.outcome(id).await?.map(|_| done(id)).ok_or_else(too_late)
    }

    fn check(&self, id: &TransactionId, requester: &Requester) -> Result<(), Error> {
        self.check_grant(requester)?;
        if let Some((grant, host)) = requester.conditions.grant.as_ref().zip(self.host(id)) {
            grant.check_starter(host.starter.as_deref())?;
        }
        let (began, own) = (&id.home.shard, &self.shards.own.shard);
        if began == own {
            return Ok(());
        }
        let message = format!(
            "the transaction began on shard {began:?}, and this is {own}: ask a replica of that shard"
        );
        Err(Error::new(Code::NotFound, message))
    }

    /// Otherwise a mistyped name would look like a rollback, which programs try again.
    fn check_shard_names(&self, ops: &[FullOp]) -> Result<(), Error> {
        let mut named =
            ops.iter().enumerate().filter_map(|(at, it)| Some((at, it.op.shard.as_ref()?)));
        named.try_for_each(|(index, shard)| {
            self.shards.check_name(shard).map_err(|error| error.with(|it| it.op = Some(index)))
        })
    }

    fn check_grant(&self, requester: &Requester) -> Result<(), Error> {
        requester.conditions.grant.iter().try_for_each(|it| it.check_shard(&self.shards.own.shard))
    }

    fn start(&self, begin: &Begin, requester: &Requester) -> Result<TransactionId, Error> {
        let mut table = lock(&self.table);
        if table.hosts.len() >= HOSTED {
            return Err(Error::overloaded(format!(
                "the shard is at its limit of {HOSTED} transactions in several requests: end some, or try again later"
            )));
        }
        let lock_wait_ms = begin.lock_wait_ms.unwrap_or(DEFAULT_LOCK_WAIT_MS);
        // A wait that was asked for is not cut short by a timeout that was not.
        let default_ms = DEFAULT_TIMEOUT_MS + lock_wait_ms.saturating_sub(DEFAULT_LOCK_WAIT_MS);
        let life = Duration::from_millis(begin.timeout_ms.unwrap_or(default_ms).min(WAIT_MS - 1));
        let home = self.shards.own_home();
        let mut transaction = self.coordinator.begin_at(home.clone(), life);
        transaction.set_lock_wait(Duration::from_millis(lock_wait_ms));
        let (gtrid, secret) = (transaction.gtrid().clone(), transaction.secret());
        let id = TransactionId { home, begun_ms: gtrid.begun_ms().unwrap_or_default(), secret };

        let (host, mut inbox) =
            Host::new(requester.conditions.grant.as_ref().map(|it| it.name.clone()));
        table.hosts.insert(gtrid.clone(), host);
        let (table, shards, deadline) =
            (self.table.clone(), ChargingShards(self.shards.clone()), Instant::now() + life);
        tokio::spawn(async move {
            let ended = inbox
                .serve(transaction, &shards, deadline, shards.0.own.handle.routing_state())
                .await;
            lock(&table).hosts.remove(&gtrid);
            if let Some(code) = ended.rollback_code {
                lock(&table).remember(gtrid, code);
            }
            drop(inbox);
            if let Some(second_phase) = ended.second_phase {
                Box::pin(second_phase.run()).await;
            }
        });
        Ok(id)
    }

    fn host(&self, id: &TransactionId) -> Option<Host> {
        lock(&self.table).hosts.get(&id.gtrid()).cloned()
    }

    async fn call_host(&self, id: &TransactionId, call: Call) -> Option<Served> {
        self.host(id)?.call(call).await
    }

    /// Of a transaction that no task here hosts: the code of its rollback, or `None` if it committed.
    async fn outcome(&self, id: &TransactionId) -> Result<Option<Code>, Error> {
        let gtrid = id.gtrid();
        if let Some(code) = lock(&self.table).rolled_back.get(&gtrid) {
            return Ok(Some(*code));
        }
        let unknown = |why: &str| {
            Error::outcome_unknown(format!("the outcome of transaction {gtrid} is unknown: {why}"))
                .with(|error| {
                    (error.gtrid, error.home) = (Some(gtrid.clone()), Some(id.home.clone()))
                })
        };
        // Asking would log an abort that is never old enough to be dropped.
        if id.begun_ms > self.shards.now_ms() + WAIT_MS {
            return Err(unknown("it is dated over a day ahead, so check the id and the clocks"));
        }
        match Box::pin(self.coordinator.outcome(&gtrid, &id.home)).await {
            Ok(Decided::Committed) => Ok(None),
            Ok(Decided::Aborted) => {
                Box::pin(self.free_locks(&gtrid)).await;
                lock(&self.table).remember(gtrid, Code::RolledBack);
                Ok(Some(Code::RolledBack))
            }
            Ok(_) => Err(unknown("it ended too long ago, so look at what it would have written")),
            Err(error) => Err(unknown(&error.message)),
        }
    }

    /// Its host is gone, and with it the list of its shards. Their branches would wait for the timeout.
    async fn free_locks(&self, gtrid: &Gtrid) {
        let roll_back = |shard: String| async move {
            let xid = Xid::on_shard(gtrid, &shard)?;
            self.shards.call(&shard, Request::Xa(xid, Verb::Rollback(Finish::default()))).await
        };
        let rollbacks = Vec::from_iter(self.shards.names().into_iter().map(roll_back));
        timeout(FREEING_LIMIT, join_all(rollbacks)).await.ok();
    }
}

fn lock(table: &Mutex<Table>) -> MutexGuard<'_, Table> {
    table.lock().expect("nothing panics under this lock")
}

fn done(id: &TransactionId) -> Served {
    Ok(Answer { gtrid: Some(id.gtrid()), ..Answer::default() }.into()).into()
}

fn rolled_back(code: Code) -> Error {
    let why = match code {
        Code::Integrity => "after an op failed",
        Code::Deadlock => "to break a deadlock",
        Code::Timeout => "at a time limit",
        _ => "on request, after a failure, or with a change of primary",
    };
    Error::new(code, format!("the transaction was rolled back {why}: begin another"))
}

fn too_late() -> Error {
    Error::new(Code::Protocol, "the transaction has committed: begin another")
        .with(|error| error.last_outcome = Some(Outcome::Committed))
}
