//! From `helm install` to a Job that resolves what a failover left prepared.

use serde_json::Value;
use xashard_client::wire::{Answer, Op, Request, Transact};
use xashard_client::{Json, Xid};
use xashard_e2e::kubernetes::{Fate, Namespace, TABLE, leave_branch, project_path, wait_for};

use crate::chart;

#[test]
fn a_job_resolves_the_branches_that_a_deleted_primary_leaves() {
    chart::remove_definitions();
    let ns = Namespace::new("whole-path");
    ns.install_chart(&chart::source(), &[]);
    ns.kubectl(&["apply", "--filename", &project_path("examples/shards.yaml")]);
    ns.kubectl(&["wait", "--for=condition=Ready", "--timeout=180s", "shard/east", "shard/west"]);

    let (east, west) = (ns.service("east-rw"), ns.service("west-rw"));
    let ops = vec![Op::add(TABLE, "ann", -30).on("east"), Op::add(TABLE, "bob", 30).on("west")];
    east.retry::<Answer>(Request::Transact(Transact { ops, lock_wait_ms: None }));
    assert_eq!(east.get(TABLE, "ann"), Some(Json::from(-30)));
    assert_eq!(west.get(TABLE, "bob"), Some(Json::from(30)));

    let decided = leave_branch(&east, &west, "decided", Fate::Committed);
    let undecided = leave_branch(&east, &west, "undecided", Fate::Undecided);
    let external: Xid = "order-17,east".parse().unwrap();
    east.prepare(&external, vec![Op::put(TABLE, "external", 1)], None);
    assert_eq!(east.branches().len(), 3);

    let old_primary = ns.primary("east");
    ns.kubectl(&["delete", "pod", &old_primary]);
    ns.wait_for_new_primary("east", &old_primary);
    assert_eq!(east.get(TABLE, "ann"), Some(Json::from(-30)));

    // Nothing has touched the branches' keys, so only the Job can have ended them.
    let resolution = wait_for("an XaResolution of east to succeed", || {
        let succeeded = |run: &Value| run["status"]["phase"] == "Succeeded";
        ns.list("xaresolutions", "")
            .into_iter()
            .find(|run| run["spec"]["shard"] == "east" && succeeded(run))
    });
    let reports = resolution["status"]["branches"].as_array().unwrap();
    for (xid, outcome) in
        [(&decided, "Committed"), (&undecided, "RolledBack"), (&external, "InDoubt")]
    {
        let report = reports.iter().find(|report| report["xid"] == xid.to_string());
        let report = report.unwrap_or_else(|| panic!("{xid} is not in {resolution:#}"));
        assert_eq!(report["outcome"], outcome, "{report}");
        assert_ne!(report["reason"], "");
    }

    let name = resolution["metadata"]["name"].as_str().unwrap();
    let row = ns.kubectl(&["get", "xaresolutions", name, "--no-headers"]);
    let columns: Vec<&str> = row.split_whitespace().collect();
    assert_eq!(columns[1..7], ["east", "Failover", "Succeeded", "1", "1", "1"]);
    let job = format!("job/{name}");
    ns.kubectl(&["wait", "--for=condition=Complete", "--timeout=180s", &job]);
    assert_eq!(
        ns.get(&job)["metadata"]["ownerReferences"][0]["uid"],
        resolution["metadata"]["uid"]
    );

    let left: Vec<Xid> = east.branches().into_iter().map(|branch| branch.xid).collect();
    assert_eq!(left, [external]);
    assert_eq!(east.get(TABLE, "decided"), Some(Json::from(1)));
    assert_eq!(east.get(TABLE, "undecided"), None);
    ns.kubectl(&[
        "wait",
        "--for=jsonpath={.status.preparedBranches}=1",
        "--timeout=180s",
        "shard/east",
    ]);
}
