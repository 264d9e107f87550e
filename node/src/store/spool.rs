//! A queue of bytes on disk, between a snapshot and a reader that is slower than the disk.
//!
//! While a copy of the state lives, the engines reuse no space, and grow with every write. A spool
//! lets the copy go early, and takes no more than the snapshot's size.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;

use crate::store::Rows;
use crate::store::disk::{Folder, punch_hole};

/// Room for the reserve, the binlog and the writes in memory.
const WRITE_ROOM_BYTES: u64 = 256 << 20;

pub struct Spool {
    folder: Arc<Folder>,
    file: File,
    /// What lies between these is queued.
    head: u64,
    tail: u64,
    /// It leaves this much of the disk free for writes.
    left_free_bytes: u64,
    /// With less free than this, the snapshot must not wait any longer.
    least_free_bytes: u64,
}

impl Spool {
    /// When the disk fills, a snapshot that `gives_way` fails. Otherwise new writes are refused.
    pub fn new(folder: Arc<Folder>, rows: &Rows, gives_way: bool) -> Result<Self> {
        let (free_bytes, size_bytes) = folder.space()?;
        let for_writes = rows.checkpoint_disk_bytes(u32::MAX as usize) + WRITE_ROOM_BYTES;
        let left_free_bytes = for_writes.min(size_bytes / 2);
        let least_free_bytes = if gives_way { left_free_bytes.min(free_bytes) / 2 } else { 0 };
        let file = folder.scratch_file()?;
        Ok(Self { folder, file, head: 0, tail: 0, left_free_bytes, least_free_bytes })
    }

    pub fn is_empty(&self) -> bool {
        self.head == self.tail
    }

    /// False if the disk has no room to spare: wait for the reader, and try again.
    /// If it gives way, it fails once waiting has cost the disk half of what was left.
    pub fn push(&mut self, bytes: &[u8]) -> Result<bool> {
        let (free_bytes, _) = self.folder.space()?;
        ensure!(
            free_bytes >= self.least_free_bytes,
            "the snapshot is read too slowly for the room on this disk: read it faster, or grow the disk"
        );
        let has_room = free_bytes > self.left_free_bytes + bytes.len() as u64;
        if has_room {
            self.file.write_all_at(bytes, self.tail).context("cannot spool the snapshot")?;
            self.tail += bytes.len() as u64;
        }
        Ok(has_room)
    }

    pub fn pop(&mut self, most_bytes: usize) -> Result<Bytes> {
        let mut bytes = vec![0; (self.tail - self.head).min(most_bytes as u64) as usize];
        self.file
            .read_exact_at(&mut bytes, self.head)
            .context("cannot read the spooled snapshot")?;
        // From further back, to take the block that the last hole ended in.
        let start = self.head.saturating_sub(most_bytes as u64);
        self.head += bytes.len() as u64;
        punch_hole(&self.file, start..self.head);
        Ok(bytes.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::disk::Disk;

    #[test]
    fn a_spool_takes_nothing_that_writes_need_and_fails_when_that_too_runs_out() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Arc::new(Folder::create(dir.path(), 1 << 20).unwrap());
        let rows = Rows::new(folder.create_engines(0).unwrap());
        let (_, whole_disk) = folder.space().unwrap();
        let mut spool = Spool::new(folder, &rows, true).unwrap();

        spool.left_free_bytes = 0;
        assert!(spool.push(b"kept").unwrap());
        spool.left_free_bytes = whole_disk;
        assert!(!spool.push(b"waits").unwrap());
        spool.least_free_bytes = whole_disk + 1;
        assert!(spool.push(b"fails").unwrap_err().to_string().contains("read too slowly"));
        assert_eq!(spool.pop(100).unwrap(), "kept");
        assert!(spool.is_empty());
    }
}
