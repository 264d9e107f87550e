//! The steps of the commit protocol, which both kinds of transaction share.

use std::collections::BTreeMap;

use futures::future::join_all;

use super::uids::Uids;
use super::{SecondPhase, keep_alive};
use crate::resolver::ask_home;
use crate::wire::{
    Answer, Decided, Decision, FullWork, Home, Outcome, Participant, Request, Scans, Then, Verb,
    Work,
};
use crate::{Code, Error, Gtrid, Transport, Xid};

/// Half of the time for which a home keeps decisions by default.
const SAFE_AGE_MS: u64 = 300_000;

/// One gtrid on its way to an outcome.
pub(super) struct Attempt<T> {
    /// Always what would be right to send if the transaction ended now.
    pub ending: SecondPhase<T>,
    uids: Uids,
    /// The home that the first request to prepare named, and when that was sent.
    preparing: Option<(Home, u64)>,
}

impl<T: Transport> Attempt<T> {
    pub fn new(transport: T, uids: Uids) -> Self {
        let secret = transport.new_secret();
        let gtrid = Gtrid::begin(transport.now_ms(), &secret);
        let (outcome, branches) = (Outcome::RolledBack, BTreeMap::new());
        Self {
            ending: SecondPhase { transport, gtrid, secret, outcome, branches },
            uids,
            preparing: None,
        }
    }

    /// A home bars transactions by their date, so one that may wait long takes a later date.
    /// It must come before any request.
    pub fn allow_for_waits(&mut self, waits_ms: u64) {
        if waits_ms > SAFE_AGE_MS {
            let SecondPhase { transport, gtrid, secret, .. } = &mut self.ending;
            *gtrid = Gtrid::begin(transport.now_ms() + waits_ms - SAFE_AGE_MS, secret);
        }
    }

    pub async fn home(&self, shard: &str) -> Result<Home, Error> {
        self.uids.home(&self.ending.transport, shard).await.map_err(undecided)
    }

    /// Starts the shard's branch or goes on with it. It must come before [`Self::decide`].
    pub async fn work(&mut self, shard: &str, work: FullWork) -> Result<Answer, Error> {
        let then = work.then;
        self.note_prepare(work.home.as_ref());
        let (verb, scans) = self.enlist(shard, work);
        let starts_branch = matches!(verb, Verb::Start(_));
        let others = self.ending.branches.keys().filter(|other| *other != shard);
        let result = self.keeping_alive(others, self.send(shard, verb, scans)).await;
        if starts_branch && result.as_ref().is_err_and(|error| error.owner().is_some()) {
            self.ending.branches.remove(shard);
        }
        self.record(shard, then, result)
    }

    /// Ends all open branches but the home's at once: each one prepares, or had only read.
    pub async fn prepare_all(&mut self, home: Option<&Home>) -> Result<(), Error> {
        self.note_prepare(home);
        let then = Some(Then::Prepare);
        let open = self.ending.branches.iter().filter(|(_, prepare)| prepare.is_none());
        let is_participant = |shard: &&String| home.is_none_or(|home| home.shard != **shard);
        let shards = Vec::from_iter(open.map(|(shard, _)| shard).filter(is_participant).cloned());
        let mut prepares = Vec::new();
        for shard in &shards {
            let verb = Verb::Ops(Work { then, home: home.cloned(), ..Work::default() });
            prepares.push(self.send(shard, verb, Scans::new()));
        }
        let results = self.keeping_alive(self.ending.branches.keys(), join_all(prepares)).await;
        let mut all = Ok(());
        for (shard, result) in shards.iter().zip(results) {
            all = all.and(self.record(shard, then, result).map(drop));
        }
        all
    }

    /// Runs the home's last `work` and commits it, with the decision. All other branches must be
    /// prepared. Returns `None` if it committed but the answer was lost.
    pub async fn decide(&mut self, home: &Home, work: FullWork) -> Result<Option<Answer>, Error> {
        let prepared = self.ending.branches.iter().filter_map(|(shard, gtid)| {
            Some(Participant { shard: shard.clone(), gtid: gtid.clone()? })
        });
        let decision = Decision {
            uid: home.uid.clone(),
            secret: self.ending.secret,
            participants: prepared.collect(),
        };
        let (verb, scans) = self.enlist(
            &home.shard,
            FullWork { then: Some(Then::Commit), decision: Some(decision), ..work },
        );
        let starts_branch = matches!(verb, Verb::Start(_));
        // While the outcome is unknown, no branch may be told anything.
        let mut branches = std::mem::take(&mut self.ending.branches);
        let sent = self.keeping_alive(branches.keys(), self.send(&home.shard, verb, scans)).await;
        let result = match sent {
            Ok(answer) => Ok(Some(answer)),
            Err(error)
                if may_hide_a_commit(&error) || (starts_branch && may_pass_later(&error)) =>
            {
                match self.recover_outcome(home, &error).await? {
                    Outcome::Committed => Ok(None),
                    Outcome::RolledBack => Err(undecided(error)),
                }
            }
            Err(error) => Err(undecided(error)),
        };
        match &result {
            Ok(_) => self.ending.outcome = Outcome::Committed,
            Err(error) if error.code == Code::RolledBack => self.uids.forget(&home.shard),
            Err(_) => {}
        }
        if result.is_ok() {
            branches.remove(&home.shard);
        }
        self.ending.branches = branches;
        result
    }

    /// An error that tells the caller where to ask for the outcome.
    pub fn unknown(&self, home: &Home, message: String) -> Error {
        Error::outcome_unknown(message).with(|error| {
            error.gtrid = Some(self.ending.gtrid.clone());
            error.home = Some(home.clone());
        })
    }

    /// A refusal promises that the locks are free, so it waits for the rollbacks. After a failure
    /// of a shard they could take long, and are left to the second phase.
    pub async fn conclude(
        mut self,
        result: Result<Answer, Error>,
    ) -> (Result<Answer, Error>, SecondPhase<T>) {
        if result.as_ref().is_err_and(|error| error.code != Code::Unavailable) {
            self.ending.deliver().await;
        }
        (result, self.ending)
    }

    async fn recover_outcome(&self, home: &Home, cause: &Error) -> Result<Outcome, Error> {
        let gtrid = &self.ending.gtrid;
        match ask_home(&self.ending.transport, gtrid, home, false).await.map(|verdict| verdict.outcome) {
            Ok(Decided::Committed) => Ok(Outcome::Committed),
            Ok(Decided::Aborted) => Ok(Outcome::RolledBack),
            // The shard that refused has another uid than the home's, so it would refuse any copy.
            Err(error) if error.code == Code::NotFound && cause.code.is_rollback() => {
                self.uids.forget(&home.shard);
                Ok(Outcome::RolledBack)
            }
            _ => Err(self.unknown(home, format!(
                "the outcome of transaction {gtrid} is unknown ({}): ask shard {} with POST /v1/decisions/{gtrid}/resolve and the uid {}",
                cause.message, home.shard, home.uid
            ))),
        }
    }

    fn note_prepare(&mut self, home: Option<&Home>) {
        if let Some(home) = home {
            self.preparing.get_or_insert_with(|| (home.clone(), self.ending.transport.now_ms()));
        }
    }

    /// The home's own branch is never prepared, so it is left out of `shards`.
    fn keeping_alive<'a, R>(
        &'a self,
        shards: impl Iterator<Item = &'a String>,
        step: impl Future<Output = R> + 'a,
    ) -> impl Future<Output = R> + 'a {
        let (SecondPhase { transport, gtrid, .. }, preparing) = (&self.ending, &self.preparing);
        let is_participant =
            |shard: &&String| preparing.as_ref().is_some_and(|(home, _)| home.shard != **shard);
        let shards = Vec::from_iter(shards.filter(is_participant));
        async move {
            match preparing.as_ref().filter(|_| !shards.is_empty()) {
                Some((home, since_ms)) => {
                    keep_alive::during(step, transport, gtrid, home, &shards, *since_ms).await
                }
                None => step.await,
            }
        }
    }

    /// A branch takes its timeout only when it starts.
    fn enlist(&mut self, shard: &str, work: FullWork) -> (Verb, Scans) {
        let (work, scans) = work.split();
        if self.ending.branches.contains_key(shard) {
            return (Verb::Ops(Work { timeout_ms: None, ..work }), scans);
        }
        self.ending.branches.insert(shard.into(), None);
        (Verb::Start(work), scans)
    }

    async fn send(&self, shard: &str, verb: Verb, scans: Scans) -> Result<Answer, Error> {
        let request = Request::Xa(Xid::on_shard(&self.ending.gtrid, shard)?, verb);
        self.ending.transport.call_with(shard, request, scans.into()).await?.try_into()
    }

    fn record(
        &mut self,
        shard: &str,
        then: Option<Then>,
        result: Result<Answer, Error>,
    ) -> Result<Answer, Error> {
        let answer = result.map_err(undecided)?;
        match (then, &answer.gtid) {
            (None, _) => None,
            (Some(_), None) => self.ending.branches.remove(shard),
            (Some(_), Some(gtid)) => self.ending.branches.insert(shard.into(), Some(gtid.clone())),
        };
        Ok(answer)
    }
}

/// The wrong state of a branch could be the work of a copy of the request that a proxy made.
fn may_hide_a_commit(error: &Error) -> bool {
    error.is_outcome_unknown()
        || matches!(error.code, Code::NoBranch | Code::Duplicate | Code::Protocol)
}

/// A late copy of a request that starts its branch runs afresh, and may meet other locks and
/// values. Only a logged abort keeps it from committing.
fn may_pass_later(error: &Error) -> bool {
    matches!(error.code, Code::Integrity | Code::Deadlock | Code::Timeout)
}

/// What the failure of one request means for a transaction that will now never commit.
fn undecided(error: Error) -> Error {
    match error.code {
        Code::NoBranch => Error::new(
            Code::RolledBack,
            "a branch of the transaction timed out or was lost with its primary: run it again",
        ),
        Code::Unavailable if !error.safe_to_retry => Error::unavailable(format!(
            "the transaction did not commit ({}): run it again",
            error.message
        )),
        _ => error,
    }
}
