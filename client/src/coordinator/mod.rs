//! Commits a transaction on all of its shards or on none.
//!
//! 1. One shard is the transaction's home. The others prepare, recording its name and uid.
//! 2. The home commits in one phase. That event is also the decision, and the outcome is now fixed.
//! 3. The others commit: the [`SecondPhase`]. If this never happens, the resolver does it.
//!
//! The coordinator keeps nothing on disk and spawns nothing. It rolls a prepared branch back only
//! when it knows that the home has not decided to commit, and never will.

mod attempt;
mod crowds;
mod keep_alive;
mod one_request;
mod retry;
mod second_phase;
mod shares;
mod transaction;
mod uids;

use std::time::Duration;

pub use second_phase::SecondPhase;
pub use transaction::Transaction;

use self::attempt::Attempt;
use self::crowds::Crowds;
use self::shares::{Share, divide};
use self::uids::Uids;
use crate::wire::{
    Answer, Decided, Extras, FullOp, FullTransact, Home, OpResult, Request, Scans, Transact,
};
use crate::{Code, Error, Gtrid, Transport};

/// Begins transactions. It is cheap to clone.
#[derive(Clone)]
pub struct Coordinator<T> {
    transport: T,
    uids: Uids,
    crowds: Crowds,
}

impl<T: Transport> Coordinator<T> {
    pub fn new(transport: T) -> Self {
        Self { transport, uids: Uids::default(), crowds: Crowds::default() }
    }

    /// An interactive transaction. Nothing is sent until its first op.
    pub fn begin(&self) -> Transaction<T> {
        Transaction::new(self.attempt(), None)
    }

    /// As [`begin`](Self::begin), for a transaction that `home` decides even if it writes nothing
    /// there. So whoever knows its gtrid can ask for its [`outcome`](Self::outcome) at any time.
    /// It must commit within `timeout`.
    pub fn begin_at(&self, home: Home, timeout: Duration) -> Transaction<T> {
        let shard = home.shard.clone();
        let mut attempt = Attempt::new(self.transport.clone(), Uids::of(home));
        attempt.allow_for_waits(timeout.as_millis() as u64);
        let mut transaction = Transaction::new(attempt, Some(shard));
        transaction.set_timeout(timeout);
        transaction
    }

    /// Runs and commits all ops at once. Those that name no shard run on `default_shard`.
    ///
    /// The result is final. Answer with it, then run the second phase, whatever the result.
    pub async fn transact(
        &self,
        default_shard: &str,
        transact: Transact,
    ) -> (Result<Answer, Error>, SecondPhase<T>) {
        self.transact_full(default_shard, FullTransact::join(transact, &Scans::new())).await
    }

    /// Runs ops that only read at the snapshot with this `token`, and takes no locks. Those that
    /// name no shard run on `default_shard`. If the snapshot is gone, the code is `XA_RBTIMEOUT`.
    pub async fn read_at(
        &self,
        token: &str,
        default_shard: &str,
        ops: Vec<FullOp>,
    ) -> Result<Vec<OpResult>, Error> {
        let mut results = vec![OpResult::default(); ops.len()];
        for (shard, Share { places, ops }) in divide(ops, default_shard) {
            let (transact, scans) = FullTransact::new(ops, None).split();
            let (request, extras) = (Request::Transact(transact), Extras::from(scans).at(token));
            let reply = self.transport.call_with(&shard, request, extras).await;
            let reply = reply.map_err(|error| {
                let is_lost = error.is_outcome_unknown();
                places.relocate(error.with(|error| error.safe_to_retry |= is_lost))
            });
            places.scatter(&mut reply?.try_into()?, &mut results);
        }
        Ok(results)
    }

    /// As [`transact`](Self::transact), for scans with `before` or `reverse`.
    pub async fn transact_full(
        &self,
        default_shard: &str,
        mut transact: FullTransact,
    ) -> (Result<Answer, Error>, SecondPhase<T>) {
        let joined = self.crowds.join(&transact.ops, default_shard);
        if let Some(home) = joined.hot_shard.as_deref()
            && let Some(half_ms) = one_request::time_out_of_order(&transact)
        {
            let (began_ms, mut failures) = (self.transport.now_ms(), 0);
            while self.transport.now_ms().abs_diff(began_ms) < half_ms {
                let mut attempt = self.attempt();
                let run =
                    one_request::run(&mut attempt, default_shard, transact.clone(), Some(home));
                let result = Box::pin(run).await;
                match attempt.conclude(result).await {
                    (Err(error), _) if matches!(error.code, Code::Timeout | Code::Deadlock) => {}
                    concluded => return concluded,
                }
                failures += 1;
                self.transport.sleep(retry::pause(failures, self.transport.new_secret())).await;
            }
            transact.lock_wait_ms = Some(half_ms);
        }
        let mut attempt = self.attempt();
        let result = one_request::run(&mut attempt, default_shard, transact, None).await;
        attempt.conclude(result).await
    }

    /// Runs `body` in a transaction and commits it. After a deadlock, a lock timeout or a failover
    /// that rolled it back, it starts again, up to `attempts` times in all. It never does so after
    /// a failed op or an unknown outcome.
    pub async fn retry<R>(
        &self,
        attempts: u32,
        mut body: impl AsyncFnMut(&mut Transaction<T>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let mut failures: u32 = 0;
        loop {
            let mut transaction = self.begin();
            let result = match body(&mut transaction).await {
                Ok(value) => transaction.commit().await.map(|_| value),
                Err(error) => {
                    transaction.rollback().await;
                    Err(error)
                }
            };
            failures += 1;
            match result {
                Err(error) if failures < attempts && retry::may_help(&error) => {
                    self.transport.sleep(retry::pause(failures, self.transport.new_secret())).await;
                }
                result => return result,
            }
        }
    }

    /// Settles an unknown outcome, from the error's `gtrid` and `home`. If nothing is decided yet,
    /// this decides for abort. [`Decided::Expired`] means that the home no longer remembers.
    pub async fn outcome(&self, gtrid: &Gtrid, home: &Home) -> Result<Decided, Error> {
        Ok(crate::resolver::ask_home(&self.transport, gtrid, home, false).await?.outcome)
    }

    fn attempt(&self) -> Attempt<T> {
        Attempt::new(self.transport.clone(), self.uids.clone())
    }
}
