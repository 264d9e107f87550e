//! Reading from and writing to Kubernetes.

mod cache;
mod facts;
mod jobs;
mod lease;
mod lenient;
mod nodes;
mod warnings;
mod write;

pub use cache::{Cache, Caches, watched};
pub use facts::*;
pub use jobs::{JobEnd, job_end, job_error, job_pods, why_job_waits};
pub use lease::Leadership;
pub use lenient::{Lenient, why_unreadable};
pub use nodes::NodeState;
pub use warnings::last_warning;
pub use write::{Applied, Writer};

use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use kube::Resource;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Any kind of object that lives in a namespace.
pub trait Object:
    Resource<DynamicType = (), Scope = NamespaceResourceScope>
    + Clone
    + Debug
    + Serialize
    + DeserializeOwned
    + Send
    + Sync
    + 'static
{
}

impl<K> Object for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
        + Clone
        + Debug
        + Serialize
        + DeserializeOwned
        + Send
        + Sync
        + 'static
{
}
