//! The flags that shape a replica.

use std::path::PathBuf;

use clap::value_parser;

#[derive(clap::Args, Clone, Debug)]
pub struct Settings {
    /// The shard that this replica belongs to
    #[arg(long, env = "XASHARD_SHARD", default_value = "main", value_parser = dns_label)]
    pub shard: String,
    /// This replica's name within the shard
    #[arg(long, env = "XASHARD_NAME", default_value = "main-0")]
    pub name: String,
    /// The folder for its data
    #[arg(long, env = "XASHARD_DIR")]
    pub dir: PathBuf,
    /// The size of a binlog segment; a checkpoint follows each
    #[arg(long, env = "XASHARD_SEGMENT_BYTES", default_value_t = 16 << 20, value_parser = value_parser!(u64).range(1 << 10..=1 << 30))]
    pub segment_bytes: u64,
    /// How many segments to keep behind the checkpoint, for replicas that were away
    #[arg(long, env = "XASHARD_RETAIN_SEGMENTS", default_value_t = 2)]
    pub retain_segments: u16,
    /// The memory for writes that wait for a checkpoint; as much again is used during one
    #[arg(long, env = "XASHARD_MEMTABLE_BYTES", default_value_t = 32 << 20, value_parser = value_parser!(u64).range(1 << 10..=1 << 40))]
    pub memtable_bytes: u64,
    /// The memory for the engines' caches
    #[arg(long, env = "XASHARD_CACHE_BYTES", default_value_t = 48 << 20, value_parser = value_parser!(u64).range(1 << 20..=1 << 40))]
    pub cache_bytes: u64,
    /// The memory for the values that snapshots still need; past it, the oldest snapshot ends
    #[arg(long, env = "XASHARD_SNAPSHOT_BYTES", default_value_t = 48 << 20, value_parser = value_parser!(u64).range(1 << 10..=1 << 40))]
    pub snapshot_bytes: u64,
    /// Disk space kept for commits, rollbacks and checkpoints; new writes are refused rather than use it
    #[arg(long, env = "XASHARD_RESERVE_BYTES", default_value_t = 48 << 20, value_parser = value_parser!(u64).range(..=1 << 60))]
    pub reserve_bytes: u64,
    /// How fast the folder is read against its checksums in the background; 0 turns that off
    #[arg(long, env = "XASHARD_SCRUB_BYTES_PER_SECOND", default_value_t = 8 << 20)]
    pub scrub_bytes_per_second: u64,
    /// Dial peers without first reaching this replica at its member URL; never for a copied folder
    #[arg(long, env = "XASHARD_SKIP_ADDRESS_CHECK", value_parser = clap::builder::BoolishValueParser::new())]
    pub skip_address_check: bool,
    /// Does nothing; accepted so that command lines which give it still run
    #[arg(long, hide = true)]
    quick_run_us: Option<u64>,
}

pub fn dns_label(name: &str) -> Result<String, &'static str> {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    let is_label = (1..=63).contains(&name.len())
        && name.bytes().all(is_allowed)
        && name.trim_matches('-') == name;
    is_label
        .then(|| name.to_owned())
        .ok_or("a shard's name is 1 to 63 lower-case letters, digits and inner hyphens")
}
