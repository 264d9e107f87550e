//! JSON objects, one after another: one to a line, indented over several, or in one array.

use std::io::BufRead;

use serde::Deserialize;
use serde_json::error::Category;
use xashard_client::Error;

use super::{Text, at_line, peek, utf8};

pub struct Objects {
    text: Text,
    limit_bytes: usize,
    object: Vec<u8>,
    place: Place,
    /// The line that opened the array around the objects.
    array: Option<u64>,
}

/// Its braces match, or else the input ended. Only `parse` says whether it is JSON.
pub struct Object<'a> {
    pub line: u64,
    pub text: &'a str,
}

impl Objects {
    pub fn new(text: Text, limit_bytes: usize) -> Self {
        let place = Place { line: 1, after_cr: false };
        Self { text, limit_bytes, object: Vec::new(), place, array: None }
    }

    pub fn next(&mut self) -> Result<Option<Object<'_>>, Error> {
        if !self.skip_to_object()? {
            return Ok(None);
        }
        let (line, mut nesting) = (self.place.line, Nesting::default());
        self.object.clear();
        loop {
            let bytes = peek(&mut self.text)?;
            let end = bytes.iter().position(|&byte| {
                self.place.pass(byte);
                nesting.pass(byte) == 0
            });
            let length = end.map_or(bytes.len(), |end| end + 1);
            self.object.extend_from_slice(&bytes[..length]);
            self.text.consume(length);
            if self.object.len() > self.limit_bytes {
                let limit = self.limit_bytes;
                let problem = format!(
                    "the object does not end within {limit} bytes: close its quotes and braces, or split it"
                );
                return Err(at_line(line, problem));
            }
            if end.is_some() || length == 0 {
                return Ok(Some(Object { line, text: utf8(&self.object, line)? }));
            }
        }
    }

    /// False at the end of the input.
    fn skip_to_object(&mut self) -> Result<bool, Error> {
        loop {
            let (byte, line) = (peek(&mut self.text)?.first().copied(), self.place.line);
            match (byte, self.array) {
                (Some(b'{'), _) => return Ok(true),
                (None, None) => return Ok(false),
                (None, Some(opened)) => {
                    return Err(at_line(opened, "the array is never closed: get the whole file"));
                }
                (Some(b'['), None) => self.array = Some(line),
                (Some(b']'), Some(_)) => self.array = None,
                // The last three are a byte-order mark, which files that were joined have here.
                (Some(byte @ (b' ' | b'\t' | b'\r' | b'\n' | b',' | 0xef | 0xbb | 0xbf)), _) => {
                    self.place.pass(byte);
                }
                (Some(_), _) => {
                    let problem =
                        "it has text that is no JSON object: delete it, or write it as {…}";
                    return Err(at_line(line, problem));
                }
            }
            self.text.consume(1);
        }
    }
}

impl<'a> Object<'a> {
    /// `shape` says what to write if the fields are wrong.
    pub fn parse<T: Deserialize<'a>>(&self, shape: &str) -> Result<T, Error> {
        serde_json::from_str(self.text).map_err(|cause| {
            // Its line counts from the object's start.
            let said = cause.to_string();
            let said = said.rsplit_once(" at line ").map_or(&*said, |(said, _)| said);
            let further = cause.line().saturating_sub(1) as u64;
            let seen = if further > 0 {
                format!(" on line {}", self.line + further)
            } else {
                String::new()
            };
            let problem = match cause.classify() {
                Category::Data => format!("{said}{seen}: write {shape}"),
                Category::Eof => {
                    "the object is never closed: close it, or get the whole file".into()
                }
                _ => format!(
                    "the object is not JSON ({said}{seen}): check its quotes, commas and braces"
                ),
            };
            at_line(self.line, problem)
        })
    }
}

/// How deeply a JSON value nests.
pub fn depth(json: &str) -> usize {
    let mut nesting = Nesting::default();
    json.bytes().map(|byte| nesting.pass(byte)).max().unwrap_or(0)
}

struct Place {
    line: u64,
    after_cr: bool,
}

impl Place {
    fn pass(&mut self, byte: u8) {
        self.line += u64::from(byte == b'\r' || (byte == b'\n' && !self.after_cr));
        self.after_cr = byte == b'\r';
    }
}

#[derive(Default)]
struct Nesting {
    depth: usize,
    in_string: bool,
    is_escaped: bool,
}

impl Nesting {
    /// The depth after this byte.
    fn pass(&mut self, byte: u8) -> usize {
        match (byte, self.in_string) {
            _ if self.is_escaped => self.is_escaped = false,
            (b'"', _) => self.in_string = !self.in_string,
            (b'\\', true) => self.is_escaped = true,
            (b'[' | b'{', false) => self.depth += 1,
            (b']' | b'}', false) => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
        self.depth
    }
}
