//! Leads a shard toward the replicas that it should have.

use std::time::Duration;

use futures::future::join_all;
use xashard_client::wire::{Admin, Members, Progress, Request, Role, Status, WantedMember};
use xashard_client::{Endpoint, Error};

const STATUS_LIMIT: Duration = Duration::from_secs(2);

/// What each of a shard's wanted replicas says of itself.
pub struct Survey<'a> {
    replicas: &'a [Endpoint],
    pub statuses: Vec<Result<Status, Error>>,
}

impl<'a> Survey<'a> {
    pub async fn take(replicas: &'a [Endpoint]) -> Self {
        let asked = replicas
            .iter()
            .map(async |replica| replica.clone().with_timeout(STATUS_LIMIT).status().await);
        Self { replicas, statuses: join_all(asked).await }
    }

    pub fn all(&self, holds: impl Fn(&Status) -> bool) -> bool {
        self.statuses.iter().all(|status| status.as_ref().is_ok_and(&holds))
    }

    /// The one of the highest term, since a deposed primary may not know it yet.
    pub fn primary(&self) -> Option<(&'a Endpoint, &Status)> {
        let answered = self
            .replicas
            .iter()
            .zip(&self.statuses)
            .filter_map(|(replica, status)| Some((replica, status.as_ref().ok()?)));
        answered
            .filter(|(_, status)| status.role == Role::Primary)
            .max_by_key(|(_, status)| status.term)
    }

    /// Asks `member`, whose status is `known`, for one step. A replica that does not answer keeps
    /// its place if it has one.
    pub async fn step(&self, member: &Endpoint, known: &Status) -> Result<Progress, Error> {
        let mut members = Vec::new();
        for (replica, status) in self.replicas.iter().zip(&self.statuses) {
            let url = replica.address().to_string();
            members.push(match status {
                Ok(status) if status.shard != known.shard => {
                    return Err(Error::invalid(format!("{url} serves shard {}, not {}: leave it out", status.shard, known.shard)));
                }
                Ok(status) if status.uid.is_some() && status.uid != known.uid => {
                    return Err(Error::invalid(format!("{url} holds the data of another shard of this name: wipe it, or leave it out")));
                }
                Ok(status) => WantedMember { name: status.name.clone(), url, id: Some(status.id) },
                Err(silence) => {
                    let member = known.members.iter().find(|member| member.url == url);
                    WantedMember { name: member.ok_or_else(|| silence.clone())?.name.clone(), url, id: None }
                }
            });
        }
        member.call(Request::Admin(Admin::Members(Members { members }))).await?.try_into()
    }
}
