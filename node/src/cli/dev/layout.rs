//! Which replicas a local cluster has, and where each one lives.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::{Deserialize, Serialize};
use xashard_client::wire::Directory;

use crate::runtime::dns_label;

const PORTS_PER_SHARD: u16 = 10;
const LAYOUT_FILE: &str = "dev.json";

/// What is left out comes from the cluster that is reopened, or else from the defaults.
#[derive(clap::Args)]
pub struct Shape {
    /// The shards' names [default: east,west, or the archive's]
    #[arg(long, value_delimiter = ',', value_name = "NAMES", value_parser = dns_label)]
    shards: Option<Vec<String>>,
    /// Replicas in each shard [default: 3]
    #[arg(long, value_parser = PossibleValuesParser::new(["1", "3", "5", "7"]).try_map(|count| count.parse::<u16>()))]
    replicas: Option<u16>,
    /// Replica j of shard i answers on PORT + 10*i + j [default: 7400]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    port: Option<u16>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    pub shards: Vec<String>,
    replicas: u16,
    port: u16,
}

/// One replica's place.
pub struct Slot {
    pub shard: String,
    pub name: String,
    pub dir: PathBuf,
    pub port: u16,
}

impl Layout {
    /// Also returns the lock that keeps a second `dev` out of `dir`. `archived` are the shards of
    /// an archive that is to be restored.
    pub fn open(dir: &Path, shape: Shape, archived: Option<Vec<String>>) -> Result<(Self, File)> {
        let shown = dir.display();
        let lock = fs::create_dir_all(dir).and_then(|()| File::open(dir));
        let lock = lock.with_context(|| format!("cannot use {shown}: choose another --dir"))?;
        lock.try_lock().map_err(|_| {
            anyhow!("another `xashard dev` runs in {shown}: stop it, or choose another --dir")
        })?;

        let saved: Option<Self> = fs::read(dir.join(LAYOUT_FILE))
            .ok()
            .and_then(|json| serde_json::from_slice(&json).ok());
        ensure!(
            saved.is_none() || archived.is_none(),
            "{shown} has a cluster: leave out --restore-archive, or choose another --dir"
        );
        let base = saved.clone().unwrap_or(Self {
            shards: vec!["east".into(), "west".into()],
            replicas: 3,
            port: 7400,
        });
        let layout = Self {
            shards: shape.shards.or(archived).unwrap_or(base.shards),
            replicas: shape.replicas.unwrap_or(base.replicas),
            port: shape.port.unwrap_or(base.port),
        };
        layout.check()?;
        // Members know each other by URL, so they cannot move to other ports.
        if let Some(Self { shards, replicas, port }) = &saved {
            ensure!(
                layout.port == *port
                    && layout.replicas >= *replicas
                    && layout.shards.starts_with(shards),
                "the cluster in {shown} has --shards {} --replicas {replicas} --port {port}, and can only grow: keep those, or choose another --dir",
                shards.join(",")
            );
        }
        Ok((layout, lock))
    }

    pub fn save(&self, dir: &Path) -> Result<()> {
        let file = dir.join(LAYOUT_FILE);
        fs::write(&file, serde_json::to_vec(self)?)
            .with_context(|| format!("cannot write {}", file.display()))
    }

    pub fn slots(&self, dir: &Path) -> Vec<Slot> {
        let slot = |(shard, number, port): (&String, u16, u16)| {
            let name = format!("{shard}-{number}");
            Slot { shard: shard.clone(), dir: dir.join(&name), name, port }
        };
        self.replicas().map(slot).collect()
    }

    pub fn directory(&self) -> Directory {
        let mut directory = Directory::default();
        for (shard, _, port) in self.replicas() {
            directory.shards.entry(shard.clone()).or_default().push(url(port));
        }
        directory
    }

    /// The shard, number and port of each.
    fn replicas(&self) -> impl Iterator<Item = (&String, u16, u16)> {
        self.shards.iter().zip(0..).flat_map(move |(shard, index): (&String, u16)| {
            (0..self.replicas)
                .map(move |number| (shard, number, self.port + PORTS_PER_SHARD * index + number))
        })
    }

    fn check(&self) -> Result<()> {
        for (index, shard) in self.shards.iter().enumerate() {
            ensure!(
                !self.shards[..index].contains(shard),
                "--shards has {shard} twice: name each shard once"
            );
        }
        let span =
            usize::from(PORTS_PER_SHARD) * (self.shards.len() - 1) + usize::from(self.replicas);
        ensure!(
            usize::from(self.port) + span <= 1 << 16,
            "the replicas' ports would pass 65535: choose a lower --port"
        );
        Ok(())
    }
}

impl Slot {
    /// The replica of a `dev` that was just killed may hold the port a moment longer.
    pub async fn wait_for_port(&self) -> Result<()> {
        let bind = || TcpListener::bind(("127.0.0.1", self.port)).map(drop);
        for _ in 0..40 {
            if bind().is_ok() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        bind().map_err(|cause| {
            anyhow!(
                "{} cannot have port {} ({cause}): free it, or choose another --port",
                self.name,
                self.port
            )
        })
    }
}

pub fn url(port: u16) -> String {
    format!("http://127.0.0.1:{port}")
}
