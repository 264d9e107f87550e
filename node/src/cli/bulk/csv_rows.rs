//! The rows of a CSV file: its header is found, and then each row's key and value.

use xashard_client::Error;

use super::cells::{self, Value, Values};
use super::counted;
use super::rows::{ROW_BYTES, Row};
use crate::cli::input::{Cell, Lines, Record, Text, at_line};

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// How many lines with text may stand above the header.
const TITLE_LINES: u64 = 50;

#[derive(clap::Args)]
#[command(next_help_heading = "CSV")]
pub struct CsvOptions {
    /// The header's name for the keys, in any letter case
    #[arg(long, default_value = "key", value_name = "NAME")]
    pub key_column: String,
    /// The header's name for the values
    #[arg(long, default_value = "value", value_name = "NAME")]
    pub value_column: String,
    /// How to read the cells with values
    #[arg(long, value_enum, default_value_t)]
    pub values: Values,
    /// Read values such as 1.234,5 as numbers
    #[arg(long)]
    pub decimal_comma: bool,
    /// Take keys exactly as they stand, with any spaces, quotes and leading apostrophe
    #[arg(long)]
    pub exact_keys: bool,
}

pub struct CsvRows<'a> {
    options: &'a CsvOptions,
    lines: Lines,
    record: Record,
    header: Header,
    notes: Vec<String>,
    /// How many values were strings for not being JSON, and the line of the first.
    strings: Option<(u64, u64)>,
    /// The same for rows that repeat the header, as in files that were joined.
    headers: Option<(u64, u64)>,
    /// The line of the row just read, if its key is that of a sum.
    total: Option<u64>,
}

struct Header {
    key: usize,
    value: usize,
    /// Up to the last one with a name.
    columns: usize,
    /// Its cells have spaces around them, so those around other cells are no data either.
    is_padded: bool,
}

impl<'a> CsvRows<'a> {
    pub fn new(text: Text, options: &'a CsvOptions) -> Result<Self, Error> {
        let mut lines = Lines::new(text, ROW_BYTES);
        let (mut above, mut titles, mut first_title) = (String::new(), 0, None);
        while titles <= TITLE_LINES
            && let Some((number, line)) = lines.next()?
        {
            let mut records = SEPARATORS.into_iter().filter_map(|separator| split(line, separator));
            if let Some(record) = records.find(|record| Header::is_in(record, options)) {
                let header = Header::of(&record, options).map_err(|why| at_line(number, why))?;
                if split(&above, record.separator()).is_some_and(|above| header.fits(&above)) {
                    let problem = "it looks like a row, but stands above the header: \
                                   move it below, or put an empty line under it if it is a title";
                    return Err(at_line(number - 1, problem));
                }
                let mut notes = Vec::from_iter(header.note_on_other_columns(&record));
                if titles > 0 {
                    notes.push(format!("skipped {} above the header", counted(titles, "line")));
                }
                return Ok(Self {
                    options,
                    lines,
                    record,
                    header,
                    notes,
                    strings: None,
                    headers: None,
                    total: None,
                });
            }
            if line.contains(char::is_alphanumeric) {
                titles += 1;
                first_title.get_or_insert(number);
            }
            line.clone_into(&mut above);
        }
        let CsvOptions { key_column: key, value_column: value, .. } = options;
        Err(at_line(
            first_title.unwrap_or(1),
            format!(
                "no header names the columns {key:?} and {value:?}: start the file with the line \
                 {key},{value}, or name its columns with --key-column and --value-column"
            ),
        ))
    }

    pub fn next(&mut self) -> Result<Option<Row<'_>>, Error> {
        let Some(line) = self.next_record()? else {
            let problem = "the last row looks like a sum of the others: delete it, \
                           or put an apostrophe before its key";
            return self.total.map_or(Ok(None), |line| Err(at_line(line, problem)));
        };
        let refuse = |problem: String| at_line(line, problem);
        let (key, value) = self.header.pick(&self.record).map_err(refuse)?;
        let CsvOptions { values, decimal_comma, exact_keys, .. } = *self.options;
        self.total = (!exact_keys && cells::is_total(key.text)).then_some(line);
        let key =
            if exact_keys { key.text.into() } else { cells::read_key(key).map_err(refuse)? };
        if decimal_comma
            && values != Values::Text
            && let Some(number) = cells::read_decimal_comma(value.text).map_err(refuse)?
        {
            return Ok(Some(Row { line, key, value: number.into() }));
        }
        let value = cells::read_value(value.text, values, self.record.separator());
        let value = match value.map_err(refuse)? {
            Value::Json(json) => json.into(),
            Value::Text(text) => {
                self.strings.get_or_insert((0, line)).0 += 1;
                serde_json::to_string(text).expect("a string is JSON").into()
            }
        };
        Ok(Some(Row { line, key, value }))
    }

    /// What was left out, or read in a way that nobody asked for.
    pub fn into_notes(mut self) -> Vec<String> {
        if let Some((count, line)) = self.strings.filter(|_| self.options.values == Values::Auto) {
            let values = counted(count, "value");
            self.notes.push(format!(
                "took {values} as text, for not being JSON: the first is on line {line}"
            ));
        }
        if let Some((count, line)) = self.headers {
            let repeats = counted(count, "repeat");
            self.notes
                .push(format!("skipped {repeats} of the header: the first is on line {line}"));
        }
        self.notes
    }

    /// Reads past blank rows and further headers, and returns the line on which a row starts.
    fn next_record(&mut self) -> Result<Option<u64>, Error> {
        let mut start = None;
        while self.record.text_bytes() <= ROW_BYTES
            && let Some((number, line)) = self.lines.next()?
        {
            let first = *start.get_or_insert(number);
            let is_whole = self.record.feed(line).map_err(|problem| match number - first {
                0 => at_line(first, problem),
                _ => at_line(first, format!("a quote opens, and on line {number} {problem}")),
            })?;
            if is_whole && self.record.text_bytes() <= ROW_BYTES {
                let is_blank = self.record.cells().all(Cell::is_blank);
                if self.header.is_repeated_in(&self.record, self.options) {
                    self.headers.get_or_insert((0, first)).0 += 1;
                } else if !is_blank {
                    return Ok(Some(first));
                }
                start = None;
            }
        }
        let problem = format!(
            "a quote opens, and is not closed within the file or {ROW_BYTES} bytes: \
             close it, or get the whole file"
        );
        start.map_or(Ok(None), |line| Err(at_line(line, problem)))
    }
}

impl Header {
    fn is_in(record: &Record, options: &CsvOptions) -> bool {
        let has = |name: &String| record.cells().any(|cell| names(cell, name));
        has(&options.key_column) && has(&options.value_column)
    }

    fn of(record: &Record, options: &CsvOptions) -> Result<Self, String> {
        let column = |name: &str| {
            let mut found = record.cells().enumerate().filter(|(_, cell)| names(*cell, name));
            match (found.next(), found.next()) {
                (Some((column, _)), None) => Ok(column),
                _ => Err(format!("two columns are named {name:?}: rename one")),
            }
        };
        let named = record.cells().enumerate().filter(|(_, cell)| !cell.is_blank());
        Ok(Self {
            key: column(&options.key_column)?,
            value: column(&options.value_column)?,
            columns: named.last().map_or(0, |(column, _)| column + 1),
            is_padded: record.cells().any(Cell::is_padded),
        })
    }

    fn note_on_other_columns(&self, header: &Record) -> Option<String> {
        let others = header.cells().enumerate().take(self.columns);
        let others = others.filter(|(column, _)| ![self.key, self.value].contains(column));
        let others = Vec::from_iter(others.map(|(_, name)| cells::shown(name.text)));
        let columns = counted(others.len() as u64, "column");
        (!others.is_empty()).then(|| format!("left out {columns}: {}", others.join(", ")))
    }

    /// The cells with the key and the value.
    fn pick<'r>(&self, record: &'r Record) -> Result<(Cell<'r>, Cell<'r>), String> {
        let separator = record.separator();
        if record.cells().skip(self.columns).any(|cell| !cell.is_blank()) {
            return Err(format!(
                "it has more cells than the header: put a cell that holds {separator:?} in quotes"
            ));
        }
        let cell = |column: usize| {
            let cell = record.cells().nth(column)?;
            let trims = self.is_padded && !cell.is_quoted;
            Some(if trims { Cell { text: cell.text.trim(), ..cell } } else { cell })
        };
        cell(self.key).zip(cell(self.value)).ok_or_else(|| {
            format!("it lacks a key or a value: put {separator:?} between them, or delete the line")
        })
    }

    /// Whether a line could be a row, as after a spreadsheet sorted the header in among them.
    fn fits(&self, record: &Record) -> bool {
        self.pick(record).is_ok_and(|(key, value)| !key.is_blank() && !value.is_blank())
    }

    fn is_repeated_in(&self, record: &Record, options: &CsvOptions) -> bool {
        let has = |column, name| record.cells().nth(column).is_some_and(|cell| names(cell, name));
        has(self.key, &options.key_column) && has(self.value, &options.value_column)
    }
}

fn split(line: &str, separator: char) -> Option<Record> {
    let mut record = Record::new(separator);
    (record.feed(line) == Ok(true)).then_some(record)
}

fn names(cell: Cell<'_>, name: &str) -> bool {
    let lower = char::to_lowercase;
    cell.text.trim().chars().flat_map(lower).eq(name.trim().chars().flat_map(lower))
}
