//! Replicas started one by one with `xashard serve`, for flags that `xashard dev` has no use for.

use std::fs;
use std::process::{Command, Output};

use serde_json::{Value, json};
use tempfile::TempDir;
use xashard_e2e::local::{Ports, Process};

use super::{Api, BINARY, eventually};

pub const APPLICATION: &str = "application-token-5f1c";
pub const ADMIN: &str = "admin-token-93be";
pub const TOKENS: [&str; 4] = ["--token-file", "token", "--admin-token-file", "admin-token"];

/// A working folder with the two token files, and the processes that run in it.
pub struct Site {
    pub processes: Vec<Process>,
    /// If set, the replicas speak TLS and the test trusts this.
    pub ca_pem: Option<String>,
    /// If set, the hard limit on open files of the replicas started from now on.
    pub open_files: Option<u32>,
    dir: TempDir,
    ports: Ports,
}

impl Site {
    pub fn new() -> Self {
        let site = Self {
            processes: Vec::new(),
            ca_pem: None,
            open_files: None,
            dir: TempDir::new().unwrap(),
            ports: Ports::claim(),
        };
        site.write("token", APPLICATION);
        site.write("admin-token", ADMIN);
        site
    }

    /// Replaces the file in one step, as Kubernetes does.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let new = self.dir.path().join("new");
        fs::write(&new, content).unwrap();
        fs::rename(new, self.dir.path().join(name)).unwrap();
    }

    pub fn url(&self, number: u16) -> String {
        let scheme = if self.ca_pem.is_some() { "https" } else { "http" };
        format!("{scheme}://127.0.0.1:{}", self.ports.first + number)
    }

    /// Does not wait for it. The `Api` has no token.
    pub fn spawn(&mut self, shard: &str, flags: &[&str]) -> Api {
        let number = self.processes.len() as u16;
        let name = format!("{shard}-{number}");
        let limit = self.open_files.map_or(String::new(), |files| format!("ulimit -n {files} && "));
        let mut command = Command::new("sh");
        command.args(["-c", &format!(r#"{limit}exec "$0" "$@""#), BINARY]);
        command
            .current_dir(&self.dir)
            .env("XASHARD_LISTEN", format!("127.0.0.1:{}", self.ports.first + number));
        command.args(["serve", "--shard", shard, "--name", &name, "--dir", &name]).args(flags);
        self.processes.push(Process::spawn(&mut command, &self.dir.path().join(name + ".log")));
        Api::new(&self.url(number), self.ca_pem.as_deref())
    }

    /// Runs a command of the command line in the folder.
    pub async fn cli(&self, api: &Api, args: &[&str]) -> Output {
        let mut command = tokio::process::Command::new(BINARY);
        command.current_dir(&self.dir).env("XASHARD_URL", &api.url).args(args);
        command.output().await.unwrap()
    }

    /// A blank replica.
    pub async fn start(&mut self, shard: &str, flags: &[&str]) -> Api {
        let api = self.spawn(shard, flags);
        let process = self.processes.last_mut().unwrap();
        eventually("a replica to listen", async || {
            assert_eq!(process.exit_status(), None);
            api.answers("/healthz").await
        })
        .await;
        api
    }

    pub async fn shard<const N: usize>(&mut self, shard: &str, flags: &[&str]) -> [Api; N] {
        let mut replicas: Vec<Api> = Vec::new();
        for _ in 0..N {
            replicas.push(self.start(shard, flags).await);
        }
        form(&replicas).await;
        replicas.try_into().ok().unwrap()
    }

    /// East and west, of one replica each, which know each other.
    pub async fn two_shards(&mut self, flags: &[&str]) -> (Api, Api) {
        let ([east], [west]) = (self.shard("east", flags).await, self.shard("west", flags).await);
        let directory = json!({"shards": {"east": [east.url], "west": [west.url]}});
        for api in [&east, &west] {
            api.with_token(ADMIN).put("/v1/admin/directory", directory.clone()).await.ok();
        }
        (east, west)
    }

    /// The output of a replica that must fail to start.
    pub async fn refusal(&mut self, flags: &[&str]) -> String {
        self.spawn("east", flags);
        let process = self.processes.last_mut().unwrap();
        assert!(!process.wait().await.success());
        process.output()
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.processes.iter().for_each(|process| eprintln!("---\n{}", process.output()));
        }
    }
}

/// The replica's entry in a list of members.
pub async fn member(api: &Api) -> Value {
    let status = api.status().await;
    json!({"name": status["name"], "id": status["id"], "url": api.url})
}

/// Makes a shard of blank replicas, or of one that has data and some blank ones.
pub async fn form(replicas: &[Api]) {
    let admins: Vec<Api> = replicas.iter().map(|api| api.with_token(ADMIN)).collect();
    let mut members: Vec<Value> = Vec::new();
    for api in &admins {
        if members.is_empty() && api.status().await["role"] == "blank" {
            api.post("/v1/admin/init", json!({"replicas": replicas.len()})).await.ok();
        }
        members.push(member(api).await);
    }
    eventually("the shard to form", async || {
        let said = admins[0].put("/v1/admin/members", json!({"members": members})).await;
        said.status != 503 && said.ok()["done"] == true
    })
    .await;
    for api in replicas {
        eventually("a replica to be ready", async || api.answers("/readyz").await).await;
    }
}
