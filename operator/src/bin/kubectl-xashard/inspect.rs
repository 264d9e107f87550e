//! `kubectl xashard status` and `branches`.

use anyhow::Result;
use xashard_client::Xid;

use crate::kubectl::{Kubectl, say, text};

#[derive(clap::Args)]
pub struct StatusOptions {
    shard: Option<String>,
    /// Print the primary's status as JSON
    #[arg(long, requires = "shard")]
    json: bool,
}

#[derive(clap::Args)]
pub struct BranchesOptions {
    shard: String,
    /// Show all keys that this branch holds, and all who wait for it
    xid: Option<Xid>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn status(kubectl: &Kubectl, StatusOptions { shard, json }: StatusOptions) -> Result<()> {
    let Some(name) = shard else {
        return kubectl.show(&["get", "shards.xashard.io", "--output=wide"]);
    };
    let shard = kubectl.get("shards", &name)?;
    if json {
        return kubectl.xashard(&shard, &["status", "--json"]);
    }
    let conditions = shard["status"]["conditions"].as_array();
    for condition in conditions.into_iter().flatten() {
        let [kind, status, reason, message] =
            ["type", "status", "reason", "message"].map(|key| text(&condition[key]));
        say(&format!("{kind:<10}  {status:<5}  {reason}: {message}"));
    }
    say(if conditions.is_some() { "" } else { "no operator has seen this Shard yet\n" });
    kubectl.xashard(&shard, &["status"])
}

pub fn branches(kubectl: &Kubectl, options: BranchesOptions) -> Result<()> {
    let xid = options.xid.map(|xid| xid.to_string());
    let mut arguments = vec!["xa", if xid.is_some() { "show" } else { "list" }];
    arguments.extend(options.json.then_some("--json"));
    arguments.extend(xid.iter().flat_map(|xid| ["--", xid]));
    kubectl.xashard(&kubectl.get("shards", &options.shard)?, &arguments)
}
