//! The operator's settings.

use clap::{ArgAction, Args};

use crate::platform::Platform;

#[derive(Args, Clone, Debug)]
pub struct Config {
    /// The image of resolution Jobs, and of new Shards that name none
    #[arg(long, env = "XASHARD_IMAGE")]
    pub image: String,
    #[arg(long, env = "XASHARD_IMAGE_PULL_POLICY", default_value = "IfNotPresent")]
    pub image_pull_policy: String,
    /// Names of Secrets in each Shard's namespace, separated by commas
    #[arg(long, env = "XASHARD_IMAGE_PULL_SECRETS", default_value = "")]
    pub image_pull_secrets: String,
    /// The one namespace to manage; empty for all
    #[arg(long, env = "XASHARD_WATCH_NAMESPACE", default_value = "")]
    pub watch_namespace: String,
    /// Names this process in the Lease
    #[arg(long, env = "POD_NAME")]
    pub pod_name: String,
    /// Where the operator runs, and keeps its Lease
    #[arg(long, env = "POD_NAMESPACE")]
    pub pod_namespace: String,
    /// Whether the first Shard of a namespace gets TLS and tokens; later ones follow it
    #[arg(long, env = "XASHARD_SECURE", default_value_t = true, action = ArgAction::Set)]
    pub secure: bool,
    /// Whether each Shard gets a NetworkPolicy
    #[arg(long, env = "XASHARD_NETWORK_POLICY", default_value_t = false, action = ArgAction::Set)]
    pub network_policy: bool,
    /// Whether the operator may list and watch nodes
    #[arg(long, env = "XASHARD_WATCH_NODES", default_value_t = true, action = ArgAction::Set)]
    pub watch_nodes: bool,
    #[command(flatten)]
    pub platform: Platform,
}
