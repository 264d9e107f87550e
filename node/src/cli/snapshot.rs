//! `xashard snapshot`, and the flag of the commands that read at one.

use anyhow::Result;
use xashard_client::wire::{Extras, NewSnapshot, OWN_SNAPSHOT};

use super::remote::Remote;

#[derive(clap::Args)]
pub struct Options {
    /// How long it is kept at most
    #[arg(long, value_name = "MS")]
    ttl_ms: Option<u64>,
    /// Only these shards will be read
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    shards: Option<Vec<String>>,
    /// End this snapshot, and take none
    #[arg(long, value_name = "TOKEN", conflicts_with_all = ["ttl_ms", "shards"])]
    release: Option<String>,
}

#[derive(clap::Args)]
pub struct AtSnapshot {
    /// Read without locks at what `xashard snapshot` printed or, with no TOKEN, at a new snapshot
    #[arg(long, value_name = "TOKEN", num_args = 0..=1, default_missing_value = OWN_SNAPSHOT)]
    pub snapshot: Option<String>,
}

impl AtSnapshot {
    pub fn add_to(&self, extras: Extras) -> Extras {
        self.snapshot.iter().fold(extras, Extras::at)
    }
}

pub async fn run(remote: &Remote, Options { ttl_ms, shards, release }: Options) -> Result<()> {
    if let Some(token) = release {
        remote.endpoint.release_snapshot(&token).await?;
        return remote.output.done(&Default::default(), "released");
    }
    let snapshot = remote.endpoint.snapshot(&NewSnapshot::new(ttl_ms, shards)).await?;
    remote.output.show(&snapshot, || snapshot.token.clone())
}
