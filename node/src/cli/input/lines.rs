//! Lines that end in LF, CRLF or CR.

use std::io::BufRead;

use xashard_client::Error;

use super::{Text, at_line, peek, utf8};

pub struct Lines {
    text: Text,
    limit_bytes: usize,
    line: Vec<u8>,
    number: u64,
}

impl Lines {
    pub fn new(text: Text, limit_bytes: usize) -> Self {
        Self { text, limit_bytes, line: Vec::new(), number: 0 }
    }

    /// The next line's number, and its text with its end.
    pub fn next(&mut self) -> Result<Option<(u64, &str)>, Error> {
        self.line.clear();
        self.number += 1;
        loop {
            let bytes = peek(&mut self.text)?;
            let length = match self.line.last() {
                Some(b'\n') => 0,
                Some(b'\r') => usize::from(bytes.starts_with(b"\n")),
                _ => memchr::memchr2(b'\r', b'\n', bytes).map_or(bytes.len(), |end| end + 1),
            };
            if length == 0 {
                let line = utf8(&self.line, self.number)?;
                return Ok((!line.is_empty()).then_some((self.number, line)));
            }
            self.line.extend_from_slice(&bytes[..length]);
            self.text.consume(length);
            if self.line.len() > self.limit_bytes {
                let limit = self.limit_bytes;
                let problem = format!("it is longer than {limit} bytes: split or shorten it");
                return Err(at_line(self.number, problem));
            }
        }
    }
}
