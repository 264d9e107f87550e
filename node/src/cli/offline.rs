//! `xashard binlog` and `xashard verify`, which read a stopped replica's folder.

use std::path::PathBuf;

use anyhow::Result;
use xashard_client::wire::EventSummary;

use super::output::{Output, or_dash, printable};
use crate::store;

#[derive(clap::Args)]
pub struct Options {
    /// The replica's data folder
    dir: PathBuf,
    #[command(flatten)]
    output: Output,
}

/// One event to a line, also in JSON, since a binlog may be far larger than memory.
pub fn binlog(Options { dir, output }: &Options) -> Result<()> {
    let mut printed = Ok(true);
    store::list_events(dir, |event| {
        if matches!(printed, Ok(true)) {
            printed = output.show_part(&event, || line(&event));
        }
    })?;
    printed.map(drop)
}

pub fn verify(Options { dir, output }: &Options) -> Result<()> {
    let verified = store::verify(dir)?;
    output.show(&verified, || verified.to_string())
}

fn line(EventSummary { gtid, kind, xid, detail, .. }: &EventSummary) -> String {
    let line =
        format!("{:24}  {kind:16}  {:24}  {detail}", gtid.to_string(), or_dash(xid.as_ref()));
    printable(line.trim_end())
}
