//! The flags that bound what clients may take, and how the process's open files are divided.

use std::time::Duration;

use anyhow::ensure;

const LEAST_FILES: u64 = 128;

#[derive(clap::Args, Clone)]
pub struct Limits {
    /// Connections served at once; further ones are answered 429, unless they free locks
    #[arg(long, env = "XASHARD_MAX_CONNECTIONS", default_value_t = 4096, value_parser = clap::value_parser!(u32).range(1..))]
    pub max_connections: u32,
    /// Bytes of large request bodies held at once; further ones are answered 429
    #[arg(long, env = "XASHARD_MAX_BUFFERED_BYTES", default_value_t = 64 << 20)]
    pub max_buffered_bytes: usize,
    /// Time for a client to send its first request, or a body; it may idle three times as long
    #[arg(long, env = "XASHARD_READ_TIMEOUT_SECONDS", default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..))]
    pub read_timeout_seconds: u32,
    /// Connections past the limit, in and again out, for what frees locks and for probes and peers.
    #[arg(skip)]
    pub surplus_connections: usize,
    /// For forwarding, and for reaching other shards.
    #[arg(skip)]
    pub outgoing_connections: usize,
}

impl Limits {
    /// Leaves files for the binlog, the engines and the peers: a replica that cannot open one stops.
    pub fn within_open_files(mut self, files: u64) -> anyhow::Result<Self> {
        ensure!(
            files >= LEAST_FILES,
            "the limit on open files is {files}: raise it to {LEAST_FILES} at least, with `ulimit -n`"
        );
        let sockets = files - (files / 8 * 3).min(1024);
        let surplus = (sockets / 10).min(256);
        // A connection that comes in may need one that goes out.
        let each_way = u32::try_from(sockets / 2 - surplus).unwrap_or(u32::MAX);
        if each_way < self.max_connections {
            tracing::warn!(
                files,
                connections = each_way,
                "the limit on open files allows fewer connections than --max-connections: raise it"
            );
            self.max_connections = each_way;
        }
        self.surplus_connections = surplus as usize;
        // A request that waits at the primary takes twice the memory on a replica that forwards it.
        self.outgoing_connections = each_way.min(self.max_connections.max(4096) / 2) as usize;
        Ok(self)
    }

    pub(super) fn read_timeout(&self) -> Duration {
        Duration::from_secs(self.read_timeout_seconds.into())
    }
}
