//! What the tests share about the chart.

use serde_json::Value;
use xashard_e2e::kubernetes::{project_path, run, run_with_input, try_run};

pub fn source() -> String {
    project_path("charts/xashard")
}

/// The objects that one template gives for the release `xashard`.
pub fn render(template: &str, helm_args: &[&str]) -> Vec<Value> {
    let only = format!("--show-only=templates/{template}");
    let yaml = run("helm", &[&["template", "xashard", &source(), &only], helm_args].concat());
    // Changes nothing, and needs no CRD: kubectl only turns the YAML into JSON.
    let convert =
        ["patch", "--local", "--filename=-", "--type=merge", "--patch={}", "--output=json"];
    let json = run_with_input("kubectl", &convert, &yaml).unwrap();
    serde_json::Deserializer::from_str(&json).into_iter().map(Result::unwrap).collect()
}

/// Makes the cluster one that has never seen xashard.
pub fn remove_definitions() {
    let shards = try_run("kubectl", &["get", "shards", "--all-namespaces", "--output=name"]);
    let shards = shards.unwrap_or_default();
    assert!(shards.is_empty(), "this test deletes the CRDs, so use a cluster without:\n{shards}");
    run("kubectl", &["delete", "--ignore-not-found", "--filename", &project_path("crds")]);
}
