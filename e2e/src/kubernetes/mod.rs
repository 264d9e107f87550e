//! Drives a real cluster as its users do, through `kubectl`, `helm` and the client. Start the tests
//! with `e2e/run`. Calls block, and those that return no `Result` panic when they fail.

mod branches;
mod command;
mod connection;
mod diagnostics;
mod fault;
mod load;
mod namespace;
mod release;
mod shards;
mod tunnel;
mod wait;

pub use branches::{Fate, leave_branch};
pub use command::{image, project_path, run, run_with_input, try_run};
pub use connection::{Connection, TABLE, Token};
pub use fault::Fault;
pub use load::{Load, LoadReport};
pub use namespace::Namespace;
pub use tunnel::Tunnel;
pub use wait::{wait_for, wait_until};
