//! Finds a key that comes twice in a file of any size, by sorting the keys' hashes on disk.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};

use xxhash_rust::xxh3::xxh3_128;

/// They take 24 MiB.
const RUN_KEYS: usize = if cfg!(test) { 3 } else { 1 << 20 };

/// The halves of a key's hash, and its line. Two keys with one hash would only be refused.
type Entry = [u64; 3];

#[derive(Default)]
pub struct Repeats {
    recent: Vec<Entry>,
    /// Each holds earlier entries, sorted.
    runs: Vec<BufReader<File>>,
}

pub struct Repeat {
    pub line: u64,
    pub earlier_line: u64,
    /// How many rows repeat a key, this one included.
    pub rows: u64,
}

impl Repeats {
    pub fn add(&mut self, key: &str, line: u64) -> io::Result<()> {
        let hash = xxh3_128(key.as_bytes());
        self.recent.push([hash as u64, (hash >> 64) as u64, line]);
        if self.recent.len() == RUN_KEYS { self.spill() } else { Ok(()) }
    }

    /// The first in the file.
    pub fn find(mut self) -> io::Result<Option<Repeat>> {
        self.spill()?;
        let mut heads = BinaryHeap::new();
        for (number, run) in self.runs.iter_mut().enumerate() {
            heads.extend(read_entry(run)?.map(|entry| Reverse((entry, number))));
        }
        let (mut previous, mut first, mut rows) = (None::<Entry>, None, 0);
        while let Some(Reverse((entry, number))) = heads.pop() {
            if let Some(earlier) = previous.replace(entry).filter(|it| it[..2] == entry[..2]) {
                let lines = (entry[2], earlier[2]);
                (first, rows) = (Some(lines.min(first.unwrap_or(lines))), rows + 1);
            }
            heads.extend(read_entry(&mut self.runs[number])?.map(|entry| Reverse((entry, number))));
        }
        Ok(first.map(|(line, earlier_line)| Repeat { line, earlier_line, rows }))
    }

    fn spill(&mut self) -> io::Result<()> {
        self.recent.sort_unstable_by_key(|&[low, high, line]| (low, high, line));
        let mut run = BufWriter::new(tempfile::tempfile()?);
        for entry in self.recent.drain(..) {
            run.write_all(entry.map(u64::to_ne_bytes).as_flattened())?;
        }
        run.rewind()?;
        self.runs.push(BufReader::new(run.into_inner()?));
        Ok(())
    }
}

fn read_entry(run: &mut BufReader<File>) -> io::Result<Option<Entry>> {
    if run.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut words = [[0; 8]; 3];
    run.read_exact(words.as_flattened_mut())?;
    Ok(Some(words.map(u64::from_ne_bytes)))
}
