//! A transaction that has an idempotency key and reaches other shards.
//!
//! A repeat may come to any replica of the shard that was first asked, so that shard keeps the key.
//! Its primary coordinates, and makes it the home: the receipt is then in the event that decides.
//!
//! 1. The home's branch starts with no ops, and takes the key's lock. That fails if there is a receipt.
//! 2. The ops run, shard by shard in the order of their names. The other shards prepare.
//! 3. The home commits, with the results of all shards in the receipt.
//!
//! A failure is this try's alone, and an earlier one may have committed. So the last word is always
//! that of a lookup of the key.
//!
//! It does not visit a hot key out of order. That takes several tries, and between them a repeat
//! would find the key free, and could be told of a failure just before this one commits.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use xashard_client::coordinator::SecondPhase;
use xashard_client::limits::{DEFAULT_LOCK_WAIT_MS, DEFAULT_TIMEOUT_MS, WAIT_MS};
use xashard_client::wire::{
    Action, Answer, Extras, FullTransact, Home, Op, OpResult, Reply, Request, Transact, Verb,
};
use xashard_client::{Code, Coordinator, Error, Secret, Transaction, Transport};

use crate::slots::placement::Placement;
use crate::txn::{Authority, Conditions, Keyed, KeyedPart, Precondition, entity_tag};

/// A transport inside a node, which can tell that node's core what no route takes.
pub trait OwnCore: Transport {
    /// It is never forwarded.
    fn call_core(
        &self,
        request: Request,
        conditions: Conditions,
    ) -> impl Future<Output = Result<Reply, Error>> + Send;
}

/// What is to be run once.
pub struct Once {
    keyed: Keyed,
    transact: FullTransact,
    /// On the key of the first op, which reads it for that alone. That row is never on the home,
    /// whose results may rest on pending writes.
    precondition: Option<Box<Precondition>>,
    /// Whether the answer has `results`.
    reports: bool,
    /// If the ops stand for others.
    placement: Option<Placement>,
}

impl Once {
    /// `shard` is the one that the write of a key is for.
    pub fn new(request: Request, keyed: Keyed, conditions: &Conditions, shard: &str) -> Self {
        let precondition = conditions.precondition.clone();
        let of_key = |op: Op| {
            let key = op.action.key().unwrap_or_default().into();
            let read = Op::new(&op.table, Action::Get { key, for_update: true });
            let ops = precondition.as_ref().map(|_| read).into_iter().chain([op]);
            FullTransact::new(ops.map(|op| op.on(shard).into()).collect(), None)
        };
        let (transact, reports) = match request {
            Request::Put { table, key, value } => (of_key(Op::put(table, key, value)), false),
            Request::Delete { table, key } => (of_key(Op::delete(table, key)), true),
            Request::Transact(transact) => (FullTransact::join(transact, &conditions.scans), true),
            _ => unreachable!("no other route takes an idempotency key"),
        };
        Self { keyed, transact, precondition, reports, placement: None }
    }

    /// The receipt gets the results as the request will, since a repeat may be placed otherwise.
    pub fn placed_by(self, placement: Option<Placement>) -> Self {
        Self { placement, ..self }
    }

    /// `home` is this node's shard. Answer with the result, then run the second phase.
    pub async fn run<T: OwnCore>(
        self,
        shards: T,
        home: Home,
    ) -> (Result<Answer, Error>, Option<SecondPhase<impl Transport + use<T>>>) {
        let look_up = self.keyed.for_part(KeyedPart::LookUp);
        let wait_ms = self.transact.lock_wait_ms.unwrap_or(DEFAULT_LOCK_WAIT_MS);
        let visited = BTreeSet::from_iter(self.transact.ops.iter().map(|full| &full.op.shard));
        let waits_ms = wait_ms.saturating_mul(1 + visited.len() as u64);
        let timeout =
            Duration::from_millis(waits_ms.saturating_add(DEFAULT_TIMEOUT_MS).min(WAIT_MS));

        let (keyed, results) = (self.keyed.clone(), Mutex::default());
        let holder = Arc::new(Holder { shard: home.shard.clone(), keyed, results });
        let transport = WithKey { shards: shards.clone(), holder: holder.clone() };
        let mut transaction = Coordinator::new(transport).begin_at(home, timeout);
        transaction.set_lock_wait(Duration::from_millis(wait_ms));
        let (failure, second_phase) = match self.run_ops(&mut transaction, &holder.shard).await {
            Ok(results) => {
                *holder.results.lock().unwrap_or_else(PoisonError::into_inner) = results.clone();
                match transaction.decide().await {
                    (Ok(answer), second) => {
                        return (Ok(Answer { results, ..answer }), Some(second));
                    }
                    (Err(failure), second) => (failure, Some(second)),
                }
            }
            Err(failure) => {
                transaction.rollback().await;
                (failure, None)
            }
        };
        (last_word(&shards, look_up, wait_ms, failure).await, second_phase)
    }

    async fn run_ops(
        self,
        transaction: &mut Transaction<impl Transport>,
        home: &str,
    ) -> Result<Option<Vec<OpResult>>, Error> {
        transaction.run(home, Vec::new()).await?;
        let mut results = transaction.run_last(home, self.transact.ops).await?;
        if let Some(placement) = self.placement {
            results = placement.gather(results);
        }
        if let Some(wanted) = self.precondition {
            let value = results.remove(0).value;
            wanted.check(value.map(|value| entity_tag(value.as_str().as_bytes())).as_deref())?;
        }
        Ok(self.reports.then_some(results))
    }
}

async fn last_word(
    shards: &impl OwnCore,
    look_up: Keyed,
    wait_ms: u64,
    failure: Error,
) -> Result<Answer, Error> {
    // `XAER_RMFAIL` is not final anyway, so it is not worth a second wait.
    let is_final = failure.code != Code::Unavailable;
    let lock_wait_ms = Some(if is_final { wait_ms } else { 0 });
    let request = Request::Transact(Transact { ops: Vec::new(), lock_wait_ms });
    let conditions = Conditions { keyed: Some(Box::new(look_up)), ..Authority::Checked.into() };
    match shards.call_core(request, conditions).await.and_then(Answer::try_from) {
        Ok(committed) if committed.gtid.is_some() => Ok(committed),
        // The receipt that it met has just expired.
        Ok(_) if failure.code == Code::Duplicate => Err(Error::unavailable(&failure.message)),
        Err(error) if is_final || !error.safe_to_retry => Err(error),
        _ => Err(failure),
    }
}

/// The shard that keeps the key, and what its branch is to be told.
struct Holder {
    shard: String,
    keyed: Keyed,
    results: Mutex<Option<Vec<OpResult>>>,
}

/// Adds the key to the coordinator's work at the home.
#[derive(Clone)]
struct WithKey<T> {
    shards: T,
    holder: Arc<Holder>,
}

impl<T: OwnCore> Transport for WithKey<T> {
    async fn call(&self, shard: &str, request: Request) -> Result<Reply, Error> {
        self.call_with(shard, request, Extras::default()).await
    }

    async fn call_with(
        &self,
        shard: &str,
        request: Request,
        extras: Extras,
    ) -> Result<Reply, Error> {
        let Holder { shard: home, keyed, results } = &*self.holder;
        let part = match &request {
            Request::Xa(_, Verb::Start(work) | Verb::Ops(work)) if shard == home => match work.then
            {
                Some(_) => {
                    KeyedPart::Commit(results.lock().unwrap_or_else(PoisonError::into_inner).take())
                }
                None => KeyedPart::Holding,
            },
            _ => return self.shards.call_with(shard, request, extras).await,
        };
        let (keyed, scans) = (Some(Box::new(keyed.for_part(part))), extras.scans);
        self.shards
            .call_core(request, Conditions { keyed, scans, ..Authority::Checked.into() })
            .await
    }

    fn sleep(&self, duration: Duration) -> impl Future<Output = ()> + Send {
        self.shards.sleep(duration)
    }

    fn now_ms(&self) -> u64 {
        self.shards.now_ms()
    }

    fn new_secret(&self) -> Secret {
        self.shards.new_secret()
    }
}
