//! A `serve` process that no `dev` forms or restarts.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use xashard_client::wire::{Consistency, Request, Status};
use xashard_client::{Access, Endpoint, Json};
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
        Self::spawn_as(&mut Command::new(BINARY), parent, name, flags)
    }

    pub fn spawn_as(command: &mut Command, parent: &Path, name: &str, flags: &[&str]) -> Self {
        Self::spawn_with(command, "east", parent, name, flags)
    }

    pub fn spawn_of(shard: &str, parent: &Path, name: &str) -> Self {
        Self::spawn_with(&mut Command::new(BINARY), shard, parent, name, &[])
    }

    fn spawn_with(
        command: &mut Command,
        shard: &str,
        parent: &Path,
        name: &str,
        flags: &[&str],
    ) -> Self {
        let ports = Ports::claim();
        let listen = format!("127.0.0.1:{}", ports.first);
        command
            .args(["serve", "--shard", shard, "--name", name, "--listen", &listen, "--dir"])
            .arg(parent.join(name))
            .args(flags);
        let process = Process::spawn(command, &parent.join(format!("{}.log", ports.first)));
        Self { url: format!("http://{listen}"), process, _ports: ports }
    }

    pub async fn start(parent: &Path, name: &str, flags: &[&str]) -> Self {
        Self::spawn(parent, name, flags).started().await
    }

    pub async fn started(self) -> Self {
        let answers = async || self.endpoint().send(http::Request::default()).await.ok();
        eventually("a replica to answer", answers).await;
        self
    }

    pub fn endpoint(&self) -> Endpoint {
        Endpoint::new(&self.url, &Access::default()).unwrap()
    }

    pub async fn status(&self) -> Status {
        self.endpoint().status().await.unwrap()
    }

    /// It outwaits an election.
    pub async fn put(&self, key: &str, value: i64) {
        let (key, value) = (key.into(), Json::of(&value).unwrap());
        let request = Request::Put { table: "t".into(), key, value };
        eventually("a write", async || self.endpoint().call(request.clone()).await.ok()).await;
    }

    /// It outwaits an election.
    pub async fn get(&self, key: &str) -> i64 {
        let consistency = Consistency::Linearizable;
        let request = Request::Get { table: "t".into(), key: key.into(), consistency };
        let read = async || self.endpoint().call(request.clone()).await.ok();
        Json::try_from(eventually("a read", read).await).unwrap().to().unwrap()
    }

    /// How many it has sent.
    pub async fn clones(&self) -> u64 {
        let request = http::Request::get("/metrics").body(Default::default()).unwrap();
        let metrics = self.endpoint().send(request).await.unwrap().into_body();
        let mut lines = str::from_utf8(&metrics).unwrap().lines();
        let line = lines.find(|line| line.starts_with("xashard_clones_total")).unwrap();
        line.rsplit(' ').next().unwrap().parse().unwrap()
    }

    /// Runs `xashard admin`, which must succeed.
    pub async fn admin(&self, args: &[&str]) {
        let mut command = tokio::process::Command::new(BINARY);
        command.arg("admin").args(args).args(["--url", &self.url]).kill_on_drop(true);
        let output = tokio::time::timeout(Duration::from_secs(120), command.output());
        let output = output.await.expect("the command to end").unwrap();
        assert!(output.status.success(), "{args:?}: {}", String::from_utf8_lossy(&output.stderr));
    }
}

impl Drop for Lone {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.url, self.process.output());
        }
    }
}
