//! The Kubernetes operator for xashard.

mod archive;
mod cluster;
mod config;
mod context;
mod controllers;
mod crd;
mod digest;
#[cfg(test)]
mod fixtures;
mod health;
mod keys;
mod metrics;
mod names;
mod namespace_shards;
mod objects;
mod platform;
mod probe;
mod quantity;
mod resolution;
mod run;
mod server;
mod shard;
mod slots;
mod timers;

use std::fs;
use std::path::PathBuf;

use anyhow::Context as _;
use clap::Parser;
use tracing_subscriber::EnvFilter;

#[derive(Parser)]
#[command(version, about)]
enum Command {
    /// Manage the Shards, XaResolutions, Tokens and Archives of a cluster
    Run(config::Config),
    /// Resolve one shard's prepared branches, as the Job of an XaResolution
    Resolve(resolution::Arguments),
    /// Print the CustomResourceDefinitions
    Crds {
        /// Write them to files in this folder instead
        #[arg(long)]
        dir: Option<PathBuf>,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Run(config) => {
            let level = EnvFilter::try_from_env("XASHARD_LOG").unwrap_or_else(|_| "info".into());
            let logs = tracing_subscriber::fmt().json().flatten_event(true).with_env_filter(level);
            logs.with_current_span(false).with_span_list(false).init();
            run::run(config).await
        }
        Command::Resolve(arguments) => resolution::resolve(arguments).await,
        Command::Crds { dir } => write_definitions(dir),
    }
}

fn write_definitions(dir: Option<PathBuf>) -> anyhow::Result<()> {
    for (file, yaml) in crd::definitions()? {
        match &dir {
            Some(dir) => fs::write(dir.join(&file), yaml)
                .with_context(|| format!("cannot write {file} in {}", dir.display()))?,
            None => print!("---\n{yaml}"),
        }
    }
    Ok(())
}
