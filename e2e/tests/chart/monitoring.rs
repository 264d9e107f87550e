//! The metrics, alerts and dashboard, judged by Prometheus's own tools.

use std::time::UNIX_EPOCH;
use std::{env, fs};

use serde_json::Value;
use xashard_client::Xid;
use xashard_client::wire::{Answer, Finish, Home, Op, Request, Verb};
use xashard_e2e::kubernetes::{
    Load, Namespace, TABLE, Token, project_path, run, run_with_input, wait_until,
};

use crate::chart;
use crate::prometheus::Prometheus;

#[test]
fn each_alert_passes_its_cases_and_has_a_runbook() {
    let cases = project_path("charts/xashard/monitoring/alerts.test.yaml");
    run("promtool", &["test", "rules", &cases]);
    let cases = fs::read_to_string(cases).unwrap();
    let runbook = fs::read_to_string(project_path("docs/monitoring.md")).unwrap();
    let alerts = alert_names("");
    for alert in &alerts {
        assert!(
            cases.contains(&format!("alertname: {alert}\n")),
            "{alert} has no case in which it fires"
        );
        assert!(runbook.contains(&format!("### {alert}\n")), "{alert} has no runbook section");
    }
    assert_eq!(alert_names(&format!("monitoring.rules.disabled={{{}}}", alerts[0])), alerts[1..]);
}

#[test]
fn the_prometheus_operators_own_crds_accept_the_monitors_and_the_rules() {
    let folder = env::var("XASHARD_E2E_PROMETHEUS_CRDS").expect("e2e/run sets it");
    let ns = Namespace::new("prometheus-crds");
    for plural in ["podmonitors", "prometheusrules"] {
        let crd = format!("crd/{plural}.monitoring.coreos.com");
        // A cluster that has them keeps its own.
        if ns.try_kubectl(&["get", &crd]).is_err() {
            ns.kubectl(&[
                "create",
                &format!("--filename={folder}/monitoring.coreos.com_{plural}.yaml"),
            ]);
        }
        ns.kubectl(&["wait", "--for=condition=Established", &crd]);
    }
    let check = |object: &Value| {
        let strictly = ["create", "--dry-run=server", "--validate=strict", "--filename=-"];
        run_with_input("kubectl", &strictly, &object.to_string())
    };
    let values = format!("--values={}", project_path("examples/values.yaml"));
    for more in ["--set=security.enabled=true", "--set=security.enabled=false,watchNamespace="] {
        for file in ["podmonitors.yaml", "rules.yaml"] {
            for mut object in chart::render(file, &[&values, more, "--namespace", &ns.name]) {
                check(&object).unwrap();
                object["spec"]["nonesuch"] = true.into();
                assert!(check(&object).unwrap_err().contains("nonesuch"));
            }
        }
    }
}

#[test]
fn prometheus_counts_each_branch_once_and_alerts_until_it_ends() {
    let ns = Namespace::with_operator("monitoring", &["--set=monitoring.dashboard.enabled=true"]);
    ns.create_shard("east", 3);
    ns.kubectl(&["apply", "--filename", &project_path("examples/archive.yaml")]);
    ns.wait_ready("east");
    ns.kubectl(&["wait", "--for=condition=Ready", "archive/vault", "--timeout=180s"]);
    let east = ns.connect("service/east-rw", Token::Admin);
    let xids: [Xid; 3] = ["first", "second", "orphan"].map(|text| text.parse().unwrap());
    let lost_home = Home { shard: "gone".into(), uid: east.status().uid.unwrap() };
    for (xid, home) in xids.iter().zip([None, None, Some(lost_home)]) {
        east.prepare(xid, vec![Op::put(TABLE, xid.to_string(), 1)], home);
    }
    let load = Load::start(ns.service("east-rw"));
    let prometheus = Prometheus::start(&ns);
    let queries = dashboard_queries(&ns);
    let (_, count) = queries.iter().find(|(title, _)| title == "Prepared branches").unwrap();
    wait_until("three branches to be counted", || prometheus.values(count) == [3.0]);

    let now = || UNIX_EPOCH.elapsed().unwrap().as_secs();
    let (start, old_primary) = (now() + 1, ns.primary("east"));
    wait_until("the period under test to begin", || now() > start);
    ns.kubectl(&["delete", "pod", &old_primary]);
    ns.wait_for_new_primary("east", &old_primary);
    ns.wait_ready("east");
    wait_until("the new pod to be scraped", || prometheus.values("xashard_ready") == [1.0; 3]);

    for (title, query) in &queries {
        wait_until(&format!("data in the panel {title:?}: {query}"), || {
            prometheus.values(query).iter().any(|value| value.is_finite())
        });
    }
    check_metrics_of_annotated_pods(&ns);
    assert_eq!(prometheus.values("sum(xashard_operator_active)"), [1.0]);

    let firing =
        |labels: &str| prometheus.values(&format!("ALERTS{{alertstate='firing', {labels}}}")).len();
    wait_until("an alert for each owner", || {
        firing("alertname='XashardBranchInDoubt', shard='east'") == 2
    });
    let end = now();
    assert_eq!(prometheus.history(count, start, end), vec![3.0; (end - start + 1) as usize]);
    assert_eq!(
        prometheus.values("owner:xashard_prepared_branches:latest{owner='external'}"),
        [2.0]
    );

    let [first, second, orphan] = xids;
    let send = |xid: &Xid, verb: Verb| east.retry::<Answer>(Request::Xa(xid.clone(), verb));
    send(&first, Verb::Commit(Finish::default()));
    send(&second, Verb::Rollback(Finish::default()));
    send(&orphan, Verb::Rollback(Finish { heuristic: true, ..Finish::default() }));
    wait_until("the forced outcome to alert", || {
        firing("alertname='XashardHeuristicOutcome'") == 1
    });
    send(&orphan, Verb::Forget);
    wait_until("every alert to clear", || firing("") == 0);
    assert_eq!(prometheus.values(count), [0.0]);
    load.finish();
}

fn alert_names(values: &str) -> Vec<String> {
    let rendered =
        chart::render("rules.yaml", &[&format!("--set=monitoring.rules.enabled=true,{values}")]);
    let rules = rendered[0]["spec"]["groups"][0]["rules"].as_array().unwrap();
    rules.iter().filter_map(|rule| Some(rule["alert"].as_str()?.to_owned())).collect()
}

/// Each query of the installed dashboard, with its panel's title and Grafana's variables filled in.
fn dashboard_queries(ns: &Namespace) -> Vec<(String, String)> {
    let config_map = ns.get("configmap/xashard-dashboard");
    let text = config_map["data"]["xashard.json"].as_str().unwrap();
    let text = text
        .replace("$namespace", &ns.name)
        .replace("$shard", ".*")
        .replace("$__rate_interval", "1m");
    let dashboard: Value = serde_json::from_str(&text).unwrap();
    let mut queries = Vec::new();
    for panel in
        dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row")
    {
        for target in panel["targets"].as_array().unwrap() {
            queries.push((
                panel["title"].as_str().unwrap().into(),
                target["expr"].as_str().unwrap().into(),
            ));
        }
    }
    queries
}

fn check_metrics_of_annotated_pods(ns: &Namespace) {
    let pods =
        ns.list("pods", "app.kubernetes.io/name in (xashard, xashard-operator, xashard-archiver)");
    assert_eq!(pods.len(), 6);
    for pod in pods {
        let annotation =
            |name: &str| pod["metadata"]["annotations"][format!("prometheus.io/{name}")].as_str();
        assert_eq!(annotation("scrape"), Some("true"));
        let (scheme, port) = (annotation("scheme").unwrap_or("http"), annotation("port").unwrap());
        let name = pod["metadata"]["name"].as_str().unwrap();
        let path =
            format!("/api/v1/namespaces/{}/pods/{scheme}:{name}:{port}/proxy/metrics", ns.name);
        let metrics = ns.kubectl(&["get", "--raw", &path]) + "\n";
        assert!(metrics.contains("\nxashard_"), "{name} reports {metrics:?}");
        run_with_input("promtool", &["check", "metrics"], &metrics).unwrap();
    }
}
