//! `xashard dev`: a cluster of real processes on this machine. It stands in for both Kubernetes
//! and the operator.

mod keeper;
mod layout;
mod seeds;
mod supervisor;
mod sweeper;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use futures::future::{join_all, try_join_all};
use tokio::sync::watch;
use xashard_client::{Access, Client};

use self::keeper::ShardKeeper;
use self::layout::{Layout, Shape};
use self::seeds::{Origins, Seed};
use self::supervisor::Supervisor;
use self::sweeper::Sweeper;
use super::archive::stop_signal;
use crate::archive::Plan;
use crate::format::Level;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    shape: Shape,
    /// Where the replicas keep their data and logs. An existing cluster there is reopened
    #[arg(long, default_value = "xashard-dev", value_name = "PATH")]
    dir: PathBuf,
    #[command(flatten)]
    origins: Origins,
    /// Start new shards at this level [default: the highest]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=i64::from(Level::HIGHEST.0)))]
    level: Option<u32>,
}

pub async fn run(options: Options) -> Result<()> {
    let Options { shape, dir, origins, level } = options;
    let mut stopped = std::pin::pin!(stop_signal()?);
    let preparing = async {
        let plan = origins.plan().await?;
        let (layout, lock) = Layout::open(&dir, shape, plan.as_ref().map(Plan::shards))?;
        anyhow::Ok((origins.seeds(plan, &layout.shards, &dir).await?, layout, lock))
    };
    let (seeds, layout, _lock) = tokio::select! {
        prepared = preparing => prepared?,
        () = &mut stopped => return Ok(()),
    };
    let mut supervisors = Vec::new();
    for slot in layout.slots(&dir) {
        slot.wait_for_port().await?;
        supervisors.push(Supervisor::new(slot));
    }
    layout.save(&dir)?;

    // `None` while the cluster starts, and then a count of restarts.
    let restarts = watch::Sender::new(None);
    let result = tokio::select! {
        failed = try_join_all(supervisors.iter_mut().map(|supervisor| supervisor.run(&restarts))) => failed.map(drop),
        failed = operate(&layout, &dir, seeds, level, &restarts) => failed,
        () = stopped => Ok(()),
    };
    join_all(supervisors.iter_mut().map(Supervisor::stop)).await;
    result
}

async fn operate(
    layout: &Layout,
    dir: &Path,
    mut seeds: BTreeMap<String, Seed>,
    level: Option<u32>,
    restarts: &watch::Sender<Option<u64>>,
) -> Result<()> {
    let directory = layout.directory();
    let mut keepers = Vec::new();
    for shard in &layout.shards {
        keepers.push(ShardKeeper::new(shard, &directory, level)?);
    }
    let seeded = keepers.iter().map(|keeper| (keeper, seeds.remove(keeper.shard)));
    try_join_all(seeded.map(async |(keeper, seed)| {
        if let Some(seed) = seed {
            keeper.restore(seed).await.with_context(|| format!("shard {}", keeper.shard))?;
        }
        keeper.form().await;
        anyhow::Ok(())
    }))
    .await?;

    let client = Client::new(&directory, &Access::default())?;
    let sweepers = join_all(layout.shards.iter().map(|shard| Sweeper::start(&client, shard))).await;
    restarts.send_replace(Some(0));
    let _ = writeln!(io::stdout(), "{}", super::output::printable_lines(&greeting(layout, dir)));
    let sweepers = sweepers.into_iter().map(|sweeper| sweeper.run(restarts.subscribe()));
    tokio::join!(join_all(keepers.iter().map(ShardKeeper::keep)), join_all(sweepers));
    Ok(())
}

fn greeting(layout: &Layout, dir: &Path) -> String {
    let directory = layout.directory();
    let urls =
        layout.shards.iter().map(|shard| format!("{shard} at {}", directory.shards[shard][0]));
    let add = |shard: &str, key: &str, by: i32| {
        format!(r#"{{"shard":"{shard}","op":"add","table":"accounts","key":"{key}","by":{by}}}"#)
    };
    let (first, last) = (&layout.shards[0], &layout.shards[layout.shards.len() - 1]);
    format!(
        "ready: {}; data and logs in {}\n\n  curl {}/v1/transactions -d '{{\"ops\":[{},{}]}}'\n",
        urls.collect::<Vec<_>>().join(", "),
        dir.display(),
        directory.shards[first][0],
        add(first, "alice", -10),
        add(last, "bob", 10),
    )
}
