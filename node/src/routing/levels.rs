//! Asks members which levels they support, for a raise and for a new shard's first level.
//!
//! It asks for their status, which every release gives.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};
use xashard_client::wire::{
    Admin, Answer, FullStatus, Init, MemberId, Members, Reply, Request, Role, Status, Upgrade,
    Upgraded,
};
use xashard_client::{Endpoint, Error};

use super::forwarder::own_fault;
use super::requester::Requester;
use super::to_primary::{RETRY_PAUSE, ToPrimary};
use crate::format::Level;
use crate::replica::{NodeRequest, Raise};
use crate::txn::validate;

const STATUS_LIMIT: Duration = Duration::from_secs(2);
const FIRST_ELECTION_LIMIT: Duration = Duration::from_secs(5);

pub struct Levels {
    primary: Arc<ToPrimary>,
    /// The uid and the size of a shard that began here at level 1, only because its other founders
    /// were not yet known. Level 1 has no room to store that, so after a restart it stays there.
    founding: Mutex<Option<(String, usize)>>,
}

impl Levels {
    pub fn new(primary: Arc<ToPrimary>) -> Self {
        Self { primary, founding: Mutex::default() }
    }

    pub fn add_to(&self, status: Status) -> FullStatus {
        FullStatus::new(status, self.present().0, Level::HIGHEST.0)
    }

    fn present(&self) -> Level {
        self.primary.handle.routing_state().borrow().level
    }

    pub async fn init(&self, init: Init, level: Option<Level>) -> Result<Reply, Error> {
        let replicas = init.replicas;
        if let Some(level) = level {
            return self.primary.handle.call_as_node(NodeRequest::Init { replicas, level }).await;
        }
        let mut founding = self.founding.lock().await;
        let reply = self.primary.call_checked(Request::Admin(Admin::Init(init))).await.result?;
        if let (Reply::Status(status), 2..) = (&reply, replicas) {
            *founding = status.uid.clone().map(|uid| (uid, replicas));
        }
        Ok(reply)
    }

    /// Call it before each step toward `members`. The first list after `init` names the founders,
    /// and the shard takes the highest level that they all support before any of them joins.
    pub async fn meet_founders(&self, Members { members }: &Members) {
        let mut founding = self.founding.lock().await;
        let Some((uid, replicas)) = founding.take() else { return };
        let founders = members.iter().filter_map(|member| Some((member.id?, &member.url)));
        let is_whole = members.len() >= replicas && validate::replicas(members.len()).is_ok();
        let mut state = self.primary.handle.routing_state();
        let _ = timeout(FIRST_ELECTION_LIMIT, state.wait_for(|it| it.role == Role::Primary)).await;
        if !is_whole || state.borrow().uid.as_deref() != Some(&uid) {
            return;
        }
        let supported = self.survey(founders).await;
        let to = supported.values().copied().min().filter(|_| supported.len() == members.len());
        let raise = NodeRequest::Raise(Raise { to: to.or(Some(Level::ONE)), supported });
        if let Err(error) = self.primary.handle.call_as_node(raise).await {
            tracing::warn!("the new shard starts at level 1: {}", error.message);
        }
    }

    pub async fn upgrade(
        &self,
        upgrade: &Upgrade,
        requester: &Requester,
    ) -> Result<Upgraded, Error> {
        self.on_primary(requester, |primary| async move {
            match primary {
                Some(primary) => primary.upgrade(upgrade).await.map_err(own_fault),
                None => self.raise(upgrade.level.map(Level)).await,
            }
        })
        .await
    }

    pub async fn reset_expiry(&self, requester: &Requester) -> Result<Answer, Error> {
        self.on_primary(requester, |primary| async move {
            match primary {
                Some(primary) => primary.reset_expiry().await.map_err(own_fault),
                None => {
                    self.primary.handle.call_as_node(NodeRequest::ResetExpiry).await?.try_into()
                }
            }
        })
        .await
    }

    /// `ask` gets the primary, or `None` if that is this replica. It is called again only after
    /// what certainly had no effect.
    async fn on_primary<R, F: Future<Output = Result<R, Error>>>(
        &self,
        requester: &Requester,
        ask: impl Fn(Option<Endpoint>) -> F,
    ) -> Result<R, Error> {
        let deadline = Instant::now() + requester.sender.patience();
        loop {
            let result = match self.primary.elsewhere(requester) {
                Ok(primary) => ask(primary).await,
                Err(error) => Err(error),
            };
            match result {
                Err(error) if error.another_replica_may_help() && Instant::now() < deadline => {}
                result => return result,
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn raise(&self, to: Option<Level>) -> Result<Upgraded, Error> {
        let status: Status = self.primary.call_checked(Request::Status).await.result?.try_into()?;
        let others = status.members.iter().filter(|member| member.id != status.id);
        let supported = self.survey(others.map(|member| (member.id, &member.url))).await;
        let previous = self.present();
        self.primary.handle.call_as_node(NodeRequest::Raise(Raise { to, supported })).await?;
        Ok(Upgraded::new(previous.0, self.present().0))
    }

    /// An answer counts only if it comes from the very member that was meant.
    async fn survey(
        &self,
        members: impl Iterator<Item = (MemberId, &String)>,
    ) -> BTreeMap<MemberId, Level> {
        let ask = |(id, url): (MemberId, &String)| {
            let endpoint = self.primary.member(url);
            async move {
                let status = endpoint.ok()?.with_timeout(STATUS_LIMIT).full_status().await.ok()?;
                (status.id == id).then_some((id, Level(status.supported_level)))
            }
        };
        let asked = Vec::from_iter(members.map(ask));
        join_all(asked).await.into_iter().flatten().collect()
    }
}
