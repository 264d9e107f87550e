//! `kubectl xashard`. It does everything through `kubectl`, so it connects as that does, and no
//! token leaves the cluster.

mod inspect;
mod kubectl;
mod resolve;
mod switchover;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::kubectl::Kubectl;

/// Look at and act on the Shards of a cluster
#[derive(Parser)]
#[command(name = "kubectl-xashard", bin_name = "kubectl xashard", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    kubectl: Kubectl,
}

#[derive(Subcommand)]
enum Command {
    /// List the Shards, or show one with its members and their lag
    Status(inspect::StatusOptions),
    /// List a Shard's prepared and heuristic branches, or show one
    Branches(inspect::BranchesOptions),
    /// End a Shard's prepared branches as their homes decided, through an XaResolution
    Resolve(resolve::Options),
    /// Move the primary's role to another replica
    Switchover(switchover::Options),
}

fn main() -> ExitCode {
    let Arguments { command, kubectl } = Arguments::parse();
    let result = match command {
        Command::Status(options) => inspect::status(&kubectl, options),
        Command::Branches(options) => inspect::branches(&kubectl, options),
        Command::Resolve(options) => resolve::run(&kubectl, options),
        Command::Switchover(options) => switchover::run(&kubectl, options),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    eprintln!("error: {}", kubectl::printable(&format!("{error:#}")));
    ExitCode::FAILURE
}
