//! A real Prometheus, set up from the chart's PodMonitors and rules as the Prometheus Operator would.

use std::fs;
use std::net::TcpListener;
use std::process::{Child, Command};

use serde_json::{Value, json};
use tempfile::TempDir;
use xashard_e2e::kubernetes::{Namespace, Tunnel, run, try_run, wait_until};

use crate::chart;

pub struct Prometheus {
    url: String,
    process: Child,
    _tunnels: Vec<Tunnel>,
    _folder: TempDir,
}

impl Prometheus {
    /// Returns once it has scraped every pod that the PodMonitors select.
    pub fn start(ns: &Namespace) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().join(name).display().to_string();
        let rules = chart::render(
            "rules.yaml",
            &["--set=monitoring.rules.enabled=true", "--namespace", &ns.name],
        );
        fs::write(path("rules.yaml"), rules[0]["spec"].to_string()).unwrap();

        let mut tunnels = Vec::new();
        let monitors =
            chart::render("podmonitors.yaml", &["--set=monitoring.podMonitors.enabled=true"]);
        let jobs: Vec<Value> =
            monitors.iter().map(|monitor| scrape_job(ns, monitor, &mut tunnels)).collect();
        let global = json!({"scrape_interval": "2s", "evaluation_interval": "1s"});
        let config =
            json!({"global": global, "rule_files": ["rules.yaml"], "scrape_configs": jobs});
        fs::write(path("config.yaml"), config.to_string()).unwrap();

        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        let process = Command::new("prometheus")
            .args(["--config.file", &path("config.yaml"), "--storage.tsdb.path", &path("data")])
            .args(["--web.listen-address", &address, "--log.level=warn"])
            .spawn()
            .expect("prometheus is installed");
        let targets = tunnels.len();
        let prometheus =
            Self { url: format!("http://{address}"), process, _tunnels: tunnels, _folder: folder };
        wait_until("Prometheus to listen", || {
            try_run("promtool", &["query", "instant", &prometheus.url, "up"]).is_ok()
        });
        wait_until("every pod to be scraped", || prometheus.values("up == 1").len() == targets);
        prometheus
    }

    /// The present value of each series.
    pub fn values(&self, query: &str) -> Vec<f64> {
        self.query(&["instant"], query).iter().map(|series| number(&series["value"])).collect()
    }

    /// The values of one series at each second from `start` to `end`.
    pub fn history(&self, query: &str, start: u64, end: u64) -> Vec<f64> {
        let range = ["range", &format!("--start={start}"), &format!("--end={end}"), "--step=1s"];
        self.query(&range, query)[0]["values"].as_array().unwrap().iter().map(number).collect()
    }

    fn query(&self, kind: &[&str], query: &str) -> Vec<Value> {
        let args = [&["query", "--format=json"], kind, &[&self.url, query]].concat();
        serde_json::from_str(&run("promtool", &args)).unwrap()
    }
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}

/// A sample is `[time, "value"]`.
fn number(sample: &Value) -> f64 {
    sample[1].as_str().unwrap().parse().unwrap()
}

/// Debian builds Prometheus without Kubernetes discovery, so the targets are listed here.
fn scrape_job(ns: &Namespace, monitor: &Value, tunnels: &mut Vec<Tunnel>) -> Value {
    let endpoint = &monitor["spec"]["podMetricsEndpoints"][0];
    let labels = monitor["spec"]["selector"]["matchLabels"].as_object().unwrap();
    let selector: Vec<String> = labels
        .iter()
        .map(|(label, value)| format!("{label}={}", value.as_str().unwrap()))
        .collect();
    let mut targets = Vec::new();
    for pod in ns.list("pods", &selector.join(",")) {
        let name = pod["metadata"]["name"].as_str().unwrap();
        let ports = pod["spec"]["containers"][0]["ports"].as_array().unwrap();
        let port = ports.iter().find(|port| port["name"] == endpoint["port"]);
        let port = port.expect("the PodMonitor names a port of the pod")["containerPort"].as_u64();
        let tunnel =
            Tunnel::open(&ns.name, &format!("pod/{name}"), port.unwrap().try_into().unwrap());
        let labels = json!({"namespace": ns.name, "pod": name});
        targets.push(json!({"targets": [format!("127.0.0.1:{}", tunnel.port)], "labels": labels}));
        tunnels.push(tunnel);
    }
    json!({
        "job_name": monitor["metadata"]["name"],
        "scheme": endpoint["scheme"].as_str().unwrap_or("http"),
        "tls_config": {"insecure_skip_verify": endpoint["tlsConfig"]["insecureSkipVerify"] == true},
        "honor_labels": endpoint["honorLabels"] == true,
        "static_configs": targets,
    })
}
