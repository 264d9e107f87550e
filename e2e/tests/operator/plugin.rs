//! `kubectl xashard`.

use serde_json::Value;
use xashard_client::Json;
use xashard_e2e::kubernetes::{TABLE, try_run};

use crate::support::{followers, leave_external, scale_operator, with_shards};

#[test]
fn the_plugin_shows_resolves_and_switches_over_with_no_secret() {
    let ns = with_shards("plugin", &[("east", 3)]);
    let plugin = |words: &str| {
        let line = format!("xashard {words} --namespace {}", ns.name);
        try_run("kubectl", &Vec::from_iter(line.split(' ')))
    };
    #[track_caller]
    fn says(printed: String, words: &str) {
        assert!(printed.contains(words), "{printed}");
    }
    says(plugin("status").unwrap(), "all replicas are healthy");
    says(plugin("status east").unwrap(), "REACHABLE");
    says(plugin("status eats").unwrap_err(), r#""eats" not found"#);

    let east = ns.service("east-rw");
    leave_external(&east, "order-17");
    says(plugin("branches east").unwrap(), "e2e/order-17");
    let branch: Value =
        serde_json::from_str(&plugin("branches east order-17 --json").unwrap()).unwrap();
    assert_eq!(branch["state"], "prepared");
    says(plugin("resolve east --dry-run --min-age-seconds=0").unwrap(), "order-17");
    assert_eq!(ns.list("xaresolutions", "").len(), 0);
    says(plugin("resolve east --force-commit=order-17").unwrap(), "1 committed");
    assert_eq!(east.get(TABLE, "order-17"), Some(Json::from(1)));
    says(plugin("resolve east --force-rollback=order-17").unwrap_err(), "1 refused");

    let [_, target] = followers(&ns);
    assert_eq!(
        plugin(&format!("switchover east --to={target}")).unwrap(),
        format!("{target} is primary")
    );
    assert_eq!(east.status().primary, Some(target));
    says(plugin("switchover east --to=east-9").unwrap_err(), "east-9 is not a healthy replica");
    scale_operator(&ns, 0);
    says(plugin("switchover east --timeout-seconds=1").unwrap_err(), "is withdrawn");
    assert!(ns.get("shard/east")["metadata"]["annotations"]["xashard.io/switchover"].is_null());
}
