//! A `serve` or `dev` process that cannot outlive its test.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::eventually;

pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Runs an `xashard` command with all its output in the file `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let output = File::create(log).expect("a log file");
        let errors = output.try_clone().expect("a log file");
        command.arg("--until-stdin-closes").stdin(Stdio::piped()).stdout(output).stderr(errors);
        Self { child: command.spawn().expect("the xashard binary"), log: log.into() }
    }

    pub fn output(&self) -> String {
        fs::read_to_string(&self.log).expect("a log file")
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).expect("a running process");
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("a child process")
    }

    pub async fn wait(&mut self) -> ExitStatus {
        eventually("a process to end", async || self.exit_status()).await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
