//! The `xashard` command.
//!
//! `serve` runs a replica, and `dev` a cluster of them. `binlog` and `verify` read a stopped
//! replica's folder. Every other command is a client: `remote` turns its flags into a `Remote`, the
//! command sends requests through that, `output` prints the result, and `exit` turns an error into
//! the exit code.
//!
//! # Hard rules
//!
//! - **The exit code claims only what is known.** 4 says that the request which failed had no
//!   effect. If it may have had one, the code is 5. A request is sent again only if that can do no
//!   harm, and then through `failover`.
//! - **Everything is printed through `output`**, which escapes what could steer a terminal. Only
//!   a backup, and an export that goes to no terminal, are written as they are.
//! - **Standard output holds the result alone**, as JSON with `--json`. Progress and errors go to
//!   standard error.
//!
//! # Left out
//!
//! There is no file of settings and no prompt: every choice is a flag or a variable.

mod admin;
mod archive;
mod backup;
mod bench;
mod bulk;
mod changes;
mod compare;
mod data;
mod dev;
mod drop_decisions;
mod exit;
mod failover;
mod formation;
mod input;
mod offline;
mod output;
mod progress;
mod rebalance;
mod remote;
mod resolve;
mod serve;
mod snapshot;
mod status;
mod transact;
mod xa;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, CommandFactory, Parser, Subcommand};

use self::remote::{OnShard, Remote, RemoteFlags};

/// A sharded, replicated key-value store whose XA survives any crash
#[derive(Parser)]
#[command(name = "xashard", version, after_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How `dev` makes sure that its children end with it, even if it is killed.
    #[arg(long, global = true, hide = true)]
    until_stdin_closes: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run a local cluster, to try things out
    Dev(dev::Options),
    /// Run one replica
    Serve(Box<serve::Options>),
    /// Show a replica's state, and its shard's members
    Status(RemoteFlags),
    /// List and end XA branches
    Xa(At<xa::Options>),
    /// End a shard's prepared branches as their homes decided
    Resolve(At<resolve::Options>),
    /// Print a key's value
    Get(At<data::Get>),
    /// Set a key's value
    Put(At<data::Put>),
    /// Delete a key
    Delete(At<data::Delete>),
    /// List keys and values, in order
    Scan(At<data::List>),
    /// List a shard's tables
    Tables(At<OnShard>),
    /// Run ops from a file or standard input, as one transaction
    Transact(At<transact::Options>),
    /// Begin a transaction for `transact --in`, and print its id
    Begin(At<transact::BeginOptions>),
    /// Commit a transaction that `begin` began; it is safe to repeat
    Commit(At<transact::EndOptions>),
    /// Roll back a transaction that `begin` began
    Rollback(At<transact::EndOptions>),
    /// Take one instant of all shards to read at, and print its token
    Snapshot(At<snapshot::Options>),
    /// Print the committed transactions of all shards as they come, one JSON line each
    Changes(At<changes::Options>),
    /// Write a table's rows as JSON Lines or CSV
    Export(At<bulk::export::Options>),
    /// Check a file of JSON Lines or CSV, then put its rows into a table
    Import(At<bulk::import::Options>),
    /// Show which shard owns which slots of the sharded tables
    Slots(RemoteFlags),
    /// Move slots until each shard has its share; it is safe to stop, and to run again
    Rebalance(At<rebalance::Options>),
    /// Form, change and check a shard
    Admin(At<admin::Options>),
    /// Write a copy of a running shard to a file
    Backup(At<backup::BackupOptions>),
    /// Start a new shard from a backup, on a blank replica
    Restore(At<backup::RestoreOptions>),
    /// Keep an archive of all shards, and restore them to a point in time
    Archive(At<archive::Options>),
    /// List the events in a stopped replica's folder
    Binlog(offline::Options),
    /// Check that a stopped replica's binlog, engines and executed GTIDs agree
    Verify(offline::Options),
    /// Put a shard under load, and measure it
    Bench(At<bench::Options>),
    /// Print a script that completes xashard's commands in a shell
    Completions { shell: clap_complete::Shell },
}

/// The options of a command that talks to a replica.
#[derive(Args)]
struct At<O: Args> {
    #[command(flatten)]
    options: O,
    #[command(flatten)]
    flags: RemoteFlags,
}

pub fn main() -> ExitCode {
    let cli = Cli::try_parse().unwrap_or_else(|error| {
        // clap quotes a wrong argument as it came.
        let steers = |argument: OsString| {
            let argument = argument.to_string_lossy();
            output::printable(&argument) != argument
        };
        if error.use_stderr() && std::env::args_os().any(steers) {
            output::note(error.render().to_string().trim_end());
            std::process::exit(error.exit_code());
        }
        error.exit()
    });
    if cli.until_stdin_closes {
        std::thread::spawn(|| {
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
            std::process::exit(1);
        });
    }
    exit::report(run(cli.command))
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Dev(options) => block_on(dev::run(options)),
        Command::Serve(options) => serve::run(*options),
        Command::Status(flags) => ask(flags, status::run),
        Command::Xa(at) => at.ask(xa::run),
        Command::Resolve(at) => at.ask(resolve::run),
        Command::Get(at) => at.ask(data::get),
        Command::Put(at) => at.ask(data::put),
        Command::Delete(at) => at.ask(data::delete),
        Command::Scan(at) => at.ask(data::scan),
        Command::Tables(at) => at.ask(data::tables),
        Command::Transact(at) => at.ask(transact::run),
        Command::Begin(at) => at.ask(transact::begin),
        Command::Commit(at) => at.ask(transact::commit),
        Command::Rollback(at) => at.ask(transact::rollback),
        Command::Snapshot(at) => at.ask(snapshot::run),
        Command::Changes(at) => at.ask(changes::run),
        Command::Export(at) => at.ask(bulk::export::run),
        Command::Import(at) => at.ask(bulk::import::run),
        Command::Slots(flags) => ask(flags, rebalance::show),
        Command::Rebalance(at) => at.ask(rebalance::run),
        Command::Admin(at) => at.ask(admin::run),
        Command::Backup(at) => at.ask(backup::backup),
        Command::Restore(at) => at.ask(backup::restore),
        Command::Archive(at) => at.ask(archive::run),
        Command::Binlog(options) => offline::binlog(&options),
        Command::Verify(options) => offline::verify(&options),
        Command::Bench(at) => at.ask(bench::run),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "xashard", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
    }
}

impl<O: Args> At<O> {
    fn ask(self, command: impl AsyncFnOnce(&Remote, O) -> Result<()>) -> Result<()> {
        ask(self.flags, async |remote| command(remote, self.options).await)
    }
}

fn ask(flags: RemoteFlags, command: impl AsyncFnOnce(&Remote) -> Result<()>) -> Result<()> {
    let remote = flags.open()?;
    block_on(command(&remote)).inspect_err(|error| remote.output.failure(error))
}

fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn no_two_flags_collide() {
        super::Cli::command().debug_assert();
    }
}
