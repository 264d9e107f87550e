//! The rows of a file in either format, each within a shard's limits.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::value::RawValue;
use xashard_client::Error;
use xashard_client::limits::{JSON_DEPTH, KEY_BYTES, VALUE_BYTES};

use super::Format;
use super::csv_rows::{CsvOptions, CsvRows};
use crate::cli::input::{self, Objects, Text, at_line};

/// Room for the largest value with each of its characters doubled, and for other columns.
pub const ROW_BYTES: usize = 4 * VALUE_BYTES;

pub struct Row<'a> {
    pub line: u64,
    pub key: Cow<'a, str>,
    /// JSON.
    pub value: Cow<'a, str>,
}

pub enum Rows<'a> {
    Json(Objects),
    Csv(CsvRows<'a>),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct JsonRow<'a> {
    #[serde(borrow, alias = "Key", alias = "KEY")]
    key: Cow<'a, str>,
    #[serde(borrow, alias = "Value", alias = "VALUE")]
    value: &'a RawValue,
}

impl<'a> Rows<'a> {
    /// With no `format`, the first character tells.
    pub fn new(mut text: Text, format: Option<Format>, csv: &'a CsvOptions) -> Result<Self, Error> {
        let first = input::peek(&mut text)?.trim_ascii_start().first();
        Ok(match (format, first) {
            (Some(Format::Jsonl), _) | (None, None | Some(b'{' | b'[')) => {
                Self::Json(Objects::new(text, ROW_BYTES))
            }
            _ => Self::Csv(CsvRows::new(text, csv)?),
        })
    }

    pub fn next(&mut self) -> Result<Option<Row<'_>>, Error> {
        let row = match self {
            Self::Csv(rows) => rows.next()?,
            Self::Json(objects) => {
                let Some(object) = objects.next()? else { return Ok(None) };
                let JsonRow { key, value } = object.parse(r#"{"key": "TEXT", "value": JSON}"#)?;
                Some(Row { line: object.line, key, value: one_line(value.get()) })
            }
        };
        row.map(Row::within_limits).transpose()
    }

    pub fn into_notes(self) -> Vec<String> {
        if let Self::Csv(rows) = self { rows.into_notes() } else { Vec::new() }
    }
}

impl Row<'_> {
    fn within_limits(self) -> Result<Self, Error> {
        let (key_bytes, value_bytes) = (self.key.len(), self.value.len());
        let problem = if key_bytes > KEY_BYTES {
            format!("the key has {key_bytes} bytes, past the limit of {KEY_BYTES}: shorten it")
        } else if value_bytes > VALUE_BYTES {
            format!("the value has {value_bytes} bytes, past the limit of {VALUE_BYTES}: split it")
        } else if value_bytes > 2 * JSON_DEPTH && input::depth(&self.value) > JSON_DEPTH {
            format!("the value nests past the limit of {JSON_DEPTH} levels: flatten it")
        } else {
            return Ok(self);
        };
        Err(at_line(self.line, problem))
    }
}

/// The same value without line ends and indents, which JSON has only between tokens.
pub fn one_line(json: &str) -> Cow<'_, str> {
    if memchr::memchr2(b'\r', b'\n', json.as_bytes()).is_none() {
        return json.into();
    }
    json.split(['\r', '\n']).map(str::trim_ascii).collect()
}
