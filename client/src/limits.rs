//! The limits on input. A node refuses what is past them, by name.

pub const KEY_BYTES: usize = 4 << 10;
pub const TABLE_NAME_BYTES: usize = 255;
pub const TABLES: usize = 100_000;
pub const SHARDED_TABLES: usize = 100;
pub const VALUE_BYTES: usize = 1 << 20;
pub const JSON_DEPTH: usize = 100;
pub const REQUEST_BYTES: usize = 16 << 20;
pub const BRANCH_WRITE_BYTES: usize = 32 << 20;
pub const PREPARED_BRANCHES: usize = 100_000;
pub const SCAN_ROWS: usize = 10_000;
pub const DEFAULT_SCAN_ROWS: usize = 1_000;
pub const DEFAULT_TIMEOUT_MS: u64 = 60_000;
pub const DEFAULT_LOCK_WAIT_MS: u64 = 10_000;
pub const OPS: usize = 100_000;
pub const BATCH_CALLS: usize = 256;
/// The most that `timeout_ms` or `lock_wait_ms` may be.
pub const WAIT_MS: u64 = 86_400_000;
pub const IDEMPOTENCY_KEY_BYTES: usize = 255;
/// The most results that are kept with an idempotency key.
pub const KEPT_RESULT_BYTES: usize = 4 << 20;

pub const DEFAULT_SNAPSHOT_TTL_MS: u64 = 60_000;
/// A transaction that writes more rows on a shard ends that shard's snapshots.
pub const SNAPSHOT_EVENT_ROWS: usize = 10_000;
