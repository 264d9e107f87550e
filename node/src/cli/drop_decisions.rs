//! `xashard admin drop-decisions`.
//!
//! A home keeps a commit decision until each participant says that its branch has ended. One that
//! was removed, or restored under a new uid, never will.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use xashard_client::Transport;
use xashard_client::collector::collect_without;
use xashard_client::wire::{BranchList, BranchState, Request};

use super::output::table;
use super::remote::Remote;

#[derive(clap::Args)]
pub struct Options {
    /// The uid that the participant had. No replica with that uid may ever serve again
    uid: String,
    /// Keep the decisions on younger transactions. Older ones may be barred from committing
    #[arg(long, default_value_t = 600, value_name = "SECONDS")]
    min_age_seconds: u32,
}

pub async fn run(remote: &Remote, Options { uid, min_age_seconds }: Options) -> Result<()> {
    let own_shard = remote.endpoint.status().await?.shard;
    let client = remote.client(&own_shard).await?;
    let mut shards = remote.endpoint.directory().await?.shards;
    shards.entry(own_shard).or_default();
    for shard in shards.keys() {
        let list = client.call(shard, Request::Recover).await.with_context(|| {
            format!("cannot ask shard {shard} (if it is gone, take it out of the directory)")
        })?;
        check_gone(&uid, &list.try_into()?)?;
    }
    let (gone, min_age_ms) = ([uid], u64::from(min_age_seconds) * 1000);
    let mut dropped = BTreeMap::new();
    for shard in shards.keys() {
        let count = collect_without(&client, shard, min_age_ms, &gone).await;
        dropped.insert(shard, count.with_context(|| format!("stopped at shard {shard}"))?);
    }
    let rows = dropped.iter().map(|(shard, count)| [shard.to_string(), count.to_string()]);
    remote.output.show(&dropped, || table(["HOME", "DROPPED"], rows))
}

fn check_gone(uid: &str, list: &BranchList) -> Result<()> {
    let shard = &list.shard;
    ensure!(
        list.uid != uid,
        "shard {shard} still has the uid {uid}: give that of one that is gone"
    );
    let mut waiting = list.branches.iter().filter(|branch| {
        let is_inherited = branch.gtid.as_ref().is_some_and(|gtid| *gtid.uid == *uid);
        is_inherited && branch.home.is_some() && branch.state == BranchState::Prepared
    });
    ensure!(
        waiting.next().is_none(),
        "shard {shard} has branches from uid {uid} that need their decisions: run `xashard resolve` there first"
    );
    Ok(())
}
