//! One replica of a local cluster, and what can be done to it.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use serde_json::Value;
use xashard_client::wire::{Directory, Status};
use xashard_client::{Access, Endpoint};

use super::eventually;

#[derive(Clone)]
pub struct Replica {
    pub shard: String,
    pub name: String,
    pub url: String,
    pub dir: PathBuf,
    /// The file that holds the output of all its processes.
    pub log: PathBuf,
    pub endpoint: Endpoint,
}

impl Replica {
    pub fn new(shard: &str, dir: PathBuf, port: u16) -> Self {
        let url = format!("http://127.0.0.1:{port}");
        Self {
            shard: shard.into(),
            name: dir.file_name().expect("a named folder").to_string_lossy().into(),
            endpoint: Endpoint::new(&url, &Access::default()).expect("a valid URL"),
            log: dir.with_extension("log"),
            url,
            dir,
        }
    }

    pub fn directory(replicas: &[Self]) -> Directory {
        let mut directory = Directory::default();
        for replica in replicas {
            directory.shards.entry(replica.shard.clone()).or_default().push(replica.url.clone());
        }
        directory
    }

    pub fn print_end_of_log(&self) {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let lines: Vec<&str> = log.lines().collect();
        eprintln!("--- {}\n{}", self.name, lines[lines.len().saturating_sub(25)..].join("\n"));
    }

    /// The process that runs it now, if one does.
    pub fn pid(&self) -> Option<Pid> {
        let pid =
            Pid::from_raw(fs::read_to_string(self.dir.join("pid")).ok()?.trim().parse().ok()?)?;
        test_kill_process(pid).ok().map(|()| pid)
    }

    /// Waits until the replica has a process, and signals it.
    pub async fn signal(&self, signal: Signal) -> Pid {
        let pid = eventually("a process id", async || self.pid()).await;
        kill_process(pid, signal).expect("a running replica");
        pid
    }

    /// SIGKILL. It returns once the process is gone; `dev` starts another a second later.
    pub async fn kill(&self) {
        let pid = self.signal(Signal::KILL).await;
        eventually("a replica to die", async || test_kill_process(pid).err()).await;
    }

    /// Takes its folder away, and kills it.
    pub async fn wipe(&self) {
        let pid = self.signal(Signal::STOP).await;
        let removed = self.dir.with_extension("wiped");
        fs::rename(&self.dir, &removed).expect("a data folder");
        // `dev` kills it too, when it sees that the folder is gone.
        let _ = kill_process(pid, Signal::KILL);
        fs::remove_dir_all(removed).expect("a data folder");
    }

    /// `None` if it is down or frozen.
    pub async fn status(&self) -> Option<Status> {
        self.endpoint.clone().with_timeout(Duration::from_secs(1)).status().await.ok()
    }

    /// Sends a request as it is written, and returns the answer's status and JSON.
    pub async fn http(&self, method: &str, path: &str, body: &str) -> (u16, Value) {
        let request =
            http::Request::builder().method(method).uri(path).body(body.to_owned().into());
        let endpoint = self.endpoint.clone().with_timeout(Duration::from_secs(90));
        let response = endpoint.send(request.expect("a valid request")).await.expect("an answer");
        (response.status().as_u16(), serde_json::from_slice(response.body()).expect("JSON"))
    }
}
