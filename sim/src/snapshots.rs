//! Taking and reading snapshots over the simulated network.

use std::collections::BTreeSet;

use xashard::replica::{Inquiry, NodeRequest};
use xashard::routing::Inquirer;
use xashard::routing::snapshots::{self, Token};
use xashard::txn::{At, Authority, Conditions, Refusal, SnapshotId, Step};
use xashard_client::wire::{Answer, Op, OpResult, Request, Transact};
use xashard_client::{Error, Json};

use crate::client::{Client, TIMEOUT_MS, answer, exchange, lost};
use crate::clock::{self, chance, sleep, sleep_us, trace};
use crate::network::{self, carry, weather};
use crate::node::Node;

/// The client's `lag_ms` spreads the steps of a round.
pub async fn take(client: Client, shards: &[&str]) -> Result<SnapshotId, Error> {
    take_token(client, shards).await.map(|token| token.id)
}

pub async fn take_token(client: Client, shards: &[&str]) -> Result<Token, Error> {
    let wanted = BTreeSet::from_iter(shards.iter().map(ToString::to_string));
    snapshots::take(&client, &wanted, 10_000).await
}

pub fn release(id: SnapshotId, shards: &[&str]) {
    for shard in shards {
        Client::ADMIN.tell(shard.to_string(), Inquiry::Snapshot(id, Step::Release));
    }
}

pub async fn read(id: SnapshotId, shard: &str, ops: Vec<Op>) -> Result<Vec<OpResult>, Error> {
    let (node, request) =
        (any_primary(shard)?, Request::Transact(Transact { ops, lock_wait_ms: None }));
    let conditions = Conditions { snapshot: Some(At::Taken(id)), ..Authority::Admin.into() };
    let reply = exchange(&node, TIMEOUT_MS, answer(node.clone(), request, conditions)).await?;
    Ok(Answer::try_from(reply)?.results.unwrap_or_default())
}

impl Inquirer for Client {
    fn inquire(
        &self,
        shard: &str,
        inquiry: Inquiry,
    ) -> impl Future<Output = Result<Json, Error>> + Send {
        let (shard, lag_ms) = (shard.to_owned(), self.lag_ms);
        if chance(weather().duplicates) {
            let copy = deliver(shard.clone(), inquiry.clone());
            clock::spawn(carry(async {
                sleep_us(weather().copy_delay_us()).await;
                copy.await.ok();
            }));
        }
        clock::start(carry(async move {
            sleep(fastrand::u64(..=lag_ms)).await;
            deliver(shard, inquiry).await
        }))
    }

    fn tell(&self, shard: String, inquiry: Inquiry) {
        clock::spawn(carry(async move { drop(deliver(shard, inquiry).await) }));
    }
}

/// Any replica that believes it is the primary, so deposed ones get their share.
fn any_primary(shard: &str) -> Result<Node, Error> {
    let primaries = Vec::from_iter(network::nodes_of(shard).into_iter().filter(Node::is_primary));
    fastrand::choice(primaries).ok_or_else(|| Error::unavailable("there is no primary"))
}

async fn deliver(shard: String, inquiry: Inquiry) -> Result<Json, Error> {
    let node = any_primary(&shard)?;
    let asked = node.clone();
    let serving = async move {
        trace!("{} is asked {inquiry:?}", asked.name);
        let answered = asked.ask_as_node(NodeRequest::Inquiry(inquiry)).await.ok_or_else(lost)?;
        trace!("{} answers an inquiry: {answered:?}", asked.name);
        answered.map_err(|refusal| match refusal {
            Refusal::Error(error) => error,
            other => panic!("an inquiry is refused with {other:?}"),
        })
    };
    exchange(&node, TIMEOUT_MS, serving).await?.try_into()
}
