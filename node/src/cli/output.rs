//! Tables for people, JSON for scripts. All that a command prints passes through here, so that no
//! key, XID or name can steer the terminal.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::{Context, Result};
use serde::Serialize;
use xashard_client::Error;
use xashard_client::wire::Answer;

#[derive(clap::Args, Clone, Copy)]
pub struct Output {
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
}

impl Output {
    pub fn show(self, value: &impl Serialize, for_people: impl FnOnce() -> String) -> Result<()> {
        self.show_part(value, for_people).map(drop)
    }

    /// False if the reader, such as `head`, has all that it wants. That is no failure, and must not
    /// hide one that the command has yet to report.
    pub fn show_part(
        self,
        value: &impl Serialize,
        for_people: impl FnOnce() -> String,
    ) -> Result<bool> {
        let text = if self.json {
            printable_json(&serde_json::to_string(value)?)
        } else {
            printable_lines(&for_people())
        };
        match writeln!(io::stdout(), "{text}") {
            Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(false),
            written => written.map(|()| true).context("cannot write to standard output"),
        }
    }

    /// Says what was `done`, and in which event. It stays done, even if that cannot be printed.
    pub fn done(self, answer: &Answer, done: &str) -> Result<()> {
        let said = answer.gtid.as_ref().map_or(done.into(), |gtid| format!("{done} at {gtid}"));
        if let Err(cause) = self.show(answer, || said.clone()) {
            note(format!("{said}, but {cause:#}"));
        }
        Ok(())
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
    let _ = writeln!(io::stderr(), "{}", printable_lines(&text.to_string()));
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

/// Control characters, and those that end a line or change the direction of text.
pub fn steers(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{206f}')
}

fn escaped(text: &str, escape: impl Fn(char) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if steers(character) { safe += &escape(character) } else { safe.push(character) }
    }
    safe
}

/// For text that must stay on its line.
pub fn printable(text: &str) -> String {
    escaped(text, |character| character.escape_default().to_string())
}

pub fn printable_lines(text: &str) -> String {
    Vec::from_iter(text.split('\n').map(printable)).join("\n")
}

/// The same value. JSON has raw line ends and tabs only between tokens, and the rest only in strings.
pub fn printable_json(json: &str) -> String {
    escaped(json, |character| match character {
        '\n' | '\t' => character.into(),
        '\r' => String::new(),
        _ => format!("\\u{:04x}", u32::from(character)),
    })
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
