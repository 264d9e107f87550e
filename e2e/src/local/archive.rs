//! An archive, and the processes that keep and read it.

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::Value;
use tempfile::TempDir;
use xashard_client::{Access, Endpoint};

use super::{Builder, Cluster, Ports, Process, eventually};

pub struct Archive {
    pub place: String,
    /// All that its commands get, so that none finds a real server or real credentials.
    pub env: Vec<(String, String)>,
    binary: PathBuf,
    dir: TempDir,
}

/// `xashard archive run`. Dropping it kills it.
pub struct Archiver {
    pub process: Process,
    endpoint: Endpoint,
    _ports: Ports,
}

impl Archive {
    /// In a folder of its own, unless `place` is changed.
    pub fn new(binary: impl Into<PathBuf>) -> Self {
        let dir = TempDir::new().expect("a temporary folder");
        let place = dir.path().join("archive").display().to_string();
        Self { place, env: Vec::new(), binary: binary.into(), dir }
    }

    /// Holds the archivers' logs, and is the commands' `TMPDIR`.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Runs `xashard archive VERB PLACE FLAGS`.
    pub async fn cli(&self, verb: &str, flags: &[&str]) -> Output {
        let mut command = tokio::process::Command::from(self.command(verb, flags));
        let output = command.stdin(Stdio::null()).kill_on_drop(true).output();
        let output = tokio::time::timeout(Duration::from_secs(180), output).await;
        output.expect("the command to end").expect("the xashard binary")
    }

    /// For a command that must succeed.
    pub async fn json(&self, verb: &str, flags: &[&str]) -> Value {
        let output = self.cli(verb, &[flags, &["--json"]].concat()).await;
        assert!(output.status.success(), "{verb}: {output:?}");
        serde_json::from_slice(&output.stdout).expect("JSON")
    }

    pub async fn run_once(&self, url: &str) -> Value {
        self.json("run", &["--once", "--url", url]).await
    }

    pub async fn start(&self, url: &str, flags: &[&str]) -> Archiver {
        let ports = Ports::claim();
        let listen = format!("127.0.0.1:{}", ports.first);
        let mut command =
            self.command("run", &[flags, &["--url", url, "--listen", &listen]].concat());
        let process =
            Process::spawn(&mut command, &self.dir().join(format!("{}.log", ports.first)));
        let endpoint = Endpoint::new(&format!("http://{listen}"), &Access::default());
        let archiver =
            Archiver { process, endpoint: endpoint.expect("a valid URL"), _ports: ports };
        eventually("an archiver to answer", async || archiver.get("/healthz").await).await;
        archiver
    }

    /// A new cluster of these shards, as of that time or the latest.
    pub async fn restore(&self, shards: Builder, at: Option<&str>) -> Cluster {
        let builder =
            self.env.iter().fold(shards, |builder, (name, value)| builder.env(name, value));
        let builder = builder.arg("--restore-archive").arg(&self.place);
        at.into_iter().fold(builder, |builder, at| builder.arg("--at").arg(at)).start().await
    }

    fn command(&self, verb: &str, flags: &[&str]) -> Command {
        let mut command = Command::new(&self.binary);
        command.args(["archive", verb, &self.place]).args(flags);
        command.env_clear().env("TMPDIR", self.dir()).envs(self.env.clone());
        command
    }
}

impl Archiver {
    pub async fn status(&self) -> Value {
        serde_json::from_str(&self.get("/status").await.expect("an answer")).expect("JSON")
    }

    /// By its name after `xashard_archive_`.
    pub async fn metric(&self, name: &str) -> Option<f64> {
        let (metrics, prefix) = (self.get("/metrics").await?, format!("xashard_archive_{name} "));
        metrics.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
    }

    /// Waits until all that is acknowledged by now can be restored.
    pub async fn catch_up(&self) {
        let mut passed =
            SystemTime::now().duration_since(UNIX_EPOCH).expect("a clock").as_secs_f64();
        // The first mark that ends later may have begun earlier.
        for _ in 0..2 {
            let later =
                async || self.metric("restorable_to_seconds").await.filter(|to| *to > passed);
            passed = eventually("the next mark", later).await;
        }
    }

    pub async fn await_problem(&self, words: &str) {
        let is_told =
            async || self.status().await["problem"].as_str()?.contains(words).then_some(());
        eventually(words, is_told).await;
    }

    async fn get(&self, path: &str) -> Option<String> {
        let request = http::Request::get(path).body(Default::default()).expect("a valid path");
        let response = self.endpoint.send(request).await.ok()?;
        Some(String::from_utf8_lossy(response.body()).into())
    }
}

impl Drop for Archiver {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- archiver\n{}", self.process.output());
        }
    }
}
