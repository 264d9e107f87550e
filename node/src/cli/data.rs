//! Plain reads and writes.

use std::io::{self, Read};

use anyhow::Result;
use xashard_client::wire::{Consistency, Page, Request, Scan, ScanExtras, TableList};
use xashard_client::{Error, Gtid, Json, limits};

use super::failover::Repeatable;
use super::output::{Output, note, printable, table};
use super::remote::{OnShard, Remote};
use super::snapshot::AtSnapshot;

#[derive(clap::Args)]
struct TableAndKey {
    table: String,
    key: String,
    #[command(flatten)]
    on: OnShard,
}

#[derive(clap::Args)]
pub struct Get {
    #[command(flatten)]
    key: TableAndKey,
    #[command(flatten)]
    freshness: Freshness,
}

#[derive(clap::Args)]
pub struct Put {
    #[command(flatten)]
    key: TableAndKey,
    /// JSON, or - to read it from standard input
    #[arg(allow_negative_numbers = true)]
    value: String,
    #[command(flatten)]
    repeatable: Repeatable,
}

#[derive(clap::Args)]
pub struct Delete {
    #[command(flatten)]
    key: TableAndKey,
    #[command(flatten)]
    repeatable: Repeatable,
}

#[derive(clap::Args)]
pub struct List {
    table: String,
    /// Only keys that start with this
    #[arg(long)]
    prefix: Option<String>,
    /// Only keys after this one
    #[arg(long)]
    after: Option<String>,
    /// Only keys before this one
    #[arg(long)]
    before: Option<String>,
    /// The last key first
    #[arg(long)]
    reverse: bool,
    /// At most this many rows
    #[arg(long)]
    limit: Option<usize>,
    #[command(flatten)]
    on: OnShard,
    #[command(flatten)]
    freshness: Freshness,
}

#[derive(clap::Args)]
struct Freshness {
    /// Read the replica asked, which may lag
    #[arg(long)]
    stale: bool,
    /// Wait until that replica has applied this event
    #[arg(long, requires = "stale", value_name = "GTID")]
    min_gtid: Option<Gtid>,
    #[command(flatten)]
    at: AtSnapshot,
}

impl Freshness {
    fn consistency(&self) -> Consistency {
        if self.stale {
            Consistency::Stale { min_gtid: self.min_gtid.clone() }
        } else {
            Consistency::Linearizable
        }
    }
}

pub async fn get(
    remote: &Remote,
    Get { key: TableAndKey { table, key, on }, freshness }: Get,
) -> Result<()> {
    let request = Request::Get { table, key, consistency: freshness.consistency() };
    let value: Json = remote.call_with(request, freshness.at.add_to(on.extras())).await?;
    Output { json: true }.show(&value, String::new)
}

pub async fn put(
    remote: &Remote,
    Put { key: TableAndKey { table, key, on }, value, repeatable }: Put,
) -> Result<()> {
    let text = if value == "-" { read_stdin()? } else { value };
    let value = text.trim_start_matches('\u{feff}').parse().map_err(|error: Error| {
        error.with(|error| error.message += r#": write a string with its quotes, as '"text"'"#)
    })?;
    let answer = repeatable.send(remote, Request::Put { table, key, value }, on.extras()).await?;
    remote.output.done(&answer, "written")
}

pub async fn delete(
    remote: &Remote,
    Delete { key: TableAndKey { table, key, on }, repeatable }: Delete,
) -> Result<()> {
    let answer = repeatable.send(remote, Request::Delete { table, key }, on.extras()).await?;
    let was_absent = answer.results.iter().flatten().any(|result| result.found == Some(false));
    remote.output.done(&answer, if was_absent { "already absent" } else { "deleted" })
}

pub async fn scan(remote: &Remote, list: List) -> Result<()> {
    let scan = Scan { prefix: list.prefix, after: list.after, limit: list.limit };
    let request =
        Request::Scan { table: list.table, scan, consistency: list.freshness.consistency() };
    let extras = list.on.add_to(ScanExtras::new(list.before, list.reverse).into());
    let page: Page = remote.call_with(request, list.freshness.at.add_to(extras)).await?;
    let rows = page.rows.iter().map(|row| [row.key.clone(), row.value.to_string()]);
    remote.output.show(&page, || table(["KEY", "VALUE"], rows))?;
    if let Some(last) = page.rows.last().filter(|_| page.more) {
        let flag = if list.reverse { "--before" } else { "--after" };
        note(format!("more rows follow: set {flag} to the last key, {}", printable(&last.key)));
    }
    Ok(())
}

pub async fn tables(remote: &Remote, on: OnShard) -> Result<()> {
    let list: TableList = remote.call_with(Request::Tables, on.extras()).await?;
    let rows = list.tables.iter().map(|table| [table.name.clone(), table.engine.to_string()]);
    remote.output.show(&list, || table(["TABLE", "ENGINE"], rows))
}

fn read_stdin() -> Result<String> {
    let limit = limits::VALUE_BYTES;
    let mut bytes = Vec::new();
    // Room for a byte-order mark and a line's end, which are no part of the value.
    let allowed = limit + 5;
    if io::stdin().take(allowed as u64 + 1).read_to_end(&mut bytes)? > allowed {
        return Err(Error::too_large(format!(
            "the value is past the limit of {limit} bytes: split it"
        ))
        .into());
    }
    Ok(String::from_utf8(bytes)
        .map_err(|_| Error::invalid("standard input is not UTF-8: convert it"))?)
}
