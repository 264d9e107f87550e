//! Keeps one replica's process running.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, ChildStdin, Command};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::layout::{Slot, url};
use crate::cli::output::note;

const RESTART_PAUSE: Duration = Duration::from_secs(1);
const WIPE_CHECK: Duration = Duration::from_millis(250);
const STOP_LIMIT: Duration = Duration::from_secs(10);

/// A local cluster has no token and no TLS, whatever is set for other commands.
const WITHHELD: [&str; 5] = [
    "XASHARD_TOKEN_FILE",
    "XASHARD_ADMIN_TOKEN_FILE",
    "XASHARD_TLS_CERT",
    "XASHARD_TLS_KEY",
    "XASHARD_TLS_CA",
];

pub struct Supervisor {
    slot: Slot,
    pid_file: PathBuf,
    log: PathBuf,
    /// With the write end of its standard input. The child ends when that closes, which the kernel
    /// sees to however this process dies.
    running: Option<(Child, Option<ChildStdin>)>,
}

impl Supervisor {
    pub fn new(slot: Slot) -> Self {
        Self {
            pid_file: slot.dir.join("pid"),
            log: slot.dir.with_extension("log"),
            slot,
            running: None,
        }
    }

    /// Returns only if the replica cannot start. `restarts` is `None` until the cluster is ready.
    pub async fn run(&mut self, restarts: &watch::Sender<Option<u64>>) -> Result<()> {
        // Found once: a rebuild of the binary changes what the system says it is.
        let program = std::env::current_exe()?;
        loop {
            let status = self
                .live(&program, restarts)
                .await
                .with_context(|| format!("cannot run {}", self.slot.name))?;
            self.running = None;
            let _ = fs::remove_file(&self.pid_file);
            let (name, log) = (&self.slot.name, self.log.display());
            if status.code().is_some() && restarts.borrow().is_none() {
                let output = fs::read_to_string(&self.log).unwrap_or_default();
                let lines: Vec<&str> = output.trim_end().lines().collect();
                bail!(
                    "{name} did not start. The end of {log}:\n{}",
                    lines[lines.len().saturating_sub(5)..].join("\n")
                );
            }
            note(format!("{name} ended ({status}) and restarts in a second; its log is {log}"));
            sleep(RESTART_PAUSE).await;
        }
    }

    pub async fn stop(&mut self) {
        let Some((child, _)) = &mut self.running else { return };
        if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id as i32)) {
            let _ = kill_process(pid, Signal::TERM);
            let _ = kill_process(pid, Signal::CONT);
        }
        if timeout(STOP_LIMIT, child.wait()).await.is_err() {
            let _ = child.kill().await;
        }
        let _ = fs::remove_file(&self.pid_file);
    }

    async fn live(
        &mut self,
        program: &Path,
        restarts: &watch::Sender<Option<u64>>,
    ) -> Result<ExitStatus> {
        fs::create_dir_all(&self.slot.dir)?;
        let mut child = self.command(program)?.spawn()?;
        let stdin = child.stdin.take();
        let (child, _) = self.running.insert((child, stdin));
        fs::write(&self.pid_file, format!("{}\n", child.id().unwrap_or_default()))?;
        restarts.send_modify(|restarts| *restarts = restarts.map(|count| count + 1));
        loop {
            match timeout(WIPE_CHECK, child.wait()).await {
                Ok(status) => return Ok(status?),
                Err(_) if self.pid_file.exists() => {}
                // It would go on writing to files that no longer have a name.
                Err(_) => child.start_kill()?,
            }
        }
    }

    fn command(&self, program: &Path) -> Result<Command> {
        let Slot { shard, name, dir, port } = &self.slot;
        let log = File::options().create(true).append(true).open(&self.log)?;
        let mut command = Command::new(program);
        command.args(["serve", "--shard", shard, "--name", name, "--dir"]).arg(dir);
        command.args(["--listen", &format!("127.0.0.1:{port}"), "--advertise", &url(*port)]);
        command
            .arg("--until-stdin-closes")
            .stdin(Stdio::piped())
            .stdout(log.try_clone()?)
            .stderr(log);
        for variable in WITHHELD {
            command.env_remove(variable);
        }
        // Ctrl-C then reaches only `dev`, which stops its children in good order.
        command.process_group(0);
        Ok(command)
    }
}
