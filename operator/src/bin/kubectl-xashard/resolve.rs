//! `kubectl xashard resolve`.

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};
use xashard_client::Xid;

use crate::kubectl::{Kubectl, say, text};

#[derive(clap::Args)]
pub struct Options {
    shard: String,
    /// Say what would become of each branch, and end none
    #[arg(long, conflicts_with_all = ["force_commit", "force_rollback"])]
    dry_run: bool,
    /// Leave younger branches alone: resolving one aborts a transaction that is undecided
    #[arg(long, default_value_t = 2, value_name = "SECONDS")]
    min_age_seconds: u32,
    /// Commit this branch, whatever its transaction manager would do. May be repeated
    #[arg(long, value_name = "XID")]
    force_commit: Vec<Xid>,
    /// Roll this branch back, whatever its transaction manager would do. May be repeated
    #[arg(long, value_name = "XID")]
    force_rollback: Vec<Xid>,
    /// How long to wait for the result
    #[arg(long, default_value_t = 300, value_name = "SECONDS")]
    timeout_seconds: u32,
}

pub fn run(kubectl: &Kubectl, options: Options) -> Result<()> {
    let shard = kubectl.get("shards", &options.shard)?;
    if options.dry_run {
        let min_age = format!("--min-age-seconds={}", options.min_age_seconds);
        return kubectl.xashard(&shard, &["resolve", "--dry-run", &min_age]);
    }
    if let Some(xid) = options.force_commit.iter().find(|xid| options.force_rollback.contains(xid))
    {
        bail!("branch {xid} cannot both commit and roll back: name it once");
    }
    let orders = [(&options.force_commit, "Commit"), (&options.force_rollback, "Rollback")];
    let force = orders.iter().flat_map(|(xids, outcome)| {
        xids.iter().map(move |xid| json!({"xid": xid, "outcome": outcome}))
    });
    let manifest = json!({
        "apiVersion": "xashard.io/v1alpha1",
        "kind": "XaResolution",
        "metadata": {"generateName": format!("{}-", options.shard)},
        "spec": {
            "shard": options.shard,
            "force": force.collect::<Value>(),
            "minAgeSeconds": options.min_age_seconds,
        },
    });
    let create = ["create", "--filename=-", "--output=jsonpath={.metadata.name}"];
    let name = kubectl.run(&create, &manifest.to_string())?;
    say(&format!("created XaResolution {name}"));
    let has_ended = |run: &Value| run["status"]["completionTime"].is_string();
    let run = kubectl.watch("xaresolutions", &name, options.timeout_seconds, has_ended)?;
    let status = &run["status"];
    let message = status["message"].as_str().unwrap_or("no operator has seen it");
    ensure!(has_ended(&run), "XaResolution {name} has not ended, and still may: {message}");
    for branch in status["branches"].as_array().into_iter().flatten() {
        let [outcome, xid, reason] = ["outcome", "xid", "reason"].map(|key| text(&branch[key]));
        say(&format!("{outcome:<10}  {xid}  {reason}"));
    }
    if let Some(omitted) = status["omitted"].as_u64().filter(|count| *count > 0) {
        say(&format!("{omitted} more are in `kubectl logs job/{name}`"));
    }
    ensure!(status["phase"] == "Succeeded", "{message}");
    say(message);
    Ok(())
}
