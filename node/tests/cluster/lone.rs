//! A `serve` process that no `dev` forms or restarts.

use std::path::Path;
use std::process::Command;

use xashard_client::{Access, Endpoint};
use xashard_e2e::local::{Ports, Process, eventually};

use crate::support::BINARY;

pub struct Lone {
    pub url: String,
    pub process: Process,
    _ports: Ports,
}

impl Lone {
    /// A replica of `east` in the folder `parent/name`.
    pub fn spawn(parent: &Path, name: &str, flags: &[&str]) -> Self {
        let ports = Ports::claim();
        let listen = format!("127.0.0.1:{}", ports.first);
        let mut command = Command::new(BINARY);
        command
            .args(["serve", "--shard", "east", "--name", name, "--listen", &listen, "--dir"])
            .arg(parent.join(name))
            .args(flags);
        let process = Process::spawn(&mut command, &parent.join(format!("{}.log", ports.first)));
        Self { url: format!("http://{listen}"), process, _ports: ports }
    }

    pub async fn start(parent: &Path, name: &str, flags: &[&str]) -> Self {
        let lone = Self::spawn(parent, name, flags);
        let endpoint = Endpoint::new(&lone.url, &Access::default()).unwrap();
        eventually("a replica to answer", async || {
            endpoint.send(http::Request::default()).await.ok()
        })
        .await;
        lone
    }
}
