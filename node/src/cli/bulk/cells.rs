//! Keys and values as CSV cells that a spreadsheet leaves alone, and back.
//!
//! A spreadsheet runs `=1+1`, drops the zeros of `007`, rounds long numbers and takes `mar-1` for a
//! date, in quotes or not. It does none of that to a cell that starts with an apostrophe.

use std::borrow::Cow;

use serde::de::IgnoredAny;

use crate::cli::input::Cell;
use crate::cli::output::{printable_json, steers};

/// True and false, which spreadsheets read in their user's language and write in capitals.
const TRUTH_WORDS: &str = "true false wahr falsch vrai faux verdadero verdadeiro vero falso waar \
    onwaar sant sann sand falskt falsk usann tosi epätosi prawda fałsz pravda nepravda igaz hamis \
    doğru yanlış истина ложь";
/// What programs and people write for a missing value or a number that is none.
const PLACEHOLDERS: [&str; 10] =
    ["null", "none", "nil", "undefined", "n/a", "na", "nan", "inf", "infinity", "n"];
const TOTALS: [&str; 4] = ["Total", "TOTAL", "Grand Total", "Sum"];

#[derive(clap::ValueEnum, Clone, Copy, Default, PartialEq)]
pub enum Values {
    /// JSON, or a string if it is plainly words. What could be either is refused
    #[default]
    Auto,
    /// Only JSON
    Json,
    /// Every cell is a string, exactly as it stands
    Text,
    /// JSON, and else a string
    Mixed,
}

pub enum Value<'a> {
    Json(&'a str),
    Text(&'a str),
}

pub fn write_key(key: &str) -> Cow<'_, str> {
    // Spreadsheets and editors change these, and the quotes would be taken for the other forms.
    let needs_escapes = key.contains(steers)
        || key.trim().len() != key.len()
        || key.starts_with(['"', '\''])
        || key.ends_with('\'');
    if needs_escapes {
        format!("'{}", printable_json(&serde_json::Value::from(key).to_string())).into()
    } else if is_plain(key) {
        key.into()
    } else {
        format!("'{key}").into()
    }
}

pub fn write_value(json: &str) -> Cow<'_, str> {
    if json.starts_with(['"', '{', '[']) { json.into() } else { format!("'{json}").into() }
}

/// Every date, time and amount has a digit, in any language.
fn is_plain(key: &str) -> bool {
    let is_truth = |key: String| TRUTH_WORDS.split(' ').any(|word| word == key);
    key.starts_with(char::is_alphabetic)
        && !key.contains(char::is_numeric)
        && !is_truth(key.to_lowercase())
        && !is_total(key)
}

pub fn is_total(key_cell: &str) -> bool {
    TOTALS.contains(&key_cell)
}

pub fn read_key(cell: Cell<'_>) -> Result<Cow<'_, str>, String> {
    let text = cell.text;
    let problem = match text.strip_prefix('\'') {
        _ if text.is_empty() => "is empty: fill it in, or write an apostrophe for the empty key",
        _ if cell.is_padded() => {
            "starts or ends with a space: delete it, or put the cell in quotes"
        }
        Some(json) if json.starts_with('"') => match serde_json::from_str::<String>(json) {
            Ok(key) => return Ok(key.into()),
            Err(_) => "starts as a JSON string does but is none: mend its quotes and backslashes",
        },
        Some(key) if key.ends_with('\'') => {
            "is in single quotes: delete them, or write the key as '\"…\"', a JSON string"
        }
        Some(key) if is_plain(key) => {
            "starts with an apostrophe that it does not need: delete it, or double it if it is part of the key"
        }
        Some(key) => return Ok(key.into()),
        None if text.len() > 1 && text.starts_with('"') && text.ends_with('"') => {
            "has quotes within its cell: delete them, or put an apostrophe before a JSON string"
        }
        None if is_rounded(text) => {
            "looks like a long number that a spreadsheet rounded: restore it, or put an apostrophe before it"
        }
        None => return Ok(text.into()),
    };
    Err(format!("the key {} {problem}. --exact-keys takes all keys as they stand", shown(text)))
}

/// Where cells are separated by semicolons, numbers have a decimal comma as a rule.
pub fn read_value(cell: &str, values: Values, separator: char) -> Result<Value<'_>, String> {
    let text = cell.trim();
    let json = text.strip_prefix('\'').unwrap_or(text);
    let refuse = |problem: &str| Err(format!("the value {} {problem}", shown(text)));
    match values {
        Values::Text => Ok(Value::Text(cell)),
        Values::Auto if is_rounded(text) => refuse(
            "looks like a long number that a spreadsheet rounded: restore it, or pass --values mixed to take it as it is",
        ),
        Values::Auto if separator == ';' && may_have_thousands_point(text) => refuse(
            "may have a point between thousands: pass --decimal-comma if so, and else --values mixed",
        ),
        _ if is_json(json) => Ok(Value::Json(json.trim_ascii())),
        Values::Json => {
            refuse("is not JSON: mend it, or pass --values mixed to store it as a string")
        }
        _ if text.eq_ignore_ascii_case("true") => Ok(Value::Json("true")),
        _ if text.eq_ignore_ascii_case("false") => Ok(Value::Json("false")),
        Values::Auto if matches!(read_decimal_comma(text), Ok(Some(_))) => refuse(
            "may be a number with a decimal comma: pass --decimal-comma if so, or else write it as JSON (-1234.5), or pass --values text",
        ),
        Values::Auto if let Some(doubt) = doubt(text) => refuse(&format!(
            "{doubt}: write it as JSON, or pass --values mixed to store such cells as strings, or --values text to store all so"
        )),
        _ => Ok(Value::Text(text)),
    }
}

/// `-1.234,5` as JSON. `None` if the cell has more than digits, points, commas and a sign.
pub fn read_decimal_comma(cell: &str) -> Result<Option<String>, String> {
    let text = cell.trim();
    let digits = text.strip_prefix('-').unwrap_or(text);
    if !digits.contains(['.', ',']) || digits.contains(|it| !matches!(it, '0'..='9' | '.' | ',')) {
        return Ok(None);
    }
    let (whole, fraction) = digits.split_once(',').unwrap_or((digits, ""));
    let is_grouped = whole.split_once('.').is_none_or(|(first, groups)| {
        (1..=3).contains(&first.len()) && groups.split('.').all(|group| group.len() == 3)
    });
    let json = text.replace('.', "").replace(',', ".");
    if is_grouped && !fraction.contains('.') && is_json(&json) {
        return Ok(Some(json));
    }
    Err(format!(
        "the value {} is not written as -1.234,5 is: mend it, or leave out --decimal-comma",
        shown(text)
    ))
}

fn is_json(text: &str) -> bool {
    serde_json::from_str::<IgnoredAny>(text).is_ok()
}

/// Why a cell that is not JSON may not be meant as a string.
fn doubt(text: &str) -> Option<&'static str> {
    let word = text.trim_start_matches(|character: char| !character.is_alphanumeric());
    let last_word = text.rsplit(char::is_whitespace).next().unwrap_or_default();
    if text.starts_with(['{', '[', '"', '\'', '“', '„']) {
        Some("starts as JSON does but is not JSON")
    } else if text.starts_with('=') || (text.starts_with('#') && text.ends_with(['!', '?'])) {
        Some("looks like a spreadsheet's formula or error")
    } else if word.is_empty() || PLACEHOLDERS.iter().any(|it| it.eq_ignore_ascii_case(word)) {
        Some("may stand for a missing value")
    } else if word.starts_with(char::is_numeric) || last_word.starts_with(char::is_numeric) {
        Some("may be a number, but is not written as JSON writes one (-1234.5)")
    } else {
        None
    }
}

/// Such as `1.23457E+29`.
fn is_rounded(text: &str) -> bool {
    text.contains('E') && text.contains("E+") && text.replace(',', ".").parse::<f64>().is_ok()
}

/// Such as `1.234`.
fn may_have_thousands_point(text: &str) -> bool {
    text.trim_start_matches('-').split_once('.').is_some_and(|(before, after)| {
        matches!(before.parse::<u16>(), Ok(1..1000))
            && after.len() == 3
            && after.parse::<u16>().is_ok()
    })
}

/// A cell's start, for a message.
pub fn shown(text: &str) -> String {
    let start = &text[..text.floor_char_boundary(60)];
    format!("{start:?}{}", if start.len() < text.len() { "…" } else { "" })
}
