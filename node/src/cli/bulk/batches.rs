//! The bodies of an import's transactions, kept in a temporary file between its two passes.

use std::fs::File;
use std::io::{self, Read, Seek, Write};

use bytes::Bytes;

/// A batch ends with the row that reaches either. Larger ones are no quicker, and hold locks longer.
const BATCH_ROWS: u64 = 4_000;
const BATCH_BYTES: usize = 1 << 20;

pub struct Batch {
    pub body: Bytes,
    pub rows: u64,
}

pub struct BatchWriter {
    /// Each batch is its length, its number of rows, and its body.
    file: File,
    /// A `put` as far as its key.
    op_start: String,
    body: Vec<u8>,
    rows_in_body: u64,
    rows: u64,
}

pub struct Batches {
    file: File,
    pub rows_left: u64,
}

impl BatchWriter {
    pub fn new(table: &str, shard: Option<&str>) -> io::Result<Self> {
        let quoted = serde_json::Value::from;
        let shard = shard.map_or(String::new(), |shard| format!(r#""shard":{},"#, quoted(shard)));
        let op_start = format!(r#"{{"op":"put",{shard}"table":{},"key":"#, quoted(table));
        Ok(Self {
            file: tempfile::tempfile()?,
            op_start,
            body: Vec::new(),
            rows_in_body: 0,
            rows: 0,
        })
    }

    pub fn put(&mut self, key: &str, json: &str) -> io::Result<()> {
        self.body.extend_from_slice(if self.body.is_empty() { br#"{"ops":["# } else { b"," });
        self.body.extend_from_slice(self.op_start.as_bytes());
        serde_json::to_writer(&mut self.body, key)?;
        self.body.extend_from_slice(br#","value":"#);
        self.body.extend_from_slice(json.as_bytes());
        self.body.push(b'}');
        self.rows_in_body += 1;
        if self.rows_in_body == BATCH_ROWS || self.body.len() >= BATCH_BYTES {
            self.end_batch()?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<Batches> {
        if self.rows_in_body > 0 {
            self.end_batch()?;
        }
        self.file.rewind()?;
        Ok(Batches { file: self.file, rows_left: self.rows })
    }

    fn end_batch(&mut self) -> io::Result<()> {
        self.body.extend_from_slice(b"]}");
        let head = [self.body.len() as u64, self.rows_in_body].map(u64::to_ne_bytes);
        self.file.write_all(head.as_flattened())?;
        self.file.write_all(&self.body)?;
        self.body.clear();
        self.rows += std::mem::take(&mut self.rows_in_body);
        Ok(())
    }
}

impl Batches {
    fn read(&mut self) -> io::Result<Batch> {
        let mut head = [[0; 8]; 2];
        self.file.read_exact(head.as_flattened_mut())?;
        let [bytes, rows] = head.map(u64::from_ne_bytes);
        let mut body = vec![0; bytes as usize];
        self.file.read_exact(&mut body)?;
        self.rows_left -= rows;
        Ok(Batch { body: body.into(), rows })
    }
}

impl Iterator for Batches {
    type Item = io::Result<Batch>;

    fn next(&mut self) -> Option<Self::Item> {
        (self.rows_left > 0).then(|| self.read())
    }
}
