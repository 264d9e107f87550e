//! What a script learns from the exit code.

use std::io::{self, Write};
use std::process::ExitCode;

use xashard_client::{Code, Error};

use super::output::printable;

pub const HELP: &str = "\
Exit codes:
  0  done
  1  refused, or a check failed
  2  bad usage or input
  3  no such key, branch or shard
  4  unavailable; nothing changed
  5  outcome unknown
  6  token missing or too weak";

pub fn report(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    // The reader, such as `head`, has all that it wants.
    if error.is::<super::output::Closed>() {
        return ExitCode::SUCCESS;
    }
    let lines: Vec<String> = format!("{error:#}").lines().map(printable).collect();
    let _ = writeln!(io::stderr(), "error: {}", lines.join("\n"));
    ExitCode::from(error.downcast_ref().map_or(1, code_of))
}

fn code_of(error: &Error) -> u8 {
    match error.code {
        Code::Invalid => 2,
        Code::NotFound | Code::NoBranch => 3,
        Code::Unavailable if error.safe_to_retry => 4,
        Code::Unavailable => 5,
        Code::Unauthorized | Code::Forbidden => 6,
        _ => 1,
    }
}
