//! `xashard admin`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use xashard_client::wire::{Admin, Directory, Recover, Request, Role, Status, Switchover, Upgrade};
use xashard_client::{Client, Code, Endpoint, Error, Transport};

use super::formation::Survey;
use super::output::{note, table};
use super::remote::Remote;
use super::{compare, drop_decisions, status};

/// How long a change of members may fail before the command gives up. A long clone is no failure.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Options {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Form a new shard from blank replicas
    Init {
        /// Each replica's URL as its peers reach it [default: the replica at --url alone]
        urls: Vec<String>,
        /// Start at this level, so that older releases can serve the shard [default: the highest
        /// that all the replicas support]
        #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
        level: Option<u32>,
    },
    /// Raise the shard's level. Older releases can then no longer serve it, and it cannot be undone
    Upgrade {
        /// [default: the highest that all members support]
        #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
        level: Option<u32>,
    },
    /// Add, replace and remove members until the shard at --url has exactly these
    Members {
        /// Each replica's URL as its peers reach it
        #[arg(required = true)]
        urls: Vec<String>,
    },
    /// Move the primary's role to another member
    Switchover {
        /// The member's name [default: the most advanced]
        #[arg(long, value_name = "NAME")]
        to: Option<String>,
    },
    /// Show the directory of shards, or give every shard named a new one
    Directory {
        #[arg(value_name = "SHARD=URL,URL", value_parser = entry)]
        entries: Vec<(String, Vec<String>)>,
    },
    /// After the loss of a majority, make the survivor at --url the only member
    Recover {
        /// Agree that writes which only the lost replicas had are gone
        #[arg(long, required = true)]
        accept_data_loss: bool,
        /// Take no writes until the shard has this many voters again
        #[arg(long, default_value_t = 1)]
        replicas: usize,
    },
    /// Make the engines of the replica at --url durable, so that its binlog can be purged
    Checkpoint,
    /// Check that all replicas have the same checksum at one GTID
    Compare,
    /// Drop the decisions that wait for a shard which was removed, or restored under a new uid
    DropDecisions(drop_decisions::Options),
    /// Mend a shard that refuses transactions across shards since its clock was ahead. All clocks
    /// must be right again
    ResetExpiry,
}

pub async fn run(remote: &Remote, options: Options) -> Result<()> {
    let (request, done) = match options.command {
        Command::Init { urls, level } => return init(remote, &urls, level).await,
        Command::Upgrade { level } => return upgrade(remote, level).await,
        Command::Members { urls } => {
            return reshape(remote, &remote.endpoint, &endpoints(remote, &urls)?).await;
        }
        Command::Directory { entries } => return directory(remote, entries).await,
        Command::Recover { accept_data_loss, replicas } => {
            let uid = remote.endpoint.status().await?.uid;
            let uid = uid.context("this replica is blank: recover from one that has data")?;
            let recover = Admin::Recover(Recover { uid, accept_data_loss, replicas });
            remote.call::<Status>(Request::Admin(recover)).await?;
            note(
                "recovered under a new uid: this replica is the only member, and becomes the primary shortly",
            );
            return status::run(remote).await;
        }
        Command::Compare => return compare::run(remote).await,
        Command::DropDecisions(options) => return drop_decisions::run(remote, options).await,
        Command::ResetExpiry => {
            let answer = remote.endpoint.reset_expiry().await?;
            return remote
                .output
                .done(&answer, "new transactions can commit in 2 s; the bar was reset");
        }
        Command::Switchover { to } => (Admin::Switchover(Switchover { to }), "switched over"),
        Command::Checkpoint => (Admin::Checkpoint, "checkpoint written"),
    };
    remote.output.done(&remote.call(Request::Admin(request)).await?, done)
}

async fn init(remote: &Remote, urls: &[String], level: Option<u32>) -> Result<()> {
    let replicas =
        if urls.is_empty() { vec![remote.endpoint.clone()] } else { endpoints(remote, urls)? };
    let survey = Survey::take(&replicas).await;
    for status in &survey.statuses {
        let Status { role, name, shard, .. } = status.clone()?.status;
        if role != Role::Blank {
            let message = format!(
                "{name} is a member of shard {shard} already: change it with `xashard admin members`"
            );
            return Err(Error::new(Code::Protocol, message).into());
        }
    }
    survey.init(level).await?;
    reshape(remote, &replicas[0], &replicas).await
}

async fn upgrade(remote: &Remote, level: Option<u32>) -> Result<()> {
    let upgraded = remote.endpoint.upgrade(&level.map(Upgrade::to).unwrap_or_default()).await?;
    remote.output.show(&upgraded, || match (upgraded.previous_level, upgraded.level) {
        (previous, level) if previous == level => format!("the shard is at level {level} already"),
        (previous, level) => format!("raised the shard from level {previous} to level {level}"),
    })
}

async fn reshape(remote: &Remote, member: &Endpoint, replicas: &[Endpoint]) -> Result<()> {
    let (mut said, mut last_step) = (String::new(), Instant::now());
    loop {
        let survey = Survey::take(replicas).await;
        // The member asked first may be one that leaves.
        let member = survey.primary().map_or(member, |(primary, _)| primary);
        match async { survey.step(member, &member.full_status().await?).await }.await {
            Ok(progress) if progress.done => {
                return status::show(remote, &member.full_status().await?);
            }
            Ok(progress) => {
                last_step = Instant::now();
                if progress.message != said {
                    said = progress.message;
                    note(&said);
                }
            }
            Err(error) if error.code == Code::Unavailable && last_step.elapsed() < PATIENCE => {}
            Err(error) => return Err(error.into()),
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

async fn directory(remote: &Remote, entries: Vec<(String, Vec<String>)>) -> Result<()> {
    let mut directory = Directory::default();
    for (shard, urls) in entries {
        directory.shards.entry(shard).or_default().extend(urls);
    }
    let client = Client::new(&directory, &remote.access)?;
    for shard in directory.shards.keys() {
        let request = Request::Admin(Admin::Directory(directory.clone()));
        client
            .call(shard, request)
            .await
            .with_context(|| format!("shard {shard} did not take the directory"))?;
    }
    if directory.shards.is_empty() {
        directory = remote.endpoint.directory().await?;
    }
    let rows = directory.shards.iter().map(|(shard, urls)| [shard.clone(), urls.join(",")]);
    remote.output.show(&directory, || table(["SHARD", "URLS"], rows))
}

fn endpoints(remote: &Remote, urls: &[String]) -> Result<Vec<Endpoint>, Error> {
    urls.iter().map(|url| remote.other(url)).collect()
}

fn entry(text: &str) -> Result<(String, Vec<String>), &'static str> {
    let (shard, urls) = text.split_once('=').ok_or("write it as SHARD=URL,URL")?;
    Ok((shard.into(), urls.split(',').map(String::from).collect()))
}
