//! How much of the disk new writes may take.

use xashard_client::limits;

use crate::store::Rows;
use crate::txn::{ROW_OVERHEAD_BYTES, disk_cost};

pub struct DiskRoom {
    /// As last measured, less what was applied since.
    free_bytes: i64,
    reserve_bytes: i64,
}

impl DiskRoom {
    pub fn new(reserve_bytes: u64) -> Self {
        Self { free_bytes: i64::MAX, reserve_bytes: reserve_bytes as i64 }
    }

    pub fn set_free_bytes(&mut self, free_bytes: u64) {
        self.free_bytes = free_bytes.try_into().unwrap_or(i64::MAX);
    }

    pub fn note_applied(&mut self, bytes: usize) {
        self.free_bytes -= bytes as i64;
    }

    /// What is free beyond the reserve, once all that was accepted has reached the engines.
    pub fn spare_bytes(&self, rows: &Rows, unfinished_bytes: usize) -> i64 {
        // The next request counts too: it may be small, and yet change a row in every page.
        let more_rows = unfinished_bytes / ROW_OVERHEAD_BYTES + limits::OPS;
        self.after_checkpoint(rows, more_rows) - self.reserve_bytes - disk_cost(unfinished_bytes)
    }

    pub fn fits_checkpoint(&self, rows: &Rows) -> bool {
        self.after_checkpoint(rows, 0) > 0
    }

    fn after_checkpoint(&self, rows: &Rows, more_rows: usize) -> i64 {
        self.free_bytes - rows.checkpoint_disk_bytes(more_rows) as i64
    }
}
