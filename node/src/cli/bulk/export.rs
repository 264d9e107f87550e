//! `xashard export`.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use xashard_client::limits::SCAN_ROWS;
use xashard_client::wire::{
    Consistency, Extras, NewSnapshot, OWN_SNAPSHOT, Page, Reply, Request, Row, Scan, TableList,
};
use xashard_client::{Code, Error};

use super::rows::one_line;
use super::{Format, cells, counted, extension};
use crate::cli::failover::{Failover, Patience};
use crate::cli::input::is_standard;
use crate::cli::output::{printable_json, printable_lines};
use crate::cli::progress;
use crate::cli::remote::{OnShard, Remote};
use crate::cli::snapshot::AtSnapshot;

/// The brace or quote that closes a row, and the line's end.
const ROW_END_BYTES: usize = 2;
/// The longest that the snapshot of an export that was killed stays.
const SNAPSHOT_TTL_MS: u64 = 3_600_000;

#[derive(clap::Args)]
pub struct Options {
    table: String,
    /// Where to write, or - for standard output. An older file is replaced only by a whole export
    #[arg(default_value = "-")]
    file: PathBuf,
    /// By default the file's extension tells, and else it is jsonl
    #[arg(long)]
    format: Option<Format>,
    /// Only keys that start with this
    #[arg(long)]
    prefix: Option<String>,
    #[command(flatten)]
    on: OnShard,
    #[command(flatten)]
    at: AtSnapshot,
    #[command(flatten)]
    patience: Patience,
    /// What stands between cells. By default a comma, or a tab in a .tsv file
    #[arg(long, help_heading = "CSV")]
    separator: Option<Separator>,
    /// Start with a byte-order mark, without which Excel garbles all but ASCII
    #[arg(long, help_heading = "CSV")]
    bom: bool,
}

#[derive(clap::ValueEnum, Clone, Copy)]
#[repr(u8)]
enum Separator {
    #[value(alias = ",")]
    Comma = b',',
    #[value(alias = ";")]
    Semicolon = b';',
    Tab = b'\t',
}

/// How rows are written.
#[derive(Clone, Copy)]
pub(super) enum Layout {
    Jsonl,
    Csv { separator: u8, bom: bool },
}

struct Export<'a> {
    options: &'a Options,
    shard: Failover,
    layout: Layout,
}

pub async fn run(remote: &Remote, mut options: Options) -> Result<()> {
    if options.at.snapshot.as_deref() != Some(OWN_SNAPSHOT) {
        return export(remote, &options).await;
    }
    // All pages must share it.
    let shard = match &options.on.shard {
        Some(shard) => shard.clone(),
        None => remote.endpoint.status().await?.shard,
    };
    let is_sharded =
        remote.endpoint.slots().await.is_ok_and(|slots| slots.tables.contains(&options.table));
    let new = NewSnapshot::new(Some(SNAPSHOT_TTL_MS), (!is_sharded).then_some(vec![shard]));
    let token = remote.endpoint.snapshot(&new).await?.token;
    options.at.snapshot = Some(token.clone());
    let exported = export(remote, &options).await;
    remote.endpoint.release_snapshot(&token).await.ok();
    exported
}

async fn export(remote: &Remote, options: &Options) -> Result<()> {
    let (layout, file) = (options.layout()?, &options.file);
    let shard = Failover::new(remote, options.patience).await?;
    shard.prefer_primary().await;
    let export = Export { options, shard, layout };
    if is_standard(file) {
        return match export.write(&mut io::stdout(), io::stdout().is_terminal()).await {
            // The reader, such as `head`, has all that it wants.
            Err(error) if is_broken_pipe(&error) => Ok(()),
            result => result.map(drop).context("the export is not whole"),
        };
    }
    let name = file.to_string_lossy();
    let rows = export.save(file).await.with_context(|| format!("cannot export to {name}"))?;
    let result = serde_json::json!({"table": options.table, "file": name, "rows": rows});
    remote.output.show(&result, || format!("exported {} to {name}", counted(rows, "row")))
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(|cause: &io::Error| cause.kind() == io::ErrorKind::BrokenPipe)
}

impl Options {
    fn layout(&self) -> Result<Layout, Error> {
        if self.format.or(Format::of(&self.file)) == Some(Format::Csv) {
            let usual =
                if extension(&self.file) == "tsv" { Separator::Tab } else { Separator::Comma };
            return Ok(Layout::Csv {
                separator: self.separator.unwrap_or(usual) as u8,
                bom: self.bom,
            });
        }
        if self.separator.is_some() || self.bom {
            return Err(Error::invalid("--separator and --bom are for CSV: add --format csv"));
        }
        Ok(Layout::Jsonl)
    }
}

impl Export<'_> {
    async fn save(&self, file: &Path) -> Result<u64> {
        // A device or a pipe must not be replaced.
        if fs::metadata(file).is_ok_and(|metadata| !metadata.is_file()) {
            let mut device = File::options().write(true).open(file)?;
            let is_terminal = device.is_terminal();
            return self.write(&mut device, is_terminal).await;
        }
        let file = fs::canonicalize(file).or_else(|_| std::path::absolute(file))?;
        let folder = file.with_file_name("");
        let mut partial =
            tempfile::Builder::new().prefix("export.").suffix(".partial").tempfile_in(&folder)?;
        let rows = self.write(&mut partial, false).await?;
        partial.as_file().sync_all()?;
        partial.persist(file)?;
        File::open(folder)?.sync_all()?;
        Ok(rows)
    }

    /// A page's last row is closed only with the next page. So the output of an export that fails
    /// or is killed ends within a row, and no import takes it for the whole table.
    async fn write(&self, output: &mut impl Write, is_terminal: bool) -> Result<u64> {
        let bar = if is_terminal { ProgressBar::hidden() } else { progress::counter("rows") };
        let prefix = self.options.prefix.clone();
        let mut scan = Scan { prefix, after: None, limit: Some(SCAN_ROWS) };
        let mut unwritten = self.layout.header();
        loop {
            let mut page = self.page(&scan).await?;
            self.layout.write_rows(&page.rows, &mut unwritten)?;
            let held_back = if page.more { ROW_END_BYTES } else { 0 };
            let row_end = unwritten.split_off(unwritten.len().saturating_sub(held_back));
            if is_terminal {
                unwritten = self.layout.printable(str::from_utf8(&unwritten)?).into();
            }
            output.write_all(&unwritten)?;
            output.flush()?;
            bar.inc(page.rows.len() as u64);
            if !page.more {
                return Ok(bar.position());
            }
            unwritten = row_end;
            scan.after = page.rows.pop().map(|row| row.key).or(scan.after);
        }
    }

    async fn page(&self, scan: &Scan) -> Result<Page, Error> {
        let (table, consistency) = (&self.options.table, Consistency::Linearizable);
        let request = Request::Scan { table: table.clone(), scan: scan.clone(), consistency };
        let Options { on, at, .. } = self.options;
        let page = Page::try_from(self.read(request, at.add_to(on.extras())).await?)?;
        // A scan finds a mistyped or dropped table empty.
        if page.rows.is_empty() {
            let list = TableList::try_from(self.read(Request::Tables, on.extras()).await?)?;
            if list.tables.iter().all(|listed| listed.name != *table) {
                let message = format!("there is no table {table:?}: see `xashard tables`");
                return Err(Error::new(Code::NotFound, message));
            }
        }
        Ok(page)
    }

    async fn read(&self, request: Request, extras: Extras) -> Result<Reply, Error> {
        self.shard
            .insist(async |replica| {
                let reply = replica.call_with(request.clone(), extras.clone()).await;
                reply.map_err(|error| {
                    error.with(|error| error.safe_to_retry = error.code == Code::Unavailable)
                })
            })
            .await
    }
}

impl Layout {
    pub(super) fn header(self) -> Vec<u8> {
        let Self::Csv { separator, bom } = self else { return Vec::new() };
        let mark = if bom { "\u{feff}" } else { "" };
        format!("{mark}key{}value\n", char::from(separator)).into()
    }

    pub(super) fn write_rows(self, rows: &[Row], text: &mut Vec<u8>) -> io::Result<()> {
        let Self::Csv { separator, .. } = self else {
            return rows.iter().try_for_each(|row| write_json_line(row, text));
        };
        // A spreadsheet may split at other separators too, but not within quotes.
        let mut writer = csv::WriterBuilder::new()
            .delimiter(separator)
            .quote_style(csv::QuoteStyle::Always)
            .from_writer(text);
        for Row { key, value } in rows {
            writer.write_record([&*cells::write_key(key), &*cells::write_value(value.as_str())])?;
        }
        writer.flush()
    }

    fn printable(self, text: &str) -> String {
        if let Self::Jsonl = self { printable_json(text) } else { printable_lines(text) }
    }
}

fn write_json_line(Row { key, value }: &Row, text: &mut Vec<u8>) -> io::Result<()> {
    text.extend_from_slice(br#"{"key":"#);
    serde_json::to_writer(&mut *text, key)?;
    writeln!(text, r#","value":{}}}"#, one_line(value.as_str()))
}
