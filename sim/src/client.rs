//! The [`Transport`] over the simulated network.

use std::time::Duration;

use xashard::format::slots::SYSTEM_TABLE;
use xashard::routing::{Once, OwnCore, check_with_home};
use xashard::txn::{Answered, Authority, Conditions, Keyed, Refusal};
use xashard_client::wire::{Home, Reply, Request, Verb};
use xashard_client::{Error, Secret, Transport};

use crate::check::claims;
use crate::clock::{MS, chance, pick, sleep, sleep_us, trace, within};
use crate::network::{carry, weather};
use crate::node::Node;
use crate::{clock, network};

/// How long it looks for a primary.
const PATIENCE_US: u64 = 2_000 * MS;
const RETRY_PAUSE_MS: u64 = 40;
pub(crate) const TIMEOUT_MS: u64 = 3_000;

#[derive(Clone, Copy)]
pub struct Client {
    pub authority: Authority,
    /// How far its wall clock is ahead.
    pub skew_ms: i64,
    /// The longest that it dawdles before a call.
    pub lag_ms: u64,
}

impl Client {
    pub const APPLICATION: Self = Self { authority: Authority::Application, skew_ms: 0, lag_ms: 0 };
    pub const ADMIN: Self = Self { authority: Authority::Admin, ..Self::APPLICATION };
    /// A node's own resolver, which has asked the home itself.
    pub const NODE: Self = Self { authority: Authority::Checked, ..Self::APPLICATION };

    /// One try at one replica. The request may still arrive after the client has given up.
    pub async fn send(self, node: &Node, request: Request) -> Result<Reply, Error> {
        let long_wait_ms = match &request {
            Request::Xa(_, Verb::Start(work)) => work.lock_wait_ms.filter(|ms| *ms > TIMEOUT_MS),
            _ => None,
        };
        let serving = answer(node.clone(), request, self.authority.into());
        exchange(node, TIMEOUT_MS + long_wait_ms.unwrap_or(0), serving).await
    }

    /// As `send`, with an idempotency key. The replica coordinates, as a primary's node does.
    pub async fn send_once(self, node: &Node, request: Request, key: &str) -> Result<Reply, Error> {
        let (asked_us, mut conditions) = (clock::now_us(), Conditions::from(self.authority));
        let keyed = Keyed::new(key.into(), &request, &conditions, node.shard);
        let spans_shards =
            request.ops().iter().any(|op| op.shard.as_ref().is_some_and(|it| it != node.shard));
        let result = if spans_shards {
            let once = Once::new(request, keyed, &conditions, node.shard);
            exchange(node, TIMEOUT_MS, coordinate(node.clone(), once)).await
        } else {
            conditions.keyed = Some(Box::new(keyed));
            exchange(node, TIMEOUT_MS, answer(node.clone(), request, conditions)).await
        };
        claims::answered_for_key(key, &result, asked_us);
        result
    }

    /// Asks any replica that believes it is the primary, so deposed ones get their share.
    async fn send_to_primary(self, shard: String, request: Request) -> Result<Reply, Error> {
        let deadline_us = clock::now_us() + PATIENCE_US;
        loop {
            let mut primaries = network::nodes_of(&shard);
            primaries.retain(Node::is_primary);
            let result = match primaries.is_empty() {
                true => Err(Error::unavailable(format!("shard {shard} has no primary"))),
                false => self.send(&pick(&primaries), request.clone()).await,
            };
            let may_retry =
                result.as_ref().is_err_and(|error| error.safe_to_retry && !error.past_limit);
            if !may_retry || clock::now_us() >= deadline_us {
                return result;
            }
            sleep(RETRY_PAUSE_MS).await;
        }
    }

    async fn deliver(self, shard: String, request: Request) -> Result<Reply, Error> {
        if self.lag_ms > 0 {
            sleep(fastrand::u64(..self.lag_ms)).await;
        }
        if !(may_be_copied(&request) && chance(weather().duplicates)) {
            return self.send_to_primary(shard, request).await;
        }
        let copy = self.send_to_primary(shard.clone(), request.clone());
        clock::spawn(carry(async {
            sleep_us(weather().copy_delay_us()).await;
            copy.await.ok();
        }));
        // Whatever made the copy must not claim that nothing was delivered.
        let result = self.send_to_primary(shard, request).await;
        result.map_err(|error| error.with(|error| error.safe_to_retry = false))
    }
}

pub(crate) fn lost() -> Error {
    Error::outcome_unknown("the connection broke")
}

/// Carries a request to `node`, where `serving` runs, and its result back.
pub(crate) async fn exchange(
    node: &Node,
    timeout_ms: u64,
    serving: impl Future<Output = Result<Reply, Error>> + 'static,
) -> Result<Reply, Error> {
    let node = node.clone();
    let trip = clock::start(carry(async move {
        let weather = weather();
        sleep_us(weather.delay_us()).await;
        if !node.is_up() {
            return Err(Error::unavailable("the connection was refused"));
        }
        if chance(weather.loss) {
            return Err(lost());
        }
        let result = serving.await;
        sleep_us(weather.delay_us()).await;
        if chance(weather.loss) { Err(lost()) } else { result }
    }));
    within(timeout_ms, trip).await.unwrap_or_else(|| Err(Error::outcome_unknown("timed out")))
}

pub(crate) async fn answer(
    node: Node,
    request: Request,
    conditions: Conditions,
) -> Result<Reply, Error> {
    trace!("{} is asked {request:?}", node.name);
    let asked = clock::now_us() as f64 / 1e3;
    let note_answer = claims::asked(node.shard, &request);
    let result = match serve(&node, request, conditions).await {
        Some(Ok(reply)) => Ok(reply),
        Some(Err(Refusal::Error(error))) => Err(error),
        Some(Err(Refusal::NotPrimary(_))) => Err(Error::unavailable("it is not the primary")),
        Some(Err(Refusal::AskHome(question))) => panic!("{question:?} was checked already"),
        None => Err(lost()),
    };
    note_answer(&result);
    trace!("{} answers the request of {asked:.3}: {result:?}", node.name);
    result
}

async fn coordinate(node: Node, once: Once) -> Result<Reply, Error> {
    let uid = node.look(|replica| replica.routing_state().uid).flatten().unwrap_or_default();
    let place = network::nodes_of(node.shard).iter().position(|it| *it == node);
    let within_node =
        WithinNode { shard: node.shard, place: place.expect("it is attached"), life: node.life() };
    let home = Home { shard: node.shard.into(), uid: uid.to_string() };
    let (result, second_phase) = once.run(within_node, home).await;
    second_phase.into_iter().for_each(|it| clock::spawn(carry(it.run())));
    within_node.node()?;
    result.map(Reply::from)
}

/// The transport of a coordinator in a replica's process. Once that has died, it sends nothing.
#[derive(Clone, Copy)]
struct WithinNode {
    shard: &'static str,
    place: usize,
    life: u64,
}

impl WithinNode {
    fn node(self) -> Result<Node, Error> {
        let node = network::nodes_of(self.shard).swap_remove(self.place);
        if node.life() == self.life { Ok(node) } else { Err(lost()) }
    }
}

impl Transport for WithinNode {
    async fn call(&self, shard: &str, request: Request) -> Result<Reply, Error> {
        self.node()?;
        Client::ADMIN.call(shard, request).await
    }

    async fn sleep(&self, duration: Duration) {
        Client::ADMIN.sleep(duration).await;
    }

    fn now_ms(&self) -> u64 {
        clock::wall_ms(self.node().map_or(0, |node| node.skew_ms.get()))
    }

    fn new_secret(&self) -> Secret {
        Client::ADMIN.new_secret()
    }
}

impl OwnCore for WithinNode {
    fn call_core(
        &self,
        request: Request,
        conditions: Conditions,
    ) -> impl Future<Output = Result<Reply, Error>> + Send {
        let node = self.node();
        clock::start(carry(async move { answer(node?, request, conditions).await }))
    }
}

/// As a node does, it asks a branch's home if the replica wants that. `None` if the process dies.
async fn serve(node: &Node, request: Request, conditions: Conditions) -> Option<Answered> {
    let life = node.life();
    let question = match node.ask(request, conditions).await? {
        Err(Refusal::AskHome(question)) => *question,
        answered => return Some(answered),
    };
    let uid = node.look(|replica| replica.routing_state().uid)?.unwrap_or_default();
    let checked = check_with_home(&Client::ADMIN, &uid, question).await;
    match checked {
        _ if node.life() != life => None,
        Ok(request) => node.ask(request, Authority::Checked).await,
        Err(error) => Some(Err(error.into())),
    }
}

/// The requests of the commit protocol, and of moves. A copy of a plain write, or of ops that leave their branch
/// open, is a new request: nothing tells it from the first.
fn may_be_copied(request: &Request) -> bool {
    match request {
        Request::Xa(_, Verb::Start(work) | Verb::Ops(work)) => {
            work.home.is_some() || work.decision.is_some()
        }
        Request::Xa(_, Verb::Commit(finish) | Verb::Rollback(finish)) => {
            finish.gtid.is_some() || finish.secret.is_some()
        }
        Request::Transact(transact) => {
            transact.ops.first().is_some_and(|op| op.table == SYSTEM_TABLE)
        }
        Request::Resolve(..) | Request::Admin(_) => true,
        _ => false,
    }
}

impl Transport for Client {
    fn call(
        &self,
        shard: &str,
        request: Request,
    ) -> impl Future<Output = Result<Reply, Error>> + Send {
        clock::start(carry(self.deliver(shard.to_owned(), request)))
    }

    async fn sleep(&self, duration: Duration) {
        sleep_us(duration.as_micros() as u64).await;
    }

    fn now_ms(&self) -> u64 {
        clock::wall_ms(self.skew_ms)
    }

    fn new_secret(&self) -> Secret {
        Secret(fastrand::u128(..).to_le_bytes())
    }
}
