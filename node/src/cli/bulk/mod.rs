//! `xashard export` and `xashard import`: a table's rows as JSON Lines or CSV.
//!
//! An import has two passes. The first reads the input once, checks every row, and writes the
//! bodies of its requests to a temporary file. The second sends them. So what is sent is what was
//! checked, even if the input is a pipe or changes meanwhile.
//!
//! # Hard rules
//!
//! - **Nothing is written until all of the input has passed.**
//! - **No key comes twice.** That is why batches may be sent side by side, and sent again.
//! - **What could mean two things is refused**, with its line and a way to say which is meant.
//! - **A value's text is copied, never rebuilt**, so its digits and the order of its fields stay.

mod batches;
mod cells;
mod csv_rows;
pub mod export;
pub mod import;
mod repeats;
mod rows;
#[cfg(test)]
mod tests;

use std::path::Path;

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq)]
enum Format {
    /// One JSON object to a line, with a key and a value
    #[value(alias = "ndjson")]
    Jsonl,
    /// The columns key and value
    Csv,
}

impl Format {
    fn of(file: &Path) -> Option<Self> {
        match &*extension(file) {
            "jsonl" | "ndjson" | "json" => Some(Self::Jsonl),
            "csv" | "tsv" => Some(Self::Csv),
            _ => None,
        }
    }
}

fn extension(file: &Path) -> String {
    file.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase()
}

/// Such as `1 row` and `2 rows`.
fn counted(count: u64, thing: &str) -> String {
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}
