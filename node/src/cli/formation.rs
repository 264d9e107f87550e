//! Leads a shard toward the replicas that it should have.

use std::time::Duration;

use futures::future::join_all;
use xashard_client::wire::{
    Admin, FullStatus, Init, Members, Progress, Request, Role, Status, WantedMember,
};
use xashard_client::{Code, Endpoint, Error};

const STATUS_LIMIT: Duration = Duration::from_secs(2);

/// What each of a shard's wanted replicas says of itself.
pub struct Survey<'a> {
    replicas: &'a [Endpoint],
    pub statuses: Vec<Result<FullStatus, Error>>,
}

impl<'a> Survey<'a> {
    pub async fn take(replicas: &'a [Endpoint]) -> Self {
        let asked = replicas
            .iter()
            .map(async |replica| replica.clone().with_timeout(STATUS_LIMIT).full_status().await);
        Self { replicas, statuses: join_all(asked).await }
    }

    pub fn all(&self, holds: impl Fn(&Status) -> bool) -> bool {
        self.statuses.iter().all(|status| status.as_ref().is_ok_and(|status| holds(status)))
    }

    /// The one of the highest term, since a deposed primary may not know it yet.
    pub fn primary(&self) -> Option<(&'a Endpoint, &FullStatus)> {
        let answered = self
            .replicas
            .iter()
            .zip(&self.statuses)
            .filter_map(|(replica, status)| Some((replica, status.as_ref().ok()?)));
        answered
            .filter(|(_, status)| status.role == Role::Primary)
            .max_by_key(|(_, status)| status.term)
    }

    /// Makes the first replica the shard's first member. With no `level`, the shard takes the
    /// highest that they all support at its first step.
    pub async fn init(&self, level: Option<u32>) -> Result<(), Error> {
        let (first, init) = (&self.replicas[0], Init { replicas: self.replicas.len() });
        let Some(level) = level else {
            return first.call(Request::Admin(Admin::Init(init))).await.map(drop);
        };
        match self.statuses.iter().flatten().find(|status| status.supported_level < level) {
            Some(status) => Err(too_old(status, level)),
            None => first.init_at(init, level).await.map(drop),
        }
    }

    /// Asks `member`, whose status is `known`, for one step. A replica that does not answer keeps
    /// its place if it has one.
    pub async fn step(&self, member: &Endpoint, known: &FullStatus) -> Result<Progress, Error> {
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
                Ok(status) if status.supported_level < known.level => {
                    return Err(too_old(status, known.level));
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

fn too_old(replica: &FullStatus, level: u32) -> Error {
    let (name, supported) = (&replica.name, replica.supported_level);
    let message = format!(
        "{name} supports only level {supported}, and cannot serve a shard of level {level}: run a newer release there"
    );
    Error::new(Code::Protocol, message)
}
