//! `xashard import`.

use std::time::Duration;
use std::{env, io};

use anyhow::{Context, Result, anyhow};
use futures::{StreamExt, stream};
use xashard_client::{Code, Endpoint, Error, refusal};

use super::batches::{Batch, BatchWriter, Batches};
use super::csv_rows::CsvOptions;
use super::repeats::{Repeat, Repeats};
use super::rows::Rows;
use super::{Format, counted};
use crate::cli::failover::{Failover, Patience};
use crate::cli::input::{Input, at_line};
use crate::cli::output::note;
use crate::cli::progress;
use crate::cli::remote::{OnShard, Remote};

/// Enough that the primary parses one batch while it logs another.
const IN_FLIGHT: usize = 3;
/// For a batch to cross a slow link and wait for its locks.
const ANSWER_LIMIT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Options {
    table: String,
    #[command(flatten)]
    input: Input,
    /// By default the file's extension tells, or else its first character
    #[arg(long)]
    format: Option<Format>,
    /// Only check the file
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    on: OnShard,
    #[command(flatten)]
    patience: Patience,
    #[command(flatten)]
    csv: CsvOptions,
}

pub async fn run(remote: &Remote, options: Options) -> Result<()> {
    let Options { table, input, dry_run, patience, .. } = &options;
    let name = input.name();
    // A wrong URL or token shows before a long file is read.
    let shard = if *dry_run { None } else { Some(Failover::new(remote, *patience).await?) };
    let batches = check(&options).with_context(|| format!("imported nothing from {name}"))?;
    let rows = batches.rows_left;
    if let Some(shard) = &shard {
        send(shard, batches).await?;
    }
    let result = serde_json::json!({"table": table, "rows": rows, "dry_run": dry_run});
    let verb = if *dry_run { "would import" } else { "imported" };
    remote.output.show(&result, || format!("{verb} {} into {table}", counted(rows, "row")))
}

fn check(Options { table, input, format, on, csv, .. }: &Options) -> Result<Batches> {
    let bar = progress::bytes("checking");
    let mut rows = Rows::new(input.open(&bar)?, format.or(Format::of(&input.file)), csv)?;
    let mut batches = BatchWriter::new(table, on.shard.as_deref()).map_err(no_scratch)?;
    let mut repeats = Repeats::default();
    while let Some(row) = rows.next()? {
        repeats.add(&row.key, row.line).map_err(no_scratch)?;
        batches.put(&row.key, &row.value).map_err(no_scratch)?;
    }
    if let Some(Repeat { line, earlier_line, rows }) = repeats.find().map_err(no_scratch)? {
        let repeats = counted(rows, "repeat");
        let problem = format!(
            "its key is on line {earlier_line} too ({repeats} in all): keep one row for each key"
        );
        return Err(at_line(line, problem).into());
    }
    bar.finish_and_clear();
    rows.into_notes().iter().for_each(|text| note(format!("note: {text}")));
    batches.finish().map_err(no_scratch)
}

async fn send(shard: &Failover, batches: Batches) -> Result<()> {
    let total = batches.rows_left;
    let bar = progress::bar("rows", total);
    shard.prefer_primary().await;
    let sending = stream::iter(batches).map(async |batch| {
        let batch = batch.map_err(no_scratch)?;
        shard.insist(async |replica| commit(replica, &batch).await).await?;
        anyhow::Ok(batch.rows)
    });
    let mut sending = sending.buffer_unordered(IN_FLIGHT);
    while let Some(rows) = sending.next().await {
        bar.inc(rows.with_context(|| {
            let written = bar.position();
            format!(
                "the import stopped with {written} of {total} rows confirmed, and can be run again"
            )
        })?);
    }
    Ok(())
}

/// An answer without its results, which for a put say nothing.
#[derive(serde::Deserialize)]
struct Outcome {
    code: Code,
}

async fn commit(replica: Endpoint, batch: &Batch) -> Result<(), Error> {
    let request = http::Request::post("/v1/transactions").body(batch.body.clone());
    let replica = replica.with_timeout(ANSWER_LIMIT);
    let response = replica.send(request.expect("the path is valid")).await?;
    if matches!(serde_json::from_slice(response.body()), Ok(Outcome { code: Code::Ok })) {
        return Ok(());
    }
    let error = refusal(&response);
    // A put is rolled back only for a lock that another holds, or for a failover.
    Err(if error.code.is_rollback() { Error::unavailable(&error.message) } else { error })
}

fn no_scratch(cause: io::Error) -> anyhow::Error {
    let folder = env::temp_dir();
    anyhow!(
        "cannot keep a temporary file in {} ({cause}): set TMPDIR to a folder with room",
        folder.display()
    )
}
