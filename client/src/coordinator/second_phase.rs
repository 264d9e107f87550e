//! Tells a transaction's branches its outcome.

use std::collections::BTreeMap;

use futures::future::join_all;

use crate::resolver::ending;
use crate::transport::insist;
use crate::wire::{Answer, Finish, Outcome, Request};
use crate::{Code, Gtid, Gtrid, Secret, Transport, Xid};

/// The branches that still wait for a transaction's outcome. If it is dropped, or a shard is down,
/// they keep their locks until the resolver reaches them.
#[must_use = "branches keep their locks until this is run"]
pub struct SecondPhase<T> {
    pub(super) transport: T,
    pub(super) gtrid: Gtrid,
    pub(super) secret: Secret,
    pub(super) outcome: Outcome,
    /// Each shard that may have a branch, with the GTID of its prepare if that is known.
    pub(super) branches: BTreeMap<String, Option<Gtid>>,
}

impl<T: Transport> SecondPhase<T> {
    pub async fn run(mut self) {
        self.deliver().await;
    }

    pub(super) async fn deliver(&mut self) {
        let mut deliveries = Vec::new();
        for (shard, gtid) in std::mem::take(&mut self.branches) {
            deliveries.push(self.finish(shard, gtid));
        }
        join_all(deliveries).await;
    }

    async fn finish(&self, shard: String, gtid: Option<Gtid>) {
        // A name that makes no XID has no branch either.
        let Ok(xid) = Xid::on_shard(&self.gtrid, &shard) else { return };
        let finish = Finish { gtid, secret: Some(self.secret), ..Finish::default() };
        let request = Request::Xa(xid.clone(), ending(self.outcome, finish));
        match insist::<Answer>(&self.transport, &shard, request).await {
            Err(error) if matches!(error.code, Code::HeuristicCommit | Code::HeuristicRollback) => {
                tracing::warn!(shard, %xid, %error, "the branch's outcome was forced");
            }
            Err(error) if error.code != Code::NoBranch => {
                tracing::debug!(shard, %xid, %error, "the branch is left to the resolver");
            }
            _ => {}
        }
    }
}
