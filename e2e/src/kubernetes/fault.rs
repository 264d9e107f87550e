//! Faults of a whole node. Put tests that use them in a module named `node_faults`, which
//! `e2e/run` leaves out on a user's cluster.

use std::thread;

use super::command::{local_cluster, or_panic, try_run};
use super::wait::GIVE_UP;

/// Lasts until it is dropped.
pub struct Fault {
    node: String,
    remedy: &'static str,
}

impl Fault {
    /// Kills the node and all its pods, with no word to their peers.
    #[track_caller]
    pub fn crash(node: &str) -> Self {
        Self::begin("crash", node, "boot")
    }

    /// Drops all of the node's traffic.
    #[track_caller]
    pub fn cut(node: &str) -> Self {
        Self::begin("cut", node, "heal")
    }

    /// Cuts the node from the others and from the API server. The tests still reach its pods.
    #[track_caller]
    pub fn isolate(node: &str) -> Self {
        Self::begin("isolate", node, "heal")
    }

    #[track_caller]
    fn begin(fault: &str, node: &str, remedy: &'static str) -> Self {
        or_panic(control(fault, node));
        Self { node: node.to_owned(), remedy }
    }
}

impl Drop for Fault {
    fn drop(&mut self) {
        let timeout = format!("--timeout={}s", GIVE_UP.as_secs());
        let ready = ["wait", "--for=condition=Ready", "node", &self.node, &timeout];
        let mended = control(self.remedy, &self.node).and_then(|_| try_run("kubectl", &ready));
        if !thread::panicking() {
            or_panic(mended);
        }
    }
}

fn control(command: &str, node: &str) -> Result<String, String> {
    let cluster = local_cluster().ok_or("only the nodes of the local cluster can be faulted")?;
    try_run(&cluster, &[command, node.trim_start_matches("node-")])
}
