//! How the coordinator and the resolver in a node reach shards: its own directly, and the others
//! by its directory. A caller chooses only names, never an address.

use std::sync::Arc;
use std::time::Duration;

use xashard_client::resolver::{ANY_UID, find_outcome};
use xashard_client::wire::{Decided, Extras, Home, Reply, Request, Resolve, Verdict};
use xashard_client::{Client, Code, Error, Gtrid, Transport};

use super::cached::Cached;
use super::forwarder::own_fault;
use super::to_primary::ToPrimary;
use crate::format::Directory;
use crate::security::LiveCredentials;
use crate::txn::{At, Authority, Conditions};

/// Below a client's own patience, so that the client hears which shard is down.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Shards {
    pub own: Arc<ToPrimary>,
    others: Arc<Cached<Arc<Directory>, Client>>,
}

impl Shards {
    pub fn new(own: Arc<ToPrimary>, credentials: LiveCredentials) -> Self {
        Self { others: Arc::new(Cached::new(credentials, own.allowance.clone())), own }
    }

    /// For a caller that does not say which shard is the home.
    pub async fn find_outcome(&self, gtrid: &Gtrid, dry_run: bool) -> Result<Reply, Error> {
        let names = self.all_names()?;
        // Others ask an older primary without a uid. If its replicas asked them back, it would never end.
        let ask_own = |uid: Option<String>| {
            self.call(
                &self.own.shard,
                Request::Resolve(gtrid.clone(), Resolve { uid, dry_run: true }),
            )
        };
        if ask_own(Some(ANY_UID.into())).await.is_err_and(|error| error.code == Code::NotFound) {
            let verdict = Verdict::try_from(ask_own(None).await?)?;
            return (verdict.outcome == Decided::Committed).then(|| verdict.into()).ok_or_else(|| {
                Error::outcome_unknown(format!(
                    "this shard's primary runs an older release, and may not be the home of {gtrid}: ask the home with its `uid`"
                ))
            });
        }
        find_outcome(self, &names, gtrid, dry_run).await.map(Reply::from)
    }

    /// This one first, and then the others of the directory.
    pub fn names(&self) -> Vec<String> {
        let directory = self.own.handle.routing_state().borrow().directory.clone();
        let others = directory.shards.keys().filter(|shard| **shard != self.own.shard);
        [&self.own.shard].into_iter().chain(others).cloned().collect()
    }

    /// As [`Self::names`], for a caller that must miss none.
    pub fn all_names(&self) -> Result<Vec<String>, Error> {
        if !self.own.handle.routing_state().borrow().ready {
            return Err(Error::unavailable(
                "this replica is not ready, so it may not know all shards: ask another replica",
            ));
        }
        Ok(self.names())
    }

    pub fn check_name(&self, shard: &str) -> Result<(), Error> {
        if shard == self.own.shard { Ok(()) } else { self.client(shard)?.check_shard(shard) }
    }

    /// This shard, as the home of a transaction that its primary begins.
    pub fn own_home(&self) -> Home {
        let uid = self.own.handle.routing_state().borrow().uid.clone().unwrap_or_default();
        Home { shard: self.own.shard.clone(), uid: uid.to_string() }
    }

    pub fn client(&self, shard: &str) -> Result<Client, Error> {
        let routing_state = self.own.handle.routing_state();
        let (ready, may_be_copy, directory) = {
            let now = routing_state.borrow();
            (now.ready, now.may_be_copy, now.directory.clone())
        };
        if !ready && may_be_copy {
            return Err(Error::unavailable(
                "this replica may be a copy of another, so it leaves other shards alone: ask another replica",
            ));
        }
        // A replica that is new or far behind must not claim that a shard does not exist.
        if !ready && !directory.shards.contains_key(shard) {
            return Err(Error::unavailable(format!(
                "this replica is not ready, and knows no shard {shard:?}: ask another replica"
            )));
        }
        self.others.get(&directory, |credentials| {
            match Client::new(&Directory::clone(&directory).into(), &credentials.as_admin) {
                Ok(client) => Ok(client.with_patience(PATIENCE).with_batches()),
                Err(error) => {
                    Err(Error::unavailable(format!("the directory is wrong: {}", error.message)))
                }
            }
        })
    }
}

impl Transport for Shards {
    fn call(
        &self,
        shard: &str,
        request: Request,
    ) -> impl Future<Output = Result<Reply, Error>> + Send {
        self.call_with(shard, request, Extras::default())
    }

    /// This shard is sent no extras but scans and a snapshot.
    async fn call_with(
        &self,
        shard: &str,
        request: Request,
        extras: Extras,
    ) -> Result<Reply, Error> {
        if shard == self.own.shard {
            let snapshot = extras.snapshot.as_deref().map(At::parse).transpose()?;
            let conditions =
                Conditions { scans: extras.scans, snapshot, ..Authority::Checked.into() };
            return self.own.call_checked_with(request, conditions).await.result;
        }
        self.client(shard)?.call_with(shard, request, extras).await.map_err(own_fault)
    }
}
