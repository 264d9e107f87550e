//! A transaction whose next op may depend on what it has read.

use std::time::Duration;

use super::SecondPhase;
use super::attempt::Attempt;
use super::shares::{Share, divide};
use crate::wire::{Action, Answer, FullOp, FullWork, Home, Op, OpResult, Then};
use crate::{Code, Error, Gtrid, Json, Secret, Transport};

/// A serializable transaction. A shard is enlisted when it is first used, and the first one
/// written to is the home.
///
/// After any error it is rolled back, and every later call returns that error. The exception is one
/// that has an [`owner`](Error::owner), from a call to one shard: none of its ops ran. If it is dropped,
/// its branches keep their locks until they time out: end it with `commit` or `rollback`.
#[must_use = "end it with `commit` or `rollback`"]
pub struct Transaction<T> {
    attempt: Attempt<T>,
    home: Option<String>,
    failure: Option<Error>,
    timeout_ms: Option<u64>,
    lock_wait_ms: Option<u64>,
}

impl<T: Transport> Transaction<T> {
    pub(super) fn new(attempt: Attempt<T>, home: Option<String>) -> Self {
        Self { attempt, home, failure: None, timeout_ms: None, lock_wait_ms: None }
    }

    pub fn gtrid(&self) -> &Gtrid {
        &self.attempt.ending.gtrid
    }

    /// What its gtrid was made from.
    pub fn secret(&self) -> Secret {
        self.attempt.ending.secret
    }

    /// How long each branch that starts from now on may live unprepared; 60 s by default.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout_ms = Some(timeout.as_millis() as u64);
    }

    /// How long each later call may wait for locks; 10 s by default.
    pub fn set_lock_wait(&mut self, lock_wait: Duration) {
        self.lock_wait_ms = Some(lock_wait.as_millis() as u64);
    }

    /// Runs `ops` on `shard` in one round trip, and returns one result for each.
    pub async fn run(&mut self, shard: &str, ops: Vec<Op>) -> Result<Vec<OpResult>, Error> {
        let ops = ops.into_iter().map(FullOp::from).collect();
        Ok(self.work(shard, ops, None).await?.results.unwrap_or_default())
    }

    /// Runs each op on the shard that it names, or else on `default_shard`. It takes one round trip
    /// for each shard, in the order of their names.
    pub async fn run_all(
        &mut self,
        default_shard: &str,
        ops: Vec<FullOp>,
    ) -> Result<Vec<OpResult>, Error> {
        self.visit_shards(default_shard, ops, None).await
    }

    /// As [`run_all`](Self::run_all), when nothing but the commit or the rollback follows. If the
    /// home is known by now, the other shards prepare as they go, which saves a round trip.
    pub async fn run_last(
        &mut self,
        default_shard: &str,
        ops: Vec<FullOp>,
    ) -> Result<Vec<OpResult>, Error> {
        let home = match &self.home {
            Some(shard) => self.attempt.home(shard).await.ok(),
            None => None,
        };
        self.visit_shards(default_shard, ops, home).await
    }

    pub async fn get(
        &mut self,
        shard: &str,
        table: &str,
        key: &str,
    ) -> Result<Option<Json>, Error> {
        Ok(self.run_one(shard, Op::get(table, key)).await?.value)
    }

    /// Reads with the lock that a write needs, which avoids the deadlock of two readers who both write.
    pub async fn get_for_update(
        &mut self,
        shard: &str,
        table: &str,
        key: &str,
    ) -> Result<Option<Json>, Error> {
        let op = Op::new(table, Action::Get { key: key.into(), for_update: true });
        Ok(self.run_one(shard, op).await?.value)
    }

    pub async fn put(
        &mut self,
        shard: &str,
        table: &str,
        key: &str,
        value: impl Into<Json>,
    ) -> Result<(), Error> {
        self.run_one(shard, Op::put(table, key, value)).await.map(drop)
    }

    /// Commits, and tells every shard that can be reached.
    ///
    /// After an error for which [`Error::is_outcome_unknown`] holds, ask
    /// [`Coordinator::outcome`](super::Coordinator::outcome). After any other, nothing committed.
    pub async fn commit(self) -> Result<Answer, Error> {
        let (result, second_phase) = self.decide().await;
        second_phase.run().await;
        result
    }

    /// As [`commit`](Self::commit), but returns as soon as the outcome is fixed.
    pub async fn decide(mut self) -> (Result<Answer, Error>, SecondPhase<T>) {
        let result = self.reach_decision().await;
        let gtrid = Some(self.gtrid().clone());
        self.attempt.conclude(result.map(|answer| Answer { gtrid, results: None, ..answer })).await
    }

    /// It cannot fail: a branch that is out of reach dies at its timeout.
    pub async fn rollback(self) {
        self.attempt.ending.run().await;
    }

    async fn reach_decision(&mut self) -> Result<Answer, Error> {
        self.check_alive()?;
        let Some(shard) = &self.home else {
            // The reads are of one moment only if every branch kept its locks until now.
            self.attempt.prepare_all(None).await?;
            return Ok(Answer { code: Code::ReadOnly, ..Answer::default() });
        };
        let home = self.attempt.home(shard).await?;
        self.attempt.prepare_all(Some(&home)).await?;
        Ok(self.attempt.decide(&home, FullWork::default()).await?.unwrap_or_default())
    }

    async fn visit_shards(
        &mut self,
        default_shard: &str,
        ops: Vec<FullOp>,
        prepare_for: Option<Home>,
    ) -> Result<Vec<OpResult>, Error> {
        self.check_alive()?;
        let mut results = vec![OpResult::default(); ops.len()];
        let shares = divide(ops, default_shard);
        let is_spread = shares.len() > 1;
        for (shard, Share { places, ops }) in shares {
            let home = prepare_for.clone().filter(|home| home.shard != shard);
            let answered = self.work(&shard, ops, home).await;
            // The caller could not tell which shards have run their ops.
            if let Some(error) =
                answered.as_ref().err().filter(|_| is_spread && self.failure.is_none())
            {
                self.failure = Some(Error::new(Code::RolledBack, &error.message));
                self.attempt.ending.deliver().await;
            }
            places.scatter(&mut answered.map_err(|error| places.relocate(error))?, &mut results);
        }
        Ok(results)
    }

    /// With a `home`, the shard's branch also prepares.
    async fn work(
        &mut self,
        shard: &str,
        ops: Vec<FullOp>,
        home: Option<Home>,
    ) -> Result<Answer, Error> {
        self.check_alive()?;
        if self.home.is_none() && ops.iter().any(|full| full.op.writes()) {
            self.home = Some(shard.into());
        }
        let work = FullWork {
            ops,
            then: home.as_ref().map(|_| Then::Prepare),
            hold_reads: home.is_some(),
            home,
            timeout_ms: self.timeout_ms,
            lock_wait_ms: self.lock_wait_ms,
            ..FullWork::default()
        };
        // This stays if the caller drops the future, when nobody knows which ops ran.
        self.failure =
            Some(Error::new(Code::RolledBack, "a call was cancelled: run the transaction again"));
        let result = self.attempt.work(shard, work).await;
        self.failure = result.as_ref().err().filter(|error| error.owner().is_none()).cloned();
        if self.failure.is_some() {
            self.attempt.ending.deliver().await;
        }
        result
    }

    async fn run_one(&mut self, shard: &str, op: Op) -> Result<OpResult, Error> {
        Ok(self.run(shard, vec![op]).await?.pop().unwrap_or_default())
    }

    fn check_alive(&self) -> Result<(), Error> {
        self.failure.clone().map_or(Ok(()), Err)
    }
}
