//! Running tools, and what `e2e/run` tells the tests.

use std::env;
use std::io::Write;
use std::process::{Command, Stdio};
use std::thread;

/// The image under test, as `repository:tag`.
pub fn image() -> String {
    env::var("XASHARD_E2E_IMAGE").expect("these tests need a cluster: start them with e2e/run")
}

/// The script that controls the local cluster; `None` on a user's own cluster.
pub(super) fn local_cluster() -> Option<String> {
    env::var("XASHARD_E2E_CLUSTER").ok()
}

pub fn project_path(relative: &str) -> String {
    format!("{}/../{relative}", env!("CARGO_MANIFEST_DIR"))
}

#[track_caller]
pub fn run(program: &str, args: &[&str]) -> String {
    or_panic(try_run(program, args))
}

pub fn try_run(program: &str, args: &[&str]) -> Result<String, String> {
    run_with_input(program, args, "")
}

/// Gives the trimmed standard output, or else the command with all that it printed.
pub fn run_with_input(program: &str, args: &[&str], input: &str) -> Result<String, String> {
    let mut child = Command::new(program)
        .args(args)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .map_err(|cause| format!("cannot start {program}: {cause}"))?;
    let mut stdin = child.stdin.take().expect("stdin is piped");
    let output = thread::scope(|scope| {
        // A program that stops reading has failed, and its status says so.
        scope.spawn(move || stdin.write_all(input.as_bytes()).ok());
        child.wait_with_output()
    })
    .map_err(|cause| format!("cannot wait for {program}: {cause}"))?;
    let stdout = String::from_utf8_lossy(&output.stdout);
    if output.status.success() {
        return Ok(stdout.trim().to_owned());
    }
    let stderr = String::from_utf8_lossy(&output.stderr);
    Err(format!("`{program} {}` failed:\n{stdout}{stderr}", args.join(" ")))
}

/// Unlike `unwrap`, keeps the lines of a tool's message.
#[track_caller]
pub(super) fn or_panic<T>(result: Result<T, String>) -> T {
    match result {
        Ok(value) => value,
        Err(message) => panic!("{message}"),
    }
}
