//! Prepared branches that nobody finishes, and the Jobs that deal with them.

use serde_json::{Value, json};
use xashard_client::wire::BranchState;
use xashard_client::{Json, Xid};
use xashard_e2e::kubernetes::{
    Connection, Fate, Load, Namespace, TABLE, leave_branch, wait_for, wait_until,
};

use crate::support::{
    change_spec, leave_external, let_it_reconcile, manifest, metric, take_down, text, with_shards,
};

#[test]
fn branches_are_resolved_reported_or_forced() {
    let ns = with_shards("resolution", &[("east", 1), ("west", 1)]);
    let (east, west) = (ns.service("east-rw"), ns.service("west-rw"));
    let load = Load::start(east.clone());
    // No branch lingers until a step says so.
    change_spec(&ns, "east", json!({"resolution": {"lingerSeconds": 3600}}));
    after_a_restart_and_again_when_the_home_returns(&ns, &east, &west);
    on_request_and_one_at_a_time(&ns, &east, &west);
    when_lingering_and_only_once(&ns, &east);
    by_the_timeout_policy(&ns, &east);
    assert_eq!(metric(&ns, "resolutions_total", "failed"), 1);

    change_spec(&ns, "east", json!({"resolution": {"historyLimit": 1}}));
    wait_until("the history to be pruned, and a person's runs kept", || {
        ns.list("xaresolutions", "").len() == 3 && ns.list("jobs", "").len() == 3
    });
    load.finish();
}

fn after_a_restart_and_again_when_the_home_returns(
    ns: &Namespace,
    east: &Connection,
    west: &Connection,
) {
    let decided = leave_branch(east, west, "decided", Fate::Committed);
    let undecided = leave_branch(east, west, "undecided", Fate::Undecided);
    take_down(ns, &["west-0"]);
    ns.kubectl(&["delete", "pod", "east-0"]);
    let run = finished(ns, |run| run["spec"]["trigger"]["reason"] == "Failover");
    assert_eq!(run["status"]["inDoubt"], 2);
    assert!(report_of(&run, &decided).starts_with("InDoubt: home west"), "{run}");
    assert_eq!(ns.get("shard/east")["status"]["preparedBranches"], 2);

    ns.kubectl(&["delete", "pod", "west-0"]);
    let run = finished(ns, |run| run["spec"]["trigger"]["reason"] == "Retry");
    assert!(report_of(&run, &decided).starts_with("Committed"), "{run}");
    assert!(report_of(&run, &undecided).starts_with("RolledBack"), "{run}");
    assert_eq!(east.branches(), []);
    assert_eq!(east.get(TABLE, "decided"), Some(Json::from(1)));
    assert_eq!(east.get(TABLE, "undecided"), None);
}

fn on_request_and_one_at_a_time(ns: &Namespace, east: &Connection, west: &Connection) {
    leave_external(east, "by-hand");
    let decided = leave_branch(east, west, "contested", Fate::Committed);
    let force = |name: &str, xid: &str, outcome: &str| {
        let force = json!([{"xid": xid, "outcome": outcome}]);
        // With no sweep, neither run takes the other's branch away.
        manifest(
            "XaResolution",
            name,
            json!({"shard": "east", "force": force, "minAgeSeconds": 3600}),
        )
    };
    let contrary = force("contrary", &decided.to_string(), "Rollback");
    ns.apply(&format!("{}\n{contrary}", force("by-hand", "by-hand", "Commit")));

    let [by_hand, contrary] =
        ["by-hand", "contrary"].map(|name| finished(ns, |run| run["metadata"]["name"] == name));
    assert_eq!(report_of(&by_hand, &"by-hand".parse().unwrap()), "Committed: it was forced");
    assert_eq!(east.get(TABLE, "by-hand"), Some(Json::from(1)));
    assert_eq!(contrary["status"]["phase"], "Failed");
    assert!(report_of(&contrary, &decided).starts_with("Refused"), "{contrary}");
    assert_eq!(east.get(TABLE, "contested"), Some(Json::from(1)));

    let mut spans = ["job/by-hand", "job/contrary"].map(|job| {
        let job = ns.get(job);
        (text(&job["metadata"]["creationTimestamp"]), text(&job["status"]["completionTime"]))
    });
    spans.sort();
    assert!(spans[0].1 <= spans[1].0, "the Jobs overlapped: {spans:?}");
}

fn when_lingering_and_only_once(ns: &Namespace, east: &Connection) {
    leave_external(east, "forgotten");
    change_spec(ns, "east", json!({"resolution": {"lingerSeconds": 2}}));
    let run = finished(ns, |run| run["spec"]["trigger"]["reason"] == "Lingering");
    assert!(report_of(&run, &"forgotten".parse().unwrap()).starts_with("InDoubt"), "{run}");
    assert_eq!(run["status"]["phase"], "Succeeded");
    let_it_reconcile(ns);
    assert_eq!(ns.list("xaresolutions", "").len(), 5);
}

fn by_the_timeout_policy(ns: &Namespace, east: &Connection) {
    let timeout = json!({"seconds": 2, "outcome": "Rollback"});
    change_spec(ns, "east", json!({"resolution": {"externalTimeout": timeout}}));
    finished(ns, |run| run["spec"]["trigger"]["reason"] == "Timeout");
    let states: Vec<BranchState> = east.branches().iter().map(|branch| branch.state).collect();
    assert_eq!(states, [BranchState::HeuristicCommit, BranchState::HeuristicRollback]);
}

#[track_caller]
fn finished(ns: &Namespace, is_it: impl Fn(&Value) -> bool) -> Value {
    wait_for("an XaResolution to finish", || {
        let mut runs = ns.list("xaresolutions", "").into_iter();
        runs.find(|run| is_it(run) && run["status"]["completionTime"].is_string())
    })
}

#[track_caller]
fn report_of(run: &Value, xid: &Xid) -> String {
    let mut branches = run["status"]["branches"].as_array().unwrap().iter();
    let branch = branches.find(|branch| branch["xid"] == xid.to_string());
    let branch = branch.unwrap_or_else(|| panic!("{xid} is not in {run}"));
    format!("{}: {}", text(&branch["outcome"]), text(&branch["reason"]))
}
