//! `xashard archive`.

mod monitor;
mod restore;
mod run;

use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use serde::Serialize;
use xashard_client::Error;

pub use self::restore::{plan, rebuild, send};
pub use self::run::stop_signal;
use super::output::{note, table};
use super::progress;
use super::remote::Remote;
use crate::archive::{self, Catalog, Destination, Span, time_text};

const REPORT_EVERY: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Options {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Keep an archive of all shards in the directory at --url
    Run(run::Options),
    /// Show which times can be restored
    List(Place),
    /// Read and check every object that a restore could need
    Verify(Place),
    /// Start a new shard as of a time, on the blank replica at --url
    Restore(restore::Options),
}

#[derive(clap::Args)]
struct Place {
    /// A folder, or s3://BUCKET/PREFIX with the usual AWS_ variables
    #[arg(value_name = "DEST")]
    destination: String,
}

#[derive(Clone, Default, Serialize)]
struct Restorable {
    from: Option<String>,
    to: Option<String>,
    shards: Vec<String>,
}

impl From<&Span> for Restorable {
    fn from(Span { first, last }: &Span) -> Self {
        let (from, to) = (Some(time_text(first.taken_us)), Some(time_text(last.taken_us)));
        Self { from, to, shards: last.shards.keys().cloned().collect() }
    }
}

#[derive(Serialize)]
struct Listing {
    #[serde(flatten)]
    latest: Restorable,
    spans: Vec<Restorable>,
}

impl Listing {
    fn of(spans: &[Span]) -> Self {
        let spans = Vec::from_iter(spans.iter().map(Restorable::from));
        Self { latest: spans.last().cloned().unwrap_or_default(), spans }
    }
}

pub async fn run(remote: &Remote, Options { command }: Options) -> Result<()> {
    match command {
        Command::Run(options) => run::run(remote, options).await,
        Command::List(place) => list(remote, &Destination::open(&place.destination)?).await,
        Command::Verify(place) => verify(remote, &Destination::open(&place.destination)?).await,
        Command::Restore(options) => restore::run(remote, options).await,
    }
}

async fn spans(destination: &Destination) -> Result<Vec<Span>, Error> {
    match Catalog::find(destination).await? {
        Some(catalog) => catalog.spans().await,
        None => Ok(Vec::new()),
    }
}

async fn list(remote: &Remote, destination: &Destination) -> Result<()> {
    let listing = Listing::of(&spans(destination).await?);
    let row = |Restorable { from, to, shards }| {
        [from.unwrap_or_default(), to.unwrap_or_default(), shards.join(",")]
    };
    remote.output.show(&listing, || match listing.spans.is_empty() {
        true => format!("{destination} holds nothing that can be restored"),
        false => table(["FROM", "TO", "SHARDS"], listing.spans.iter().cloned().map(row)),
    })
}

async fn verify(remote: &Remote, destination: &Destination) -> Result<()> {
    let objects = progress::counter("objects");
    let verified = reporting(&objects, archive::verify(destination, &objects)).await?;
    drop(objects);
    let problems = &verified.problems;
    remote.output.show(&verified, || match problems.is_empty() {
        true => format!("all {} objects of {destination} are sound", verified.objects),
        false => problems.join("\n"),
    })?;
    ensure!(
        problems.is_empty(),
        "{destination} has missing or damaged objects: {}",
        problems.len()
    );
    Ok(())
}

/// Where no terminal shows the bar, the log gets a line now and then.
async fn reporting<T>(bar: &ProgressBar, work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    loop {
        match tokio::time::timeout(REPORT_EVERY, &mut work).await {
            Ok(result) => return result,
            Err(_) if bar.is_hidden() => {
                let total = bar.length().map(|total| format!(" of {total}")).unwrap_or_default();
                note(format!("{}: {}{total}", bar.message(), bar.position()));
            }
            Err(_) => {}
        }
    }
}
