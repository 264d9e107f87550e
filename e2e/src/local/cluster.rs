//! A cluster run by `xashard dev`.

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use futures::future::join_all;
use tempfile::TempDir;
use xashard_client::wire::{Directory, Role, Status};
use xashard_client::{Access, Client};

use super::{Ports, Process, Replica, Signal, eventually};

pub struct Builder {
    binary: PathBuf,
    shards: Vec<String>,
    replicas: u16,
    env: Vec<(String, String)>,
    args: Vec<String>,
}

/// Dropping it kills its processes and removes its data. If a test fails, it prints their logs.
pub struct Cluster {
    dev: Process,
    builder: Builder,
    pub replicas: Vec<Replica>,
    dir: TempDir,
    ports: Ports,
}

impl Builder {
    /// At most four. The default is `east` alone.
    pub fn shards(self, shards: &[&str]) -> Self {
        Self { shards: shards.iter().map(|&shard| shard.into()).collect(), ..self }
    }

    /// The default is three.
    pub fn replicas(self, replicas: u16) -> Self {
        Self { replicas, ..self }
    }

    /// A variable for every `serve`.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.into(), value.into()));
        self
    }

    /// One more argument for `dev`.
    pub fn arg(mut self, arg: &str) -> Self {
        self.args.push(arg.into());
        self
    }

    pub async fn start(self) -> Cluster {
        let (dir, ports) = (TempDir::new().expect("a temporary folder"), Ports::claim());
        let mut replicas = Vec::new();
        for (shard, first_port) in self.shards.iter().zip((ports.first..).step_by(10)) {
            for number in 0..self.replicas {
                let folder = dir.path().join(format!("{shard}-{number}"));
                replicas.push(Replica::new(shard, folder, first_port + number));
            }
        }
        let mut cluster =
            Cluster { dev: self.spawn(dir.path(), &ports), builder: self, replicas, dir, ports };
        cluster.wait_ready().await;
        cluster
    }

    fn spawn(&self, dir: &Path, ports: &Ports) -> Process {
        let mut command = Command::new(&self.binary);
        command.args(["dev", "--shards", &self.shards.join(","), "--dir"]).arg(dir);
        command.args([
            "--replicas",
            &self.replicas.to_string(),
            "--port",
            &ports.first.to_string(),
        ]);
        Process::spawn(command.args(&self.args).envs(self.env.clone()), &dir.join("dev.log"))
    }
}

impl Cluster {
    /// `binary` is `env!("CARGO_BIN_EXE_xashard")` in the node's own tests.
    pub fn builder(binary: impl Into<PathBuf>) -> Builder {
        let shards = vec!["east".into()];
        Builder { binary: binary.into(), shards, replicas: 3, env: Vec::new(), args: Vec::new() }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn shard(&self, shard: &str) -> Vec<&Replica> {
        self.replicas.iter().filter(|replica| replica.shard == shard).collect()
    }

    pub fn directory(&self) -> Directory {
        Replica::directory(&self.replicas)
    }

    /// A client that outwaits any failover.
    pub fn client(&self) -> Client {
        let client = Client::new(&self.directory(), &Access::default()).expect("a valid directory");
        client.with_patience(Duration::from_secs(60))
    }

    pub async fn primary(&self, shard: &str) -> &Replica {
        eventually("a primary", async || {
            let claims = self
                .statuses(shard)
                .await
                .into_iter()
                .filter(|(_, status)| status.role == Role::Primary);
            claims.max_by_key(|(_, status)| status.term).map(|(replica, _)| replica)
        })
        .await
    }

    /// The primary, and the other replicas.
    pub async fn roles(&self, shard: &str) -> (&Replica, Vec<&Replica>) {
        let primary = self.primary(shard).await;
        (primary, self.shard(shard).into_iter().filter(|other| other.url != primary.url).collect())
    }

    /// Waits until every replica is a ready voter, and no former member is left.
    pub async fn wait_healthy(&self) {
        let size = usize::from(self.builder.replicas);
        for shard in &self.builder.shards {
            eventually("all replicas to be ready", async || {
                let statuses = self.statuses(shard).await;
                let healthy = statuses
                    .iter()
                    .filter(|(_, status)| status.ready && status.members.len() == size);
                (healthy.count() == size).then_some(())
            })
            .await;
        }
    }

    /// Kills all replicas of a shard at one moment.
    pub async fn kill_shard(&self, shard: &str) {
        join_all(self.shard(shard).into_iter().map(Replica::kill)).await;
    }

    /// Ends `dev` with `signal`, and waits until no replica answers.
    pub async fn stop(&mut self, signal: Signal) {
        self.dev.signal(signal);
        let status = self.dev.wait().await;
        assert!(status.success() || signal == Signal::KILL, "dev ended with {status}");
        for replica in &self.replicas {
            eventually("a replica to end", async || replica.endpoint.status().await.err()).await;
        }
    }

    /// Starts `dev` again after [`stop`](Self::stop).
    pub async fn reopen(&mut self) {
        self.dev = self.builder.spawn(self.dir.path(), &self.ports);
        self.wait_ready().await;
    }

    /// Runs `xashard` with `XASHARD_URL` set to the first replica of the first shard.
    pub async fn cli(&self, args: &[&str]) -> Output {
        let mut command = tokio::process::Command::new(&self.builder.binary);
        command.args(args).env("XASHARD_URL", &self.replicas[0].url).stdin(Stdio::null());
        let output =
            tokio::time::timeout(Duration::from_secs(120), command.kill_on_drop(true).output());
        output.await.expect("the command to end").expect("the xashard binary")
    }

    async fn statuses(&self, shard: &str) -> Vec<(&Replica, Status)> {
        let asked = self
            .shard(shard)
            .into_iter()
            .map(async |replica| Some((replica, replica.status().await?)));
        join_all(asked).await.into_iter().flatten().collect()
    }

    async fn wait_ready(&mut self) {
        eventually("dev to be ready", async || {
            assert_eq!(self.dev.exit_status(), None, "dev ended");
            self.dev.output().lines().any(|line| line.starts_with("ready")).then_some(())
        })
        .await;
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        eprintln!("--- dev\n{}", self.dev.output());
        self.replicas.iter().for_each(Replica::print_end_of_log);
    }
}
