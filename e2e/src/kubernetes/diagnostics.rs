//! What a failing test prints of its namespace.

use super::command::try_run;

pub(super) fn print(namespace: &str) {
    let kubectl = |args: &[&str]| {
        try_run("kubectl", &[&["--namespace", namespace, "--request-timeout=10s"], args].concat())
    };
    let show = |args: &[&str]| {
        let (Ok(text) | Err(text)) = kubectl(args);
        println!("\n--- {namespace}: kubectl {}\n{text}", args.join(" "));
    };
    show(&["get", "pods,jobs,pvc,pdb", "--output=wide", "--label-columns=xashard.io/role"]);
    let statuses = r#"jsonpath={range .items[*]}{.kind}/{.metadata.name}: {.status}{"\n"}{end}"#;
    show(&["get", "xashard", "--output", statuses]);
    let unroutine = "reason!=Scheduled,reason!=Pulled,reason!=Created,reason!=Started,\
                     involvedObject.kind!=PersistentVolumeClaim";
    show(&[
        "get",
        "events",
        "--sort-by=.metadata.creationTimestamp",
        "--field-selector",
        unroutine,
    ]);
    for pod in kubectl(&["get", "pods", "--output=name"]).unwrap_or_default().lines() {
        show(&["logs", pod, "--tail=30"]);
        if let Ok(log) = kubectl(&["logs", pod, "--previous", "--tail=15"]) {
            println!("--- before its last restart\n{log}");
        }
    }
}
