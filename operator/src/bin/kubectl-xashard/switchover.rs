//! `kubectl xashard switchover`.

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::kubectl::{Kubectl, say, text};

const ANNOTATION: &str = "xashard.io/switchover";
/// For the status to show a switchover that the operator has made.
const STATUS_SECONDS: u32 = 5;

#[derive(clap::Args)]
pub struct Options {
    shard: String,
    /// The pod to make primary [default: the one that is best placed]
    #[arg(long, value_name = "POD")]
    to: Option<String>,
    /// How long to wait for the operator
    #[arg(long, default_value_t = 60, value_name = "SECONDS")]
    timeout_seconds: u32,
}

pub fn run(kubectl: &Kubectl, Options { shard: name, to, timeout_seconds }: Options) -> Result<()> {
    let shard = kubectl.get("shards", &name)?;
    ensure!(shard["spec"]["paused"] != true, "Shard {name} is paused: unset spec.paused first");
    let old = shard["status"]["primary"].as_str();
    let old = old.with_context(|| {
        format!("Shard {name} has no primary: see `kubectl xashard status {name}`")
    })?;

    let object = format!("shards.xashard.io/{name}");
    let annotate = |change: String| kubectl.run(&["annotate", "--overwrite", &object, &change], "");
    annotate(format!("{ANNOTATION}={}", to.as_deref().unwrap_or("any")))?;
    let is_taken = |shard: &Value| shard["metadata"]["annotations"][ANNOTATION].is_null();
    let was_taken = is_taken(&kubectl.watch("shards", &name, timeout_seconds, is_taken)?);
    if !was_taken {
        // Or it would be carried out at some later time, when nobody expects it.
        annotate(format!("{ANNOTATION}-"))?;
    }
    ensure!(
        was_taken,
        "the request was not carried out in time, and is withdrawn: check that the operator runs"
    );

    let has_moved = |shard: &Value| match (shard["status"]["primary"].as_str(), &to) {
        (primary, Some(to)) => primary == Some(to),
        (primary, None) => primary.is_some_and(|primary| primary != old),
    };
    let shard = kubectl.watch("shards", &name, STATUS_SECONDS, has_moved)?;
    ensure!(
        has_moved(&shard),
        "the role has not moved: either {} is not a healthy replica, or a later request or a node's removal overruled this one. See `kubectl xashard status {name}`",
        to.as_deref().unwrap_or("the successor")
    );
    say(&format!("{} is primary", text(&shard["status"]["primary"])));
    Ok(())
}
