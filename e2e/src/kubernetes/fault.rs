//! Faults that need the nodes themselves. Put tests that use them in a module named `node_faults`,
//! which `e2e/run` leaves out on a user's cluster.

use std::thread;

use super::Namespace;
use super::command::{local_cluster, or_panic, try_run};
use super::wait::GIVE_UP;

/// Lasts until it is dropped.
pub struct Fault {
    node: String,
    control: Control,
    remedy: &'static str,
}

/// Gives a command about a node.
type Control = fn(&str, &str) -> Result<String, String>;

impl Fault {
    /// Kills the node and all its pods, with no word to their peers.
    #[track_caller]
    pub fn crash(node: &str) -> Self {
        Self::begin(node, by_script, "crash", "boot")
    }

    /// Drops all of the node's traffic.
    #[track_caller]
    pub fn cut(node: &str) -> Self {
        Self::begin(node, by_script, "cut", "heal")
    }

    /// Cuts the node from the others and from the API server. The tests still reach its pods.
    #[track_caller]
    pub fn isolate(node: &str) -> Self {
        Self::begin(node, by_script, "isolate", "heal")
    }

    #[track_caller]
    pub fn cordon(node: &str) -> Self {
        Self::begin(
            node,
            |command, node| try_run("kubectl", &[command, node]),
            "cordon",
            "uncordon",
        )
    }

    /// As an autoscaler does before it drains a node.
    #[track_caller]
    pub fn mark_for_removal(node: &str) -> Self {
        Self::begin(
            node,
            |taint, node| try_run("kubectl", &["taint", "node", node, taint]),
            "ToBeDeletedByClusterAutoscaler=1:NoSchedule",
            "ToBeDeletedByClusterAutoscaler-",
        )
    }

    #[track_caller]
    fn begin(node: &str, control: Control, fault: &str, remedy: &'static str) -> Self {
        or_panic(control(fault, node));
        Self { node: node.to_owned(), control, remedy }
    }
}

impl Drop for Fault {
    fn drop(&mut self) {
        let timeout = format!("--timeout={}s", GIVE_UP.as_secs());
        let ready = ["wait", "--for=create", "--for=condition=Ready", "node", &self.node, &timeout];
        let mended =
            (self.control)(self.remedy, &self.node).and_then(|_| try_run("kubectl", &ready));
        if !thread::panicking() {
            or_panic(mended);
        }
    }
}

impl Namespace {
    /// Sends SIGKILL to a pod's first container. Deleting the pod would always send SIGTERM first.
    #[track_caller]
    pub fn kill(&self, pod: &str) {
        let id = "--output=jsonpath={.status.containerStatuses[0].containerID}";
        let id = self.kubectl(&["get", "pod", pod, id]);
        or_panic(script("kill", &self.node_of(pod), &[id.trim_start_matches("containerd://")]));
    }
}

fn by_script(command: &str, node: &str) -> Result<String, String> {
    script(command, node, &[])
}

fn script(command: &str, node: &str, args: &[&str]) -> Result<String, String> {
    let cluster = local_cluster().ok_or("only the nodes of the local cluster can be faulted")?;
    try_run(&cluster, &[&[command, node.trim_start_matches("node-")], args].concat())
}
