//! A shard as it was observed: all that a plan may depend on.

use std::sync::Arc;

use xashard_client::wire::{FullStatus, Member, Role, Status};

use super::loss::Loss;
use crate::crd::{Archive, Shard, SupportedLevel, Volumes};
use crate::names::{PORT, namespace, ordinal};
use crate::namespace_shards::NamespaceShards;

const REMEMBERED_IMAGES: usize = 8;

#[derive(Clone, Debug)]
pub struct View {
    pub shard: Shard,
    /// By ordinal: all that are wanted, and any more that have a pod or a volume.
    pub replicas: Vec<Replica>,
    /// The StatefulSet's replica count, if it exists.
    pub size: Option<usize>,
    /// Whether a pod that is deleted now comes back with the present spec.
    pub template_is_current: bool,
    pub namespace_shards: Arc<NamespaceShards>,
    /// The one that `spec.restore` names.
    pub archive: Option<Arc<Archive>>,
    pub restore_job: Option<JobState>,
    pub volumes: Option<Volumes>,
}

#[derive(Clone, Debug)]
pub struct Replica {
    pub name: String,
    pub pod: PodState,
    /// Whether its pod runs the present spec.
    pub is_current: bool,
    pub node: Option<String>,
    /// Whether its node is cordoned, or marked for removal.
    pub is_draining: bool,
    /// Whether it has been out of the `-rw` Service for so long that its clients have left.
    pub is_deserted: bool,
    pub loss: Option<Loss>,
    /// Whether it has been lost for as long as the spec allows.
    pub is_overdue: bool,
    pub image: Option<String>,
    /// The level of its folder, if its program ended because it does not support that.
    pub refused_level: Option<u32>,
    pub volume: Option<VolumeState>,
    /// Its status, or why there is none.
    pub answer: Result<FullStatus, String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PodState {
    Missing,
    /// It is being deleted, or its StatefulSet is.
    Leaving,
    Stopped,
    Unready,
    Ready,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum VolumeState {
    Sufficient,
    TooSmall,
    Leaving,
}

#[derive(Clone, Debug, PartialEq)]
pub enum JobState {
    /// With why its pod has yet to run, if that is so.
    Running(Option<String>),
    /// With its error.
    Failed(String),
}

/// A replica that has the shard's data, and what it says.
#[derive(Clone, Copy, Debug)]
pub struct Holder<'a> {
    pub replica: &'a Replica,
    pub status: &'a Status,
}

impl Replica {
    pub fn status(&self) -> Option<&Status> {
        self.answer.as_deref().ok()
    }

    pub fn supported_level(&self) -> Option<u32> {
        Some(self.answer.as_ref().ok()?.supported_level)
    }

    pub fn uid(&self) -> Option<&str> {
        self.status()?.uid.as_deref()
    }

    pub fn is_running(&self) -> bool {
        matches!(self.pod, PodState::Unready | PodState::Ready)
    }

    pub fn is_blank(&self) -> bool {
        self.is_running() && self.status().is_some_and(|status| status.uid.is_none())
    }
}

impl View {
    /// The replicas that the spec asks for.
    pub fn wanted(&self) -> &[Replica] {
        &self.replicas[..self.shard.wanted_replicas()]
    }

    pub fn is_wanted(&self, name: &str) -> bool {
        self.wanted().iter().any(|replica| replica.name == name)
    }

    pub fn holders(&self) -> impl Iterator<Item = Holder<'_>> {
        self.replicas
            .iter()
            .filter(|replica| replica.uid().is_some() && replica.uid() == self.shard.data_uid())
            .filter_map(|replica| Some(Holder { replica, status: replica.status()? }))
    }

    /// A deposed primary may not know it yet, so only the highest term counts.
    pub fn primary(&self) -> Option<Holder<'_>> {
        let term = self.holders().map(|holder| holder.status.term).max()?;
        self.holders().find(|it| it.status.role == Role::Primary && it.status.term == term)
    }

    /// The replica that knows most.
    pub fn most_advanced(&self) -> Option<Holder<'_>> {
        let progress = |it: &Holder| (it.status.last_term, it.status.last_event);
        self.primary().or_else(|| self.holders().max_by_key(progress))
    }

    /// The highest that is known, since a replica may lag behind a raise.
    pub fn level(&self) -> Option<u32> {
        let level = |holder: Holder| Some(holder.replica.answer.as_ref().ok()?.level);
        self.holders().filter_map(level).chain(self.shard.level()).max()
    }

    /// What the status remembers of images, brought up to date. A tag may have been pushed again.
    pub fn supported_levels(&self) -> Vec<SupportedLevel> {
        let recorded = self.shard.status.iter().flat_map(|status| &status.supported_levels);
        let mut seen: Vec<SupportedLevel> = recorded.cloned().collect();
        for image in self.replicas.iter().filter_map(|replica| replica.image.as_ref()) {
            let running = self.replicas.iter().filter(|it| it.image.as_ref() == Some(image));
            let Some(level) = running.filter_map(Replica::supported_level).max() else { continue };
            let entry = SupportedLevel { image: image.clone(), level: level.cast_signed() };
            match seen.iter_mut().find(|earlier| earlier.image == *image) {
                Some(earlier) => *earlier = entry,
                None => seen.push(entry),
            }
        }
        seen.split_off(seen.len().saturating_sub(REMEMBERED_IMAGES))
    }

    pub fn members(&self) -> &[Member] {
        self.most_advanced().map_or(&[], |holder| &holder.status.members)
    }

    pub fn voters(&self) -> usize {
        self.members().iter().filter(|member| is_voter(member)).count()
    }

    /// A node that runs a majority of several replicas.
    pub fn vital_node(&self) -> Option<&str> {
        let nodes = || self.wanted().iter().filter_map(|replica| replica.node.as_deref());
        let most = self.wanted().len().max(2) / 2;
        nodes().find(|node| nodes().filter(|other| other == node).count() > most)
    }

    /// Whether the data was copied from a shard in another namespace.
    pub fn is_copy(&self) -> bool {
        let (any, own) =
            (format!(".svc:{PORT}"), format!(".{}.svc:{PORT}", namespace(&self.shard)));
        let is_elsewhere =
            |member: &Member| member.url.ends_with(&any) && !member.url.ends_with(&own);
        !self.members().is_empty() && self.members().iter().all(is_elsewhere)
    }

    /// Whether the primary hears from it, or from another of its name.
    pub fn is_reached(&self, replica: &Replica) -> bool {
        let mut namesakes = self.members().iter().filter(|member| member.name == replica.name);
        namesakes.any(|member| member.reachable == Some(true))
    }

    /// Whether it is about to be removed, and those that stay can take its clients.
    pub fn is_retiring(&self, replica: &Replica) -> bool {
        !self.shard.spec.paused
            && !self.is_wanted(&replica.name)
            && self.wanted().iter().all(|replica| self.is_healthy(replica))
    }

    /// The member that this very replica is, and not an earlier one of its name.
    pub fn member(&self, replica: &Replica) -> Option<&Member> {
        let id = replica.status()?.id;
        self.members().iter().find(|member| member.id == id)
    }

    /// Whether it votes and keeps up, in its own, the primary's and Kubernetes' opinion.
    pub fn is_healthy(&self, replica: &Replica) -> bool {
        let votes = |member: &Member| is_voter(member) && member.reachable != Some(false);
        replica.pod == PodState::Ready
            && replica.uid() == self.shard.data_uid()
            && replica.status().is_some_and(|status| status.ready)
            && self.member(replica).is_some_and(votes)
    }

    /// Whether it was left behind by a recovery.
    pub fn is_superseded(&self, replica: &Replica) -> bool {
        let mut former = self.shard.status.iter().flat_map(|status| &status.former_uids);
        former.any(|uid| replica.uid() == Some(uid))
    }

    /// Whether it has data that is not, and never was, this shard's.
    pub fn is_foreign(&self, replica: &Replica) -> bool {
        replica.uid().is_some_and(|uid| Some(uid) != self.shard.data_uid())
            && !self.is_superseded(replica)
    }

    /// How many pods there must be. Only a planned step makes them fewer.
    pub fn needed_size(&self) -> usize {
        let members = self.members().iter().map(|member| &member.name);
        let kept = self.replicas.iter().filter(|replica| {
            // Until the data is known, any volume may hold it.
            let may_hold_data = self.shard.data_uid().is_none()
                && replica.volume.is_some_and(|volume| volume != VolumeState::Leaving);
            may_hold_data || (self.size.is_none() && replica.is_running())
        });
        let names = members.chain(kept.map(|replica| &replica.name));
        let sizes = names.filter_map(|name| Some(ordinal(name)? + 1));
        sizes.chain(self.size).fold(self.shard.wanted_replicas(), usize::max)
    }
}

pub fn is_voter(member: &Member) -> bool {
    matches!(member.role, Role::Primary | Role::Replica)
}
