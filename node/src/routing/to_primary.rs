//! Gets a request to the primary of this node's shard: this replica, or the one that it follows.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use xashard_client::wire::{Reply, Request, Role};
use xashard_client::{Allowance, Endpoint, Error};

use super::forwarder::{BackupChunks, Forwarder, own_fault};
use super::requester::{Requester, Sender};
use crate::budget::Share;
use crate::format::slots::Layout;
use crate::replica::{NodeRequest, RoutingState};
use crate::runtime::{Charged, Handle};
use crate::security::LiveCredentials;
use crate::txn::{Authority, Conditions, HomeQuestion, Refusal, large_reply_bytes};

pub const RETRY_PAUSE: Duration = Duration::from_millis(25);
/// A primary that has handed over still has answers on their way.
const LAST_ANSWER_WAIT: Duration = Duration::from_millis(250);

pub struct ToPrimary {
    pub shard: String,
    pub handle: Handle,
    pub allowance: Allowance,
    forwarder: Forwarder,
    uses_tls: bool,
    routing_state: watch::Receiver<RoutingState>,
}

pub struct Served {
    pub result: Result<Reply, Error>,
    /// Where the request was forwarded to, if it was.
    pub primary_url: Option<String>,
    /// Keep it until the client has read the answer.
    pub share: Option<Share>,
}

impl From<Result<Reply, Error>> for Served {
    fn from(result: Result<Reply, Error>) -> Self {
        Self { result, primary_url: None, share: None }
    }
}

impl ToPrimary {
    pub fn new(
        shard: String,
        handle: Handle,
        credentials: LiveCredentials,
        allowance: Allowance,
    ) -> Self {
        let uses_tls = credentials.borrow().tls.is_some();
        Self {
            uses_tls,
            routing_state: handle.routing_state(),
            forwarder: Forwarder::new(&shard, credentials, allowance.clone()),
            shard,
            handle,
            allowance,
        }
    }

    /// Waits out an election or a switchover. It sends again only what certainly had no effect.
    pub async fn call(
        &self,
        mut request: Request,
        requester: &Requester,
    ) -> Result<Served, HomeQuestion> {
        let mut deadline: Option<Instant> = None;
        loop {
            let mut conditions = requester.conditions.clone();
            // A read's precondition is judged on its answer.
            conditions.precondition.take_if(|_| request.only_reads());
            let Charged { answered, share } = self.handle.call(request, conditions).await;
            let refused = match answered {
                Ok(reply) => return Ok(Served { share, ..Ok(reply).into() }),
                Err(Refusal::Error(error)) => return Ok(Err(error).into()),
                Err(Refusal::AskHome(question)) => return Err(*question),
                Err(Refusal::NotPrimary(request)) => request,
            };
            let deadline =
                *deadline.get_or_insert_with(|| Instant::now() + requester.sender.patience());
            let ask = |primary: Endpoint| {
                let (request, extras) = (Request::clone(&refused), requester.extras(&refused));
                async move { primary.call_with(request, extras).await }
            };
            let elsewhere = self.try_elsewhere(&ask, refused.only_reads(), requester, deadline);
            if let Some(served) = Box::pin(elsewhere).await {
                return Ok(served);
            }
            request = *refused;
        }
    }

    /// For what only the primary's node can do: has `ask` forward it, as [`Self::call`] would.
    /// `None` if this replica is the primary. What `is_harmless` may be sent twice.
    pub async fn pass_on<F: Future<Output = Result<Reply, Error>>>(
        &self,
        requester: &Requester,
        is_harmless: bool,
        ask: impl Fn(Endpoint) -> F,
    ) -> Option<Served> {
        let deadline = Instant::now() + requester.sender.patience();
        while !self.is_primary() {
            let elsewhere = self.try_elsewhere(&ask, is_harmless, requester, deadline);
            if let Some(served) = Box::pin(elsewhere).await {
                return Some(served);
            }
        }
        None
    }

    /// For a harmless request to the primary's core, which `ask` forwards if that is another's.
    pub async fn call_as_node<F: Future<Output = Result<Reply, Error>>>(
        &self,
        request: NodeRequest,
        requester: &Requester,
        ask: impl Fn(Endpoint) -> F,
    ) -> Served {
        if let Some(served) = self.pass_on(requester, true, ask).await {
            return served;
        }
        let result = self.handle.call_as_node(request).await;
        Served { share: Some(self.charge(&result)), ..result.into() }
    }

    /// As this replica has it, which may lag.
    pub fn layout(&self) -> Arc<Layout> {
        self.routing_state.borrow().layout.clone()
    }

    pub fn is_primary(&self) -> bool {
        self.routing_state.borrow().role == Role::Primary
    }

    /// For the node's own requests, and for those that a home has agreed to.
    pub fn call_checked(&self, request: Request) -> impl Future<Output = Served> {
        self.call_checked_with(request, Authority::Checked.into())
    }

    pub async fn call_checked_with(&self, request: Request, conditions: Conditions) -> Served {
        let requester = conditions.into();
        self.call(request, &requester).await.unwrap_or_else(|_| {
            Err(Error::unavailable("the branch changed while its home was asked: try again")).into()
        })
    }

    pub async fn backup(&self, requester: &Requester) -> Result<BackupChunks, Error> {
        let primary_url = other_primary(&self.routing_state.borrow(), requester);
        match primary_url {
            Some(url) => self.forwarder.backup(&url).await,
            None => {
                let mut chunks = self.handle.backup().await?;
                Ok(futures::stream::poll_fn(move |context| chunks.poll_recv(context)).boxed())
            }
        }
    }

    /// Where to forward an administrator's request, or `None` if this replica is the primary.
    pub fn elsewhere(&self, requester: &Requester) -> Result<Option<Endpoint>, Error> {
        let now = self.routing_state.borrow().clone();
        match other_primary(&now, requester) {
            Some(url) => self.member(&url).map(Some),
            None if now.role == Role::Primary => Ok(None),
            None => Err(self.no_primary(now.role)),
        }
    }

    /// Another replica of this shard. The admin token must not go out in the clear.
    pub fn member(&self, url: &String) -> Result<Endpoint, Error> {
        let endpoint = self.forwarder.endpoint(url, Authority::Admin)?;
        if self.uses_tls && !endpoint.address().is_secure() {
            return Err(Error::invalid(format!("{url} is not https: correct the member's URL")));
        }
        Ok(endpoint)
    }

    /// For an answer that came from elsewhere than this replica's core, which charges its own.
    pub fn charge(&self, result: &Result<Reply, Error>) -> Share {
        self.handle.answer_budget().charge(result.as_ref().map_or(0, large_reply_bytes))
    }

    /// `None` if the request had no effect and should be offered again.
    async fn try_elsewhere<F: Future<Output = Result<Reply, Error>>>(
        &self,
        ask: &impl Fn(Endpoint) -> F,
        is_harmless: bool,
        requester: &Requester,
        deadline: Instant,
    ) -> Option<Served> {
        let mut routing_state = self.handle.routing_state();
        let (role, primary_url) = {
            let now = routing_state.borrow_and_update();
            (now.role, other_primary(&now, requester))
        };
        let result = match &primary_url {
            Some(url) => match self.forwarder.endpoint_for(url, requester) {
                Ok(primary) => self.forward(url, ask(primary), is_harmless).await,
                Err(error) => Err(error),
            },
            None => Err(self.no_primary(role)),
        };
        let may_retry = result.as_ref().is_err_and(Error::another_replica_may_help);
        if !may_retry || role == Role::Blank || Instant::now() >= deadline {
            let primary_url = primary_url.filter(|_| !may_retry);
            return Some(Served { share: Some(self.charge(&result)), result, primary_url });
        }
        if let Ok(Err(_stopped)) = timeout(RETRY_PAUSE, routing_state.changed()).await {
            return Some(result.into());
        }
        None
    }

    async fn forward(
        &self,
        url: &String,
        asking: impl Future<Output = Result<Reply, Error>>,
        is_harmless: bool,
    ) -> Result<Reply, Error> {
        tokio::select! {
            biased;
            result = asking => result.map_err(own_fault),
            () = self.loss_of(url) => {
                let message = "the primary was lost while it had the request: check whether it took effect";
                Err(Error::outcome_unknown(message).with(|error| error.safe_to_retry = is_harmless))
            }
        }
    }

    /// Ends when this replica no longer follows the primary at `url`. A primary that has gone
    /// silent closes no connection, so nothing else would end a forward for many seconds.
    async fn loss_of(&self, url: &String) {
        let is_lost =
            |routing_state: &RoutingState| routing_state.primary_url.as_ref() != Some(url);
        let mut routing_state = self.handle.routing_state();
        while routing_state.wait_for(is_lost).await.is_ok() {
            sleep(LAST_ANSWER_WAIT).await;
            if is_lost(&routing_state.borrow()) {
                return;
            }
        }
    }

    fn no_primary(&self, role: Role) -> Error {
        let shard = &self.shard;
        Error::unavailable(match role {
            Role::Blank => format!(
                "this replica of shard {shard} is blank: initialise the shard, or add the replica to it"
            ),
            _ if self.routing_state.borrow().may_be_copy => format!(
                "this replica of shard {shard} has not been reached at its member URL, so it knows no primary: try again; if it is a copy, adopt it with `xashard admin recover`"
            ),
            _ => format!(
                "this replica knows no working primary of shard {shard}: check that most of its replicas run, and try again"
            ),
        })
    }
}

fn other_primary(routing_state: &RoutingState, requester: &Requester) -> Option<String> {
    let may_forward = routing_state.role != Role::Primary && requester.sender != Sender::Replica;
    routing_state.primary_url.clone().filter(|_| may_forward)
}
