//! One row of a CSV file, split into cells.
//!
//! The `csv` crate's reader never fails: after a quote that is not closed, it takes the rest of the
//! file for one cell. An import must refuse that.

use std::ops::Range;

/// As many as a spreadsheet has.
const COLUMNS: usize = 16_384;

pub struct Record {
    separator: char,
    text: String,
    /// Where each cell is in `text`, and whether it was quoted.
    cells: Vec<(Range<usize>, bool)>,
    in_quotes: bool,
}

#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub text: &'a str,
    pub is_quoted: bool,
}

impl Cell<'_> {
    pub fn is_blank(self) -> bool {
        self.text.trim().is_empty()
    }

    pub fn is_padded(self) -> bool {
        !self.is_quoted && self.text.trim().len() != self.text.len()
    }
}

impl Record {
    pub fn new(separator: char) -> Self {
        Self { separator, text: String::new(), cells: Vec::new(), in_quotes: false }
    }

    /// Takes the next line, and says whether the row is whole. The line after that starts a new row.
    pub fn feed(&mut self, mut rest: &str) -> Result<bool, &'static str> {
        if !self.in_quotes {
            self.text.clear();
            self.cells.clear();
            // Files that were joined have marks in the middle too.
            rest = rest.trim_start_matches('\u{feff}');
        }
        while self.cells.len() < COLUMNS {
            if !self.in_quotes
                && let Some(inner) = rest.trim_start_matches(' ').strip_prefix('"')
            {
                (self.in_quotes, rest) = (true, inner);
            }
            let is_quoted = self.in_quotes;
            if is_quoted {
                let Some(after) = self.take_quoted(rest) else { return Ok(false) };
                rest = after;
            }
            let (bare, after) = match rest.split_once(self.separator) {
                Some((bare, after)) => (bare, Some(after)),
                None => (rest.trim_end_matches(['\r', '\n']), None),
            };
            if !is_quoted {
                self.text += bare;
            } else if !bare.trim().is_empty() {
                return Err("text follows a cell's closing quote: put the whole cell in quotes, \
                            and double each quote within it");
            }
            let start = self.cells.last().map_or(0, |(range, _)| range.end);
            self.cells.push((start..self.text.len(), is_quoted));
            let Some(after) = after else { return Ok(true) };
            rest = after;
        }
        Err("it has more cells than a spreadsheet has columns: check the file's format")
    }

    /// What follows the closing quote, if that is on this line.
    fn take_quoted<'a>(&mut self, mut rest: &'a str) -> Option<&'a str> {
        while let Some((part, after)) = rest.split_once('"') {
            self.text += part;
            let Some(after_doubled) = after.strip_prefix('"') else {
                self.in_quotes = false;
                return Some(after);
            };
            self.text.push('"');
            rest = after_doubled;
        }
        self.text += rest;
        None
    }

    pub fn separator(&self) -> char {
        self.separator
    }

    pub fn text_bytes(&self) -> usize {
        self.text.len()
    }

    pub fn cells(&self) -> impl Iterator<Item = Cell<'_>> {
        let cells = self.cells.iter();
        cells.map(|(range, is_quoted)| Cell {
            text: &self.text[range.clone()],
            is_quoted: *is_quoted,
        })
    }
}
