//! What a script learns from the exit code.

use std::process::ExitCode;

use xashard_client::{Code, Error};

use super::output::note;

pub const HELP: &str = "\
Exit codes:
  0  done
  1  refused, or a check failed
  2  bad usage or input
  3  no such key, branch or shard
  4  unavailable; the request that failed changed nothing
  5  outcome unknown
  6  token missing or too weak";

pub fn report(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    note(format!("error: {error:#}"));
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
