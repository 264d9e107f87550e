//! Sends requests on sharded tables straight to the shard that owns their keys.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::Method;
use tokio::sync::Mutex;

use super::encoded::Encoded;
use super::{Client, Endpoint};
use crate::slots::slot_of_prefix;
use crate::wire::{Extras, Op, OpResult, Reply, Request, Slots};
use crate::{Error, Json, Transaction, Transport};

/// An outdated map costs a hop and no more, since every replica passes requests on.
const MAP_LIFE: Duration = Duration::from_secs(5);
/// Of an op whose slot keeps moving away.
const ATTEMPTS: usize = 5;

impl Endpoint {
    pub async fn slots(&self) -> Result<Slots, Error> {
        Json::try_from(self.follow(ask_for_slots()).await.0?)?.to()
    }
}

impl Client {
    /// As [`Endpoint::slots`], through any replica of `shard`.
    pub async fn slots(&self, shard: &str) -> Result<Slots, Error> {
        Json::try_from(self.send(shard, &ask_for_slots()).await?)?.to()
    }
}

fn ask_for_slots() -> Encoded {
    let mut encoded = Encoded::bare::<Json>(Method::GET, "/v1/slots".into()).locking(None);
    encoded.only_reads = true;
    encoded
}

/// A client that knows where the keys of sharded tables are. Clones share what they know.
#[derive(Clone)]
pub struct Router {
    client: Client,
    default_shard: String,
    map: Arc<Mutex<Option<DatedMap>>>,
}

/// With the time at which it was asked for.
type DatedMap = (Instant, Arc<Slots>);

impl Router {
    /// Tables that are not sharded are those of `default_shard`, which also keeps idempotency keys.
    pub fn new(client: Client, default_shard: impl Into<String>) -> Self {
        Self { client, default_shard: default_shard.into(), map: Arc::default() }
    }

    pub async fn call(&self, request: Request) -> Result<Reply, Error> {
        self.call_with(request, Extras::default()).await
    }

    pub async fn call_with(&self, mut request: Request, extras: Extras) -> Result<Reply, Error> {
        // A repeat must reach the same shard, wherever the key has moved.
        let is_routed = extras.idempotency_key.is_none() && extras.shard.is_none();
        let map = self.map(None).await;
        let owner = match &mut request {
            _ if !is_routed => None,
            Request::Get { table, key, .. }
            | Request::Put { table, key, .. }
            | Request::Delete { table, key } => map.owner(table, key),
            Request::Scan { table, scan, .. } => scan
                .prefix
                .as_ref()
                .filter(|it| slot_of_prefix(it).is_some())
                .and_then(|it| map.owner(table, it)),
            Request::Transact(transact) => {
                let unnamed = transact.ops.iter_mut().filter(|op| op.shard.is_none());
                let (sharded, plain): (Vec<_>, Vec<_>) =
                    unnamed.partition(|op| map.tables.contains(&op.table));
                let owner = sharded.iter().find_map(|op| map.owner(&op.table, op.action.key()?));
                plain
                    .into_iter()
                    .for_each(|op| op.shard = owner.map(|_| self.default_shard.clone()));
                owner
            }
            _ => None,
        };
        // The directory may be older than the map.
        let owner = owner.filter(|owner| self.client.check_shard(owner).is_ok());
        self.client.call_with(owner.unwrap_or(&self.default_shard), request, extras).await
    }

    /// Runs an op on one key in `transaction`, at the key's owner.
    pub async fn run(
        &self,
        transaction: &mut Transaction<Client>,
        op: Op,
    ) -> Result<OpResult, Error> {
        let map = self.map(None).await;
        let owner = op.action.key().and_then(|key| map.owner(&op.table, key));
        let mut shard = op.shard.as_deref().or(owner).unwrap_or(&self.default_shard).to_owned();
        for attempt in 1.. {
            let began = Instant::now();
            match transaction.run(&shard, vec![op.clone()]).await {
                Ok(mut results) => return Ok(results.pop().unwrap_or_default()),
                Err(error) => {
                    match error.owner().filter(|_| attempt < ATTEMPTS && op.shard.is_none()) {
                        Some(owner) => shard = owner.into(),
                        None => return Err(error),
                    }
                }
            }
            self.map(Some(began)).await;
        }
        unreachable!("the attempts end")
    }

    /// One from before `outdated_at` is asked for again. If that fails, the old one stays a while.
    async fn map(&self, outdated_at: Option<Instant>) -> Arc<Slots> {
        let mut known = self.map.lock().await;
        let is_good = |asked: &Instant| {
            asked.elapsed() < MAP_LIFE && outdated_at.is_none_or(|at| *asked > at)
        };
        let old = match &*known {
            Some((asked, map)) if is_good(asked) => return map.clone(),
            known => known.as_ref().map(|(_, map)| map.clone()).unwrap_or_default(),
        };
        // Meanwhile the others use the old one.
        let asked = Instant::now();
        *known = Some((asked, old.clone()));
        drop(known);
        let map = self.client.slots(&self.default_shard).await.map_or(old, Arc::new);
        *self.map.lock().await = Some((asked, map.clone()));
        map
    }
}
