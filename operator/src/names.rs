//! The labels, names and addresses that the operator gives to things.

use kube::{Resource, ResourceExt};

use crate::crd::Shard;

pub const OPERATOR: &str = "xashard-operator";
pub const CONTAINER: &str = "xashard";
pub const PORT: u16 = 7400;
pub const ARCHIVER_PORT: u16 = 8080;
pub const MOST_REPLICAS: usize = 7;

pub const APP_LABEL: &str = "app.kubernetes.io/name";
pub const MANAGED_BY_LABEL: &str = "app.kubernetes.io/managed-by";
pub const SHARD_LABEL: &str = "xashard.io/shard";
pub const ROLE_LABEL: &str = "xashard.io/role";
/// What the `-rw` Service selects.
pub const WRITES_LABEL: &str = "xashard.io/writes";
/// On a resolution Job: the shard that it works on.
pub const RESOLVES_LABEL: &str = "xashard.io/resolves";
/// On an archiver: its Archive.
pub const ARCHIVE_LABEL: &str = "xashard.io/archive";
/// On the Job that moves slots, and its pods: a digest of its orders.
pub const MOVES_LABEL: &str = "xashard.io/moves";
pub const CLIENT_LABEL: &str = "xashard.io/client";

pub const REVISION_ANNOTATION: &str = "xashard.io/revision";
pub const SWITCHOVER_ANNOTATION: &str = "xashard.io/switchover";
pub const RECOVER_ANNOTATION: &str = "xashard.io/recover-accepting-data-loss";
pub const ROTATE_ANNOTATION: &str = "xashard.io/rotate";
/// On a Shard and its claims: what of its status a restore must not lose.
pub const ORIGIN_ANNOTATION: &str = "xashard.io/origin";
/// On an XaResolution that forces outcomes: the uid of the object that was run.
pub const RUN_ANNOTATION: &str = "xashard.io/run";
pub const FINALIZER: &str = "xashard.io/decisions";

/// One name for the namespace, so that there is one mover.
pub const MOVER_JOB: &str = "xashard-rebalance";

pub const KEYS_SECRET: &str = "xashard-keys";
pub const CLIENT_SECRET: &str = "xashard-client";
pub const ADMIN_SECRET: &str = "xashard-admin";
/// In the Secret that replicas mount.
pub const LIMITED_TOKENS_KEY: &str = "limited-tokens";

pub fn namespace(object: &impl Resource) -> &str {
    object.meta().namespace.as_deref().unwrap_or_default()
}

pub fn label<'a>(object: &'a impl Resource, key: &str) -> Option<&'a str> {
    object.labels().get(key).map(String::as_str)
}

pub fn annotation<'a>(object: &'a impl Resource, key: &str) -> Option<&'a str> {
    object.annotations().get(key).map(String::as_str)
}

pub fn is_managed(object: &impl Resource) -> bool {
    label(object, MANAGED_BY_LABEL) == Some(OPERATOR)
}

/// The uid of the object's controller.
pub fn owner(object: &impl Resource) -> Option<&str> {
    let owners = object.owner_references();
    owners.iter().find(|owner| owner.controller == Some(true)).map(|owner| &*owner.uid)
}

pub fn is_owned_by(object: &impl Resource, by: &impl Resource) -> bool {
    owner(object).is_some_and(|uid| Some(uid) == by.meta().uid.as_deref())
}

/// Whether Kubernetes is deleting or orphaning what the object owns. Bringing any of that back
/// would undo it, or make it endless.
pub fn is_being_collected(object: &impl Resource) -> bool {
    object.meta().deletion_timestamp.is_some()
        && object.finalizers().iter().any(|it| it == "foregroundDeletion" || it == "orphan")
}

/// Whether Velero made the object from a backup.
pub fn is_restored(object: &impl Resource) -> bool {
    label(object, "velero.io/restore-name").is_some()
}

/// The number at the end of the name of a pod, a member or a claim.
pub fn ordinal(name: &str) -> Option<usize> {
    name.rsplit_once('-')?.1.parse().ok().filter(|ordinal| *ordinal < MOST_REPLICAS)
}

impl Shard {
    pub fn pod_name(&self, ordinal: usize) -> String {
        format!("{}-{ordinal}", self.name_any())
    }

    pub fn claim_name(&self, ordinal: usize) -> String {
        format!("data-{}", self.pod_name(ordinal))
    }

    pub fn node_secret_name(&self) -> String {
        format!("{}-node", self.name_any())
    }

    pub fn restore_job_name(&self) -> String {
        format!("{}-restore", self.name_any())
    }

    pub fn selector(&self) -> String {
        format!("{SHARD_LABEL}={}", self.name_any())
    }

    pub fn scheme(&self) -> &'static str {
        if self.uses_tls() { "https" } else { "http" }
    }

    pub fn service_url(&self) -> String {
        format!("{}://{}-rw.{}.svc:{PORT}", self.scheme(), self.name_any(), namespace(self))
    }

    pub fn pod_url(&self, pod: &str) -> String {
        format!("{}://{pod}.{}.{}.svc:{PORT}", self.scheme(), self.name_any(), namespace(self))
    }
}
