//! Repeats a request that is safe to repeat, at whichever replica of the shard serves.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::sleep;
use xashard_client::wire::{Answer, Extras, Request, Role};
use xashard_client::{Code, Endpoint, Error};

use super::remote::Remote;

const PAUSE: Duration = Duration::from_millis(200);
/// How long a status may take, and how long a request waits before a new primary is looked for.
const SILENCE: Duration = Duration::from_secs(2);

#[derive(clap::Args, Clone, Copy)]
pub struct Patience {
    /// How long to go on repeating a request, if that is safe, while the shard is unavailable
    #[arg(long, default_value_t = 30, value_name = "SECONDS")]
    retry_seconds: u64,
}

#[derive(clap::Args)]
pub struct Repeatable {
    /// Any text that names this write. However often it is sent with that, it takes effect once
    #[arg(long, value_name = "TEXT")]
    idempotency_key: Option<String>,
    #[command(flatten)]
    patience: Patience,
}

impl Repeatable {
    /// Without a key, it sends the write once.
    pub async fn send(
        self,
        remote: &Remote,
        write: Request,
        extras: Extras,
    ) -> Result<Answer, Error> {
        let Some(key) = self.idempotency_key else { return remote.call_with(write, extras).await };
        let extras = extras.with_idempotency_key(key);
        let attempt =
            async |replica: Endpoint| replica.call_with(write.clone(), extras.clone()).await;
        let shard = Failover::new(remote, self.patience).await?;
        shard.insist_until(|code| code == Code::Duplicate, attempt).await?.try_into()
    }
}

pub struct Failover {
    /// The URL given, which may be the only way in, and then the members.
    replicas: Vec<Endpoint>,
    /// Seen from here, as through a tunnel, a member's URL may lead to another shard.
    uid: Option<String>,
    chosen: RefCell<Choice>,
    patience: Duration,
}

#[derive(Clone)]
struct Choice {
    replica: Endpoint,
    term: u64,
    is_primary: bool,
}

impl Failover {
    /// It fails at once if the URL given does not answer, since that may be mistyped.
    pub async fn new(remote: &Remote, patience: Patience) -> Result<Self, Error> {
        let status = remote.endpoint.status().await?;
        let members = status.members.iter().filter_map(|member| remote.other(&member.url).ok());
        let replica = remote.endpoint.clone();
        Ok(Self {
            replicas: [replica.clone()].into_iter().chain(members).collect(),
            uid: status.uid,
            chosen: Choice { replica, term: status.term, is_primary: status.role == Role::Primary }
                .into(),
            patience: Duration::from_secs(patience.retry_seconds),
        })
    }

    /// Spares the replica asked the forwarding of much data.
    pub async fn prefer_primary(&self) {
        if !self.chosen.borrow().is_primary {
            self.choose_again().await;
        }
    }

    /// Once an attempt's outcome is unknown, no later failure can say that nothing happened.
    pub async fn insist<R>(
        &self,
        attempt: impl AsyncFn(Endpoint) -> Result<R, Error>,
    ) -> Result<R, Error> {
        self.insist_until(|_| false, attempt).await
    }

    /// As `insist`, where some codes give the outcome of the earlier attempts too.
    pub async fn insist_until<R>(
        &self,
        speaks_for_all: impl Fn(Code) -> bool,
        attempt: impl AsyncFn(Endpoint) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let (mut failing_since, mut is_unknown) = (None, false);
        loop {
            let Choice { replica, term, .. } = self.chosen.borrow().clone();
            let error = tokio::select! {
                biased;
                result = attempt(replica) => match result {
                    Ok(answer) => return Ok(answer),
                    Err(error) => error,
                },
                () = self.await_primary_after(term) => {
                    Error::outcome_unknown("the primary changed before it answered")
                }
            };
            let failing_for = failing_since.get_or_insert_with(Instant::now).elapsed();
            if error.code != Code::Unavailable || failing_for >= self.patience {
                if !is_unknown || error.is_outcome_unknown() || speaks_for_all(error.code) {
                    return Err(error);
                }
                return Err(Error::outcome_unknown(format!(
                    "an attempt got no answer and may have taken effect; the last one got {error}"
                )));
            }
            is_unknown |= error.is_outcome_unknown();
            sleep(PAUSE).await;
            if !error.past_limit {
                self.choose_again().await;
            }
        }
    }

    /// A dead machine sends no refusal, and looks like a long wait for a lock.
    async fn await_primary_after(&self, term: u64) {
        loop {
            sleep(SILENCE).await;
            if self.survey(term).await.is_some_and(|found| found.is_primary && found.term > term) {
                return;
            }
        }
    }

    async fn choose_again(&self) {
        let term = self.chosen.borrow().term;
        if let Some(found) = self.survey(term).await {
            self.chosen.replace(found);
        }
    }

    /// The primary, or else any replica that answers, of this term or a later one.
    async fn survey(&self, least_term: u64) -> Option<Choice> {
        let mut statuses = FuturesUnordered::from_iter(self.replicas.iter().map(async |replica| {
            (replica.clone(), replica.clone().with_timeout(SILENCE).status().await)
        }));
        let mut best: Option<Choice> = None;
        while let Some((replica, status)) = statuses.next().await {
            let Ok(status) = status else { continue };
            let (term, is_primary) = (status.term, status.role == Role::Primary);
            if status.uid != self.uid || term < least_term {
                continue;
            }
            // An old primary that is cut off may answer first, so all are heard unless one is newer.
            if is_primary && term > least_term {
                return Some(Choice { replica, term, is_primary });
            }
            if best.as_ref().is_none_or(|best| (term, is_primary) > (best.term, best.is_primary)) {
                best = Some(Choice { replica, term, is_primary });
            }
        }
        best
    }
}
