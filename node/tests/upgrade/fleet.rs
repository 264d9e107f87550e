//! Replicas that a test starts and stops by hand, each with either release.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::time::Duration;

use tempfile::TempDir;
use xashard_client::wire::{Directory, Role};
use xashard_client::{Access, Client};
use xashard_e2e::local::{Ports, Process, Replica, Signal, eventually};

pub use self::Release::{New, Old};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Release {
    Old,
    New,
}

/// The folder of the last release's programs.
pub static OLD_PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../e2e/previous-release");
    let built = Command::new(script).stderr(Stdio::inherit()).output().unwrap();
    assert!(built.status.success(), "the last release cannot be built: see above");
    Path::new(String::from_utf8(built.stdout).unwrap().trim()).join("debug")
});

impl Release {
    fn program(self) -> PathBuf {
        match self {
            Old => OLD_PROGRAMS.join("xashard"),
            New => env!("CARGO_BIN_EXE_xashard").into(),
        }
    }

    /// The standard output of a command that must succeed.
    pub async fn run(self, args: &[&str]) -> String {
        execute(&self.program(), args).await.unwrap_or_else(|why| panic!("{args:?}: {why}"))
    }

    /// The message of a command that must fail.
    pub async fn refusal(self, args: &[&str]) -> String {
        execute(&self.program(), args).await.expect_err("the command succeeded")
    }
}

pub async fn execute(program: &Path, args: &[&str]) -> Result<String, String> {
    let mut command = tokio::process::Command::new(program);
    let output = command.args(args).stdin(Stdio::null()).kill_on_drop(true).output();
    let output = tokio::time::timeout(Duration::from_secs(120), output).await.unwrap().unwrap();
    let text = |bytes: Vec<u8>| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[track_caller]
pub fn assert_says(text: &str, words: &str) {
    assert!(text.contains(words), "{text:?} lacks {words:?}");
}

pub struct Fleet {
    processes: BTreeMap<String, Process>,
    pub replicas: Vec<Replica>,
    pub dir: TempDir,
    ports: Ports,
}

impl Fleet {
    pub fn new() -> Self {
        let (dir, ports) = (TempDir::new().unwrap(), Ports::claim());
        Self { processes: BTreeMap::new(), replicas: Vec::new(), dir, ports }
    }

    /// Starts one blank replica for each release.
    pub async fn add(&mut self, shard: &str, releases: &[Release]) -> Vec<Replica> {
        let first = self.replicas.len();
        for &release in releases {
            let number = self.replicas.iter().filter(|replica| replica.shard == shard).count();
            let folder = self.dir.path().join(format!("{shard}-{number}"));
            let replica =
                Replica::new(shard, folder, self.ports.first + self.replicas.len() as u16);
            self.start(&replica, release).await;
            self.replicas.push(replica);
        }
        self.replicas[first..].to_vec()
    }

    /// Forms a shard with the command line of `admin`.
    pub async fn form(
        &mut self,
        shard: &str,
        releases: &[Release],
        admin: Release,
    ) -> Vec<Replica> {
        let replicas = self.add(shard, releases).await;
        admin.run(&[&["admin", "init"], &urls(&replicas)[..]].concat()).await;
        self.settle(shard).await;
        replicas
    }

    /// Gives every shard the directory.
    pub async fn introduce(&self, admin: Release) {
        let entry = |(shard, urls): (String, Vec<String>)| format!("{shard}={}", urls.join(","));
        let entries: Vec<String> = self.directory().shards.into_iter().map(entry).collect();
        let args = ["admin", "directory"].into_iter().chain(entries.iter().map(String::as_str));
        admin.run(&Vec::from_iter(args)).await;
        let digest = self.directory().digest();
        for replica in &self.replicas {
            let knows = async || replica.status().await.filter(|it| it.directory == digest);
            eventually("the directory to spread", knows).await;
        }
    }

    pub fn spawn(&self, replica: &Replica, release: Release) -> Process {
        let Replica { shard, name, url, dir, log, .. } = replica;
        let mut command = Command::new(release.program());
        let listen = url.trim_start_matches("http://");
        command.args(["serve", "--shard", shard, "--name", name, "--listen", listen, "--dir"]);
        // Small, so that each release reads checkpoints and segments of the other.
        Process::spawn(command.arg(dir).arg("--segment-bytes=32768"), log)
    }

    pub async fn start(&mut self, replica: &Replica, release: Release) {
        let mut process = self.spawn(replica, release);
        let answers = async || {
            assert_eq!(process.exit_status(), None, "{}", process.output());
            replica.endpoint.full_status().await.ok()
        };
        let status = eventually("a replica to start", answers).await;
        assert_eq!(status.supported_level > 1, release == New);
        self.processes.insert(replica.name.clone(), process);
    }

    pub async fn stop(&mut self, replica: &Replica, signal: Signal) {
        let mut process = self.processes.remove(&replica.name).unwrap();
        process.signal(signal);
        let ended = process.wait().await;
        assert!(ended.success() || signal == Signal::KILL, "{}", process.output());
    }

    /// As docs/upgrade.md has it for one replica.
    pub async fn restart(&mut self, replica: &Replica, release: Release) {
        self.stop(replica, Signal::TERM).await;
        self.start(replica, release).await;
        self.settle(&replica.shard).await;
    }

    /// Waits until the shard's running replicas are ready, and have what any of them has now.
    pub async fn settle(&self, shard: &str) {
        let mut applied = 0;
        for _round in 0..2 {
            for replica in self.running(shard) {
                let is_level =
                    async || replica.status().await.filter(|it| it.ready && it.applied >= applied);
                applied = eventually("a replica to catch up", is_level).await.applied;
            }
        }
    }

    pub async fn primary(&self, shard: &str) -> Replica {
        let find = async || {
            for replica in self.running(shard) {
                if replica.status().await?.role == Role::Primary {
                    return Some(replica.clone());
                }
            }
            None
        };
        eventually("a primary", find).await
    }

    /// As each running replica of the shard has it.
    pub async fn levels(&self, shard: &str) -> Vec<u32> {
        self.settle(shard).await;
        let mut levels = Vec::new();
        for replica in self.running(shard) {
            levels.push(replica.endpoint.full_status().await.unwrap().level);
        }
        levels
    }

    pub fn client(&self) -> Client {
        let client = Client::new(&self.directory(), &Access::default()).unwrap();
        client.with_patience(Duration::from_secs(60))
    }

    fn running(&self, shard: &str) -> impl Iterator<Item = &Replica> {
        let runs = move |it: &&Replica| it.shard == shard && self.processes.contains_key(&it.name);
        self.replicas.iter().filter(runs)
    }

    fn directory(&self) -> Directory {
        Replica::directory(&self.replicas)
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.replicas.iter().for_each(Replica::print_end_of_log);
        }
    }
}

pub fn urls(replicas: &[Replica]) -> Vec<&str> {
    replicas.iter().map(|replica| &*replica.url).collect()
}
