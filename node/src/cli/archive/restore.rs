//! `xashard archive restore`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use futures::TryStreamExt;
use serde::Serialize;
use xashard_client::wire::Status;
use xashard_client::{Endpoint, Error};

use super::run::stop_signal;
use super::{Place, reporting};
use crate::archive::{Destination, Plan, Rebuilt, time_text};
use crate::cli::backup::{await_start, check_is_blank, upload_chunks};
use crate::cli::output::note;
use crate::cli::progress;
use crate::cli::remote::Remote;
use crate::txn::validate;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    place: Place,
    /// An RFC 3339 time, the same for all shards [default: the latest]
    #[arg(long, value_name = "TIME")]
    at: Option<String>,
    /// The archived shard to restore [default: the one with the replica's shard's name]
    #[arg(long, value_name = "NAME")]
    from_shard: Option<String>,
    /// Take no writes until the shard has this many voters
    #[arg(long, default_value_t = 1)]
    replicas: usize,
    /// Where to rebuild the shard, which takes as much disk as a replica [default: $TMPDIR]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,
}

#[derive(Serialize)]
struct Restored {
    at: String,
    #[serde(flatten)]
    status: Status,
}

pub async fn run(remote: &Remote, options: Options) -> Result<()> {
    let Options { place, at, from_shard, replicas, scratch } = options;
    let destination = Destination::open(&place.destination)?;
    validate::replicas(replicas)?;
    let shard = check_is_blank(&remote.endpoint).await?.shard;
    let (shard, scratch) =
        (from_shard.unwrap_or(shard), scratch.unwrap_or_else(std::env::temp_dir));
    // A signal that ended the process at once would leave the scratch folder behind.
    let mut stopped = std::pin::pin!(stop_signal()?);
    let rebuilding = async {
        let plan = plan(&destination, at.as_deref()).await?;
        anyhow::Ok((rebuild(&plan, &shard, &scratch).await?, plan))
    };
    let (rebuilt, plan) = tokio::select! {
        rebuilt = rebuilding => rebuilt?,
        () = &mut stopped => bail!("stopped: the replica is still blank"),
    };
    let status = tokio::select! {
        status = send(rebuilt, &remote.endpoint, replicas) => status?,
        () = stopped => bail!(Error::outcome_unknown("stopped: see with `xashard status` whether the replica is still blank")),
    };
    let (status, next) = await_start(&remote.endpoint, status, replicas).await;
    let restored = Restored { at: time_text(plan.at_us), status };
    let (at, name) = (&restored.at, &restored.status.name);
    let others = Vec::from_iter(plan.shards().into_iter().filter(|other| *other != shard));
    let advice = match others.is_empty() {
        true => String::new(),
        false => format!("\nrestore the other shards ({}) with --at {at}", others.join(", ")),
    };
    remote
        .output
        .show(&restored, || format!("restored shard {shard} as of {at} to {name}\n{next}{advice}"))
}

pub async fn plan(destination: &Destination, at: Option<&str>) -> Result<Plan> {
    let plan = Plan::new(destination, at).await?;
    plan.caveat.iter().for_each(note);
    Ok(plan)
}

pub async fn rebuild(plan: &Plan, shard: &str, scratch: &Path) -> Result<Rebuilt> {
    let read = progress::bytes("bytes read");
    let rebuilt = reporting(&read, plan.rebuild(shard, scratch, &read)).await;
    rebuilt.with_context(|| format!("cannot restore shard {shard}"))
}

pub async fn send(rebuilt: Rebuilt, replica: &Endpoint, replicas: usize) -> Result<Status> {
    let sent = progress::counter("bytes sent");
    let counter = sent.clone();
    let chunks = rebuilt.into_backup().inspect_ok(move |chunk| counter.inc(chunk.len() as u64));
    reporting(&sent, upload_chunks(replica, chunks, replicas)).await
}
