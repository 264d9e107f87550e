//! Tables for people, JSON for scripts.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::Result;
use serde::Serialize;
use xashard_client::Error;
use xashard_client::wire::Answer;

/// Standard output has no reader any more.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct Closed;

#[derive(clap::Args, Clone, Copy)]
pub struct Output {
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
}

impl Output {
    pub fn show(self, value: &impl Serialize, for_people: impl FnOnce() -> String) -> Result<()> {
        let text = if self.json { serde_json::to_string(value)? } else { for_people() };
        match writeln!(io::stdout(), "{text}") {
            Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Err(Closed.into()),
            written => Ok(written?),
        }
    }

    /// Says what was `done`, and in which event.
    pub fn done(self, answer: &Answer, done: &str) -> Result<()> {
        self.show(answer, || {
            answer.gtid.as_ref().map_or(done.into(), |gtid| format!("{done} at {gtid}"))
        })
    }

    /// Gives a script the fields of a refusal.
    pub fn failure(self, error: &anyhow::Error) {
        if let Some(error) = error.downcast_ref::<Error>().filter(|_| self.json) {
            let _ = self.show(error, String::new);
        }
    }
}

/// Progress, which is no part of a command's result.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

pub fn table<const N: usize>(
    heads: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut lines = vec![heads.map(String::from)];
    lines.extend(rows.into_iter().map(|row| row.map(|cell| printable(&cell))));
    // One huge cell must not push the other rows' columns out of sight.
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count().min(80)).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or_default());
    let align = |line: &[String; N]| {
        let cells = line.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    };
    lines.iter().map(align).collect::<Vec<_>>().join("\n")
}

/// A key may hold anything, and must not be able to steer the terminal.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// A unit variant, as JSON names it.
pub fn name_of(variant: &impl Serialize) -> String {
    serde_json::to_string(variant).unwrap_or_default().replace('"', "")
}

pub fn age(ms: u64) -> String {
    match ms / 1000 {
        0 => format!("{ms}ms"),
        seconds @ 1..60 => format!("{seconds}s"),
        seconds @ 60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        seconds @ 3600..86_400 => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        seconds => format!("{}d{:02}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_aligns_and_disarms_its_cells() {
        let rows = [["é\x1b[2J\n".into(), "1".into()], ["b".into(), "2".into()]];
        assert_eq!(
            table(["KEY", "N"], rows),
            "KEY           N\né\\u{1b}[2J\\n  1\nb             2"
        );
    }

    #[test]
    fn an_age_has_two_units_at_most() {
        assert_eq!(
            [999, 59_999, 61_000, 3_720_000, 90_000_000].map(age),
            ["999ms", "59s", "1m01s", "1h02m", "1d01h"]
        );
    }
}
