//! Files as people save them, and exports read back.

use std::io::Cursor;

use clap::{Args, FromArgMatches};
use proptest::prelude::*;
use xashard_client::limits::{JSON_DEPTH, KEY_BYTES, VALUE_BYTES};
use xashard_client::wire::Row;

use super::cells;
use super::csv_rows::CsvOptions;
use super::export::Layout;
use super::repeats::Repeats;
use super::rows::{ROW_BYTES, Rows};
use crate::cli::input;

const CSV: &str = "key,value\nann,100\nbjörn,\"{\"\"a\"\": [1.50]}\"\ncy,some words\n";
const JSONL: &str = r#"{"key": "ann", "value": 100}
{"key": "björn", "value": {"a": [1.50]}}
{"key": "cy", "value": "some words"}
"#;
const ROWS: [&str; 3] = ["ann=100", r#"björn={"a": [1.50]}"#, r#"cy="some words""#];
const LAYOUTS: [Layout; 4] = [
    Layout::Jsonl,
    Layout::Csv { separator: b',', bom: false },
    Layout::Csv { separator: b';', bom: true },
    Layout::Csv { separator: b'\t', bom: false },
];

/// Each row as `KEY=VALUE`, and the notes.
fn read_as(flags: &str, file: impl Into<Vec<u8>>) -> Result<[Vec<String>; 2], String> {
    let command = CsvOptions::augment_args(clap::Command::new("import").no_binary_name(true));
    let options =
        CsvOptions::from_arg_matches(&command.get_matches_from(flags.split_whitespace())).unwrap();
    let read = || {
        let mut rows = Rows::new(input::text(Cursor::new(file.into()), None)?, None, &options)?;
        let mut found = Vec::new();
        while let Some(row) = rows.next()? {
            found.push(format!("{}={}", row.key, row.value));
        }
        Ok([found, rows.into_notes()])
    };
    read().map_err(|error: xashard_client::Error| error.message.clone())
}

#[track_caller]
fn read(file: impl Into<Vec<u8>>) -> Vec<String> {
    let [rows, _] = read_as("", file).unwrap();
    rows
}

#[track_caller]
fn assert_refused(file: impl Into<Vec<u8>>, line: u64, cause: &str) {
    let message = read_as("", file).unwrap_err();
    assert!(message.starts_with(&format!("line {line}: ")) && message.contains(cause), "{message}");
}

fn exported(layout: Layout, rows: &[Row]) -> Vec<u8> {
    let mut file = layout.header();
    layout.write_rows(rows, &mut file).unwrap();
    file
}

fn row(key: &str, json: &str) -> Row {
    Row { key: key.into(), value: json.parse().unwrap() }
}

#[test]
fn encodings_and_line_ends_change_nothing() {
    for clean in [CSV, JSONL] {
        for end in ["\n", "\r\n", "\r", "\n\n", "\r\r\n"] {
            for mark in ["", "\u{feff}"] {
                let text = format!("{mark}{}", clean.replace('\n', end));
                assert_eq!(read(&*text), ROWS);
                assert_eq!(read(text.trim_end()), ROWS);
                for order in [u16::to_le_bytes, u16::to_be_bytes] {
                    assert_eq!(read(Vec::from_iter(text.encode_utf16().flat_map(order))), ROWS);
                }
            }
        }
    }
}

#[test]
fn a_sheet_gives_the_same_rows_however_it_is_laid_out() {
    for file in [
        CSV.replace(',', ";"),
        CSV.replace(',', "\t"),
        CSV.replace(',', "|"),
        CSV.replace(',', " , "),
        CSV.replace("key,value", "Key,VALUE"),
        CSV.replace("key,value", r#""key","value""#),
        CSV.replace('\n', ",,\n,,,\n"),
        CSV.replace("cy,", "\u{feff}key,value\ncy,"),
        format!("Accounts\n{CSV}"),
        format!("\n\"Accounts, \"\"final\"\"\",\nAs of May 1, 2024\n,\n{CSV}"),
        format!("sep=;\n{}", CSV.replace(',', ";")),
        String::from_iter(CSV.lines().map(|line| format!(",{line}\n"))),
    ] {
        assert_eq!(read(&*file), ROWS, "{file}");
    }
}

#[test]
fn objects_may_be_in_an_array_or_over_several_lines() {
    assert_eq!(read(format!("[\n{}]", JSONL.trim().replace('\n', ",\n"))), ROWS);
    assert_eq!(read(JSONL.replace(r#", "value""#, ",\n  \"Value\"")), ROWS);
    assert_eq!(read(JSONL.replace('\n', "\n\u{feff}")), ROWS);
    assert_eq!(read(JSONL.replace("1.50", "\r\n    1.50\r\n  ")), ROWS);
}

#[test]
fn all_that_is_left_out_is_noted() {
    let file = "Accounts\nValue,Note,Key\n1,x,a\nvalue,note,key\nwords,y,b\n";
    let [rows, notes] = read_as("", file).unwrap();
    assert_eq!(rows, ["a=1", r#"b="words""#]);
    assert_eq!(
        notes,
        [
            r#"left out 1 column: "Note""#,
            "skipped 1 line above the header",
            "took 1 value as text, for not being JSON: the first is on line 5",
            "skipped 1 repeat of the header: the first is on line 4",
        ]
    );
}

#[test]
fn a_broken_sheet_is_refused_at_its_line() {
    assert_refused("ann,1\nbob,2\n", 1, "no header");
    assert_refused("ann,1\nkey,value\nzoe,2\n", 1, "above the header");
    assert_refused("key,value,Value\n", 1, "two columns");
    assert_refused("key,value\r\n\r\nann,1,5\r\n", 3, "more cells");
    assert_refused("key,value\nann;1\n", 2, "lacks a key or a value");
    assert_refused("key,value\n,1\n", 2, "is empty");
    assert_refused("key,value\nann ,1\n", 2, "space");
    assert_refused("key,value\n1.23457E+18,1\n", 2, "rounded");
    assert_refused("key,value\nann,\"1\nbob,2\n", 2, "not closed");
    assert_refused("key,value\nann,\"1\nbob,\"2\"\n", 2, "on line 3");
    assert_refused("key,value\nann,\"[\n1]\"\nTotal,1\n\n", 4, "sum");
    assert_refused(b"key,value\nann,1\nbj\xf6rn,2\n", 3, "--encoding");
}

#[test]
fn broken_json_is_refused_at_its_line() {
    for (row, cause) in [
        (r#"{"key": 7, "value": 1}"#, "expected a string"),
        (r#"{"key": "a"}"#, "missing field `value`"),
        (r#"{"key": "a", "value": 1, "ttl": 5}"#, "`ttl`"),
        (r#"{"key": "a", "value": 1, "value": 2}"#, "duplicate"),
        (r#"{"key": "a", "value": NaN}"#, "not JSON"),
        (r#"{"key": "a", "value": 1"#, "never closed"),
        (r#"[{"key": "a", "value": 1}"#, "never closed"),
        ("# the end", "no JSON object"),
    ] {
        assert_refused(format!("{JSONL}\r\n{row}"), 5, cause);
    }
}

#[test]
fn a_value_that_could_mean_two_things_needs_an_option() {
    let doubtful = [
        "", "-", "NULL", "#N/A", "1,5", "1 000", "007", "$5", "5%", "(5)", "EUR 5", "=A1", "{a: 1}",
    ];
    for cell in doubtful {
        let file = format!("key;value\nk;{cell}\n");
        assert_refused(&*file, 2, "--values");
        assert!(read_as("--values json", &*file).is_err());
        assert_eq!(read_as("--values mixed", file).unwrap()[0], [format!("k=\"{cell}\"")]);
    }
    assert_refused("key;value\nk;1.234\n", 2, "thousands");
    assert_eq!(read("key,value\nk,1.234\nl,TRUE\n"), ["k=1.234", "l=true"]);
    assert_eq!(read_as("--values text", "key,value\nk,1\n").unwrap()[0], [r#"k="1""#]);
}

#[test]
fn a_decimal_comma_is_read_only_when_asked_for() {
    let file = "key;value\na;-1.234,50\nb;1.234\nc;7\nd;'1.234\ne;yes, sir\n";
    assert_refused(file, 2, "--decimal-comma");
    let [rows, _] = read_as("--decimal-comma", file).unwrap();
    assert_eq!(rows, ["a=-1234.50", "b=1234", "c=7", "d=1.234", r#"e="yes, sir""#]);
    for cell in ["1.5", "0.123", "1,234.5", "1,2,3", "1234.567"] {
        assert!(read_as("--decimal-comma", format!("key;value\nk;{cell}")).is_err(), "{cell}");
    }
}

#[test]
fn exact_keys_keep_their_apostrophes_and_spaces() {
    let [rows, _] = read_as("--exact-keys", "key,value\n'90s,1\n a,2\nTotal,3\n").unwrap();
    assert_eq!(rows, ["'90s=1", " a=2", "Total=3"]);
}

#[test]
fn a_row_may_reach_each_limit_and_not_pass_it() {
    let text = |bytes: usize| format!("\"{}\"", "x".repeat(bytes - 2));
    let nested = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
    let line = |key: &str, value: &str| format!(r#"{{"key": {key}, "value": {value}}}"#);
    assert_eq!(read(line(&text(KEY_BYTES + 2), &text(VALUE_BYTES))).len(), 1);
    assert_eq!(read(line(&text(3), &nested(JSON_DEPTH))).len(), 1);
    assert_refused(line(&text(KEY_BYTES + 3), "1"), 1, "the key has");
    assert_refused(line(&text(3), &text(VALUE_BYTES + 1)), 1, "the value has");
    assert_refused(line(&text(3), &nested(JSON_DEPTH + 1)), 1, "nests");
    assert_refused(format!("key,value\nk,{}", text(ROW_BYTES)), 2, "longer than");
}

#[test]
fn what_a_spreadsheet_would_run_or_convert_is_marked_as_text() {
    let keys =
        ["=1+1", "+1", "-1", "@A1", "\t=1", " =1", "＝1", "007", "1e5", "mar-1", "TRUE", "wahr"];
    for key in keys {
        assert!(cells::write_key(key).starts_with('\''), "{key}");
    }
    assert_eq!(cells::write_key("ann"), "ann");
    let values = ["-5", "12345678901234567890", "true", r#""=1+1""#, "[1]"];
    assert_eq!(
        values.map(cells::write_value),
        ["'-5", "'12345678901234567890", "'true", r#""=1+1""#, "[1]"]
    );
}

#[test]
fn an_export_that_lacks_the_end_of_its_last_row_is_refused() {
    for layout in LAYOUTS {
        for json in ["1", r#""a""#, r#""""#, "{}"] {
            let file = exported(layout, &[row("a", json)]);
            assert!(read_as("", &file[..file.len() - 2]).is_err(), "{json}");
        }
    }
}

#[test]
fn the_first_repeated_key_is_found_across_sorted_runs() {
    let find = |keys: &str| {
        let mut repeats = Repeats::default();
        keys.split(' ').zip(1..).for_each(|(key, line)| repeats.add(key, line).unwrap());
        repeats.find().unwrap().map(|repeat| (repeat.line, repeat.earlier_line, repeat.rows))
    };
    assert_eq!(find("a b c d e f g"), None);
    assert_eq!(find("a b c d e f g b a b"), Some((8, 2, 3)));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        cases: 1000,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_exported_row_imports_back_unchanged(
        key in "(key|Total|TRUE|1E\\+5|[-=+@'\",;| \t\r\n\\\\\u{feff}\u{a0}\u{202e}aé1]|.){0,4}",
        text in "(value|[='\",;\t\r\n\u{85}]|.){0,4}",
        number in "-?[1-9][0-9]{0,30}(\\.[0-9]{3})?(E\\+[0-9])?|true|null",
    ) {
        let text = serde_json::Value::from(text).to_string();
        for json in [format!("{{ {text}:\t[{number}] }}"), text, number] {
            for layout in LAYOUTS {
                prop_assert_eq!(read(exported(layout, &[row(&key, &json)])), [format!("{key}={json}")]);
            }
        }
    }
}
