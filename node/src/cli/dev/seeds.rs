//! What new shards start from.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use xashard_client::{Endpoint, Error};

use crate::archive::{Destination, Plan, Rebuilt, time_text};
use crate::cli::output::note;
use crate::cli::{archive, backup};
use crate::runtime::dns_label;

#[derive(clap::Args)]
pub struct Origins {
    /// Start a new shard from a backup
    #[arg(long, value_name = "SHARD=FILE", value_parser = backup_of)]
    restore: Vec<(String, PathBuf)>,
    /// Start new shards from an archive: a folder, or s3://BUCKET/PREFIX
    #[arg(long, value_name = "DEST", conflicts_with = "restore")]
    restore_archive: Option<String>,
    /// The RFC 3339 time to restore the archive to [default: the latest]
    #[arg(long, value_name = "TIME", requires = "restore_archive")]
    at: Option<String>,
}

pub enum Seed {
    Backup(PathBuf),
    Archived(Box<Rebuilt>),
}

impl Origins {
    pub async fn plan(&self) -> Result<Option<Plan>> {
        let Some(place) = &self.restore_archive else { return Ok(None) };
        let plan = archive::plan(&Destination::open(place)?, self.at.as_deref()).await?;
        // They will name folders.
        plan.shards()
            .iter()
            .try_for_each(|shard| dns_label(shard).map(drop).map_err(Error::invalid))?;
        Ok(Some(plan))
    }

    /// All shards are rebuilt before any is started, so a damaged archive leaves no half of a cluster.
    pub async fn seeds(
        self,
        plan: Option<Plan>,
        shards: &[String],
        scratch: &Path,
    ) -> Result<BTreeMap<String, Seed>> {
        let mut seeds = BTreeMap::new();
        for (shard, file) in self.restore {
            ensure!(
                shards.contains(&shard),
                "--restore names the shard {shard:?}: add it to --shards"
            );
            seeds.entry(shard).or_insert(Seed::Backup(file));
        }
        let Some(plan) = plan else { return Ok(seeds) };
        let archived = plan.shards();
        let wanted =
            Vec::from_iter(shards.iter().filter(|shard| archived.contains(shard)).cloned());
        ensure!(
            !wanted.is_empty(),
            "the archive has the shards {}: name some in --shards",
            archived.join(",")
        );
        note(format!("restoring {} as of {}", wanted.join(", "), time_text(plan.at_us)));
        for shard in wanted {
            let rebuilt = archive::rebuild(&plan, &shard, scratch).await?;
            seeds.insert(shard, Seed::Archived(Box::new(rebuilt)));
        }
        Ok(seeds)
    }
}

impl Seed {
    pub async fn plant(self, replica: &Endpoint, replicas: usize) -> Result<()> {
        match self {
            Self::Backup(file) => backup::upload(replica, &file, replicas).await.map(drop),
            Self::Archived(rebuilt) => archive::send(*rebuilt, replica, replicas).await.map(drop),
        }
    }
}

fn backup_of(text: &str) -> Result<(String, PathBuf), &'static str> {
    let (shard, file) = text.split_once('=').ok_or("write it as SHARD=FILE")?;
    Ok((shard.into(), file.into()))
}
