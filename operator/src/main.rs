//! The Kubernetes operator for xashard.

mod crd;

use std::fs;
use std::path::PathBuf;

use anyhow::Context as _;
use clap::Parser;

#[derive(Parser)]
#[command(version, about)]
enum Command {
    /// Print the CustomResourceDefinitions
    Crds {
        /// Write them to files in this folder instead
        #[arg(long)]
        dir: Option<PathBuf>,
    },
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Crds { dir } => write_definitions(dir),
    }
}

fn write_definitions(dir: Option<PathBuf>) -> anyhow::Result<()> {
    for (file, yaml) in crd::definitions()? {
        match &dir {
            Some(dir) => fs::write(dir.join(file), yaml)
                .with_context(|| format!("cannot write {file} in {}", dir.display()))?,
            None => print!("---\n{yaml}"),
        }
    }
    Ok(())
}
