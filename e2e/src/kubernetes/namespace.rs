//! A test's own namespace, and `kubectl` within it.

use std::thread;

use serde_json::{Value, json};

use super::command::{image, or_panic, run_with_input};
use super::diagnostics;

/// Enforces the restricted Pod Security level. When dropped it is deleted with all that it holds,
/// after printing its state if the test is failing.
pub struct Namespace {
    pub name: String,
}

impl Namespace {
    #[track_caller]
    pub fn new(test: &str) -> Self {
        // Without e2e/run, stop before touching whatever cluster kubectl points at.
        image();
        let namespace = Self { name: format!("e2e-{test}-{:04x}", fastrand::u16(..)) };
        let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
        let metadata = json!({"name": namespace.name, "labels": labels});
        namespace.apply(
            &json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata}).to_string(),
        );
        namespace
    }

    #[track_caller]
    pub fn kubectl(&self, args: &[&str]) -> String {
        or_panic(self.try_kubectl(args))
    }

    pub fn try_kubectl(&self, args: &[&str]) -> Result<String, String> {
        self.kubectl_with_input(args, "")
    }

    /// Applies YAML or JSON.
    #[track_caller]
    pub fn apply(&self, manifest: &str) {
        or_panic(self.try_apply(manifest));
    }

    pub fn try_apply(&self, manifest: &str) -> Result<String, String> {
        self.kubectl_with_input(&["apply", "--filename=-"], manifest)
    }

    /// Reads one object, such as `shard/east`.
    #[track_caller]
    pub fn get(&self, object: &str) -> Value {
        self.json(&["get", object])
    }

    /// Lists the objects of a kind that match a label selector, which may be empty.
    #[track_caller]
    pub fn list(&self, kind: &str, selector: &str) -> Vec<Value> {
        let mut list = self.json(&["get", kind, "--selector", selector]);
        serde_json::from_value(list["items"].take()).expect("a list has items")
    }

    #[track_caller]
    pub fn patch(&self, object: &str, merge: Value) {
        self.kubectl(&["patch", object, "--type=merge", "--patch", &merge.to_string()]);
    }

    /// One entry of a Secret, decoded. Empty if there is no such Secret.
    #[track_caller]
    pub fn secret(&self, name: &str, key: &str) -> String {
        let template = format!("go-template={{{{index .data {key:?} | base64decode}}}}");
        self.kubectl(&["get", "secret", name, "--ignore-not-found", "--output", &template])
    }

    #[track_caller]
    fn json(&self, args: &[&str]) -> Value {
        let text = self.kubectl(&[args, &["--output=json"]].concat());
        serde_json::from_str(&text).expect("kubectl prints JSON")
    }

    fn kubectl_with_input(&self, args: &[&str], input: &str) -> Result<String, String> {
        run_with_input("kubectl", &[&["--namespace", &self.name], args].concat(), input)
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if thread::panicking() {
            diagnostics::print(&self.name);
        }
        // Each step may find nothing to do. The operator goes first, so its finalizers are lifted here.
        let release = ["uninstall", "xashard", "--namespace", &self.name, "--ignore-not-found"];
        run_with_input("helm", &release, "").ok();
        self.try_kubectl(&["delete", "namespace", &self.name, "--wait=false"]).ok();
        self.try_kubectl(&["delete", "pods", "--all", "--grace-period=1", "--wait=false"]).ok();
        while let Ok(shards) = self.try_kubectl(&["get", "shards", "--output=name"])
            && !shards.is_empty()
        {
            let lift = ["patch", "--type=merge", r#"--patch={"metadata": {"finalizers": null}}"#];
            let shards: Vec<&str> = shards.lines().collect();
            self.try_kubectl(&[&lift, shards.as_slice()].concat()).ok();
            if self.try_kubectl(&["delete", "shards", "--all", "--wait=false"]).is_err() {
                break;
            }
        }
    }
}
