//! A benchmark: the longest time between two acknowledged writes of a client of the `-rw` Service.
//! Run it with `e2e/run gaps`.

use std::env;
use std::thread::sleep;
use std::time::Duration;

use xashard_e2e::kubernetes::{Fault, Load, Namespace, wait_until};

/// How long each writer waits for an answer. After that it connects again.
const TIMEOUTS: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(1)];
/// For the writers to find their way back to the primary, and to meet whatever follows a fault.
const SETTLING: Duration = Duration::from_secs(4);

struct Bench {
    loads: [Load; 2],
    ns: Namespace,
}

impl Bench {
    fn start() -> Self {
        let ns = Namespace::with_operator("gaps", &[]);
        ns.create_shard("east", 3);
        ns.wait_ready("east");
        Self {
            loads: TIMEOUTS.map(|timeout| Load::with_timeout(ns.service("east-rw"), timeout)),
            ns,
        }
    }

    /// The fault is given the primary. What it returns is kept until the gaps are taken.
    fn measure<T>(&self, event: &str, fault: impl Fn(&str) -> T) {
        let repeats = env::var("XASHARD_E2E_REPEATS").map_or(5, |text| {
            text.parse().ok().filter(|count| *count > 0).expect("XASHARD_E2E_REPEATS is a count")
        });
        let mut gaps = [Vec::new(), Vec::new()];
        for _ in 0..repeats {
            let primary = self.steady_primary();
            sleep(SETTLING);
            for load in &self.loads {
                load.take_gap();
            }
            let lasting = fault(&primary);
            sleep(SETTLING);
            gaps.iter_mut().zip(&self.loads).for_each(|(gaps, load)| gaps.push(load.take_gap()));
            drop(lasting);
        }
        for (mut gaps, timeout) in gaps.into_iter().zip(TIMEOUTS) {
            gaps.sort();
            let [median, longest] =
                [repeats / 2, repeats - 1].map(|at: usize| gaps[at].as_secs_f64());
            println!(
                "{event:<36} timeout {timeout:<6?} median {median:.2} s, longest {longest:.2} s of {repeats}"
            );
        }
    }

    /// Asked of the replicas, since the operator may be down.
    fn steady_primary(&self) -> String {
        let pods = ["east-0", "east-1", "east-2"];
        wait_until("all replicas to be ready", || {
            pods.iter().all(|pod| self.ns.pod(pod).status().ready)
        });
        self.ns.kubectl(
            &[&["wait", "--for=condition=Ready", "--timeout=180s", "pods"], &pods[..]].concat(),
        );
        self.ns.pod("east-0").status().primary.expect("a ready replica knows the primary")
    }

    fn crashes(&self, company: &str) {
        self.measure(&format!("SIGKILL{company}"), |primary| self.ns.kill(primary));
        self.measure(&format!("Silent node{company}"), |primary| {
            Fault::cut(&self.ns.node_of(primary))
        });
    }

    fn finish(self) {
        for load in self.loads {
            load.finish();
        }
    }
}

#[test]
fn planned() {
    let bench = Bench::start();
    let ns = &bench.ns;
    bench.measure("Switchover", |_| {
        ns.kubectl(&["annotate", "shard/east", "xashard.io/switchover=any"])
    });
    bench.measure("The primary's pod is deleted", |primary| {
        ns.kubectl(&["delete", "pod", primary]);
        ns.wait_ready("east");
    });
    bench.measure("Its pod and volume are deleted", |primary| {
        ns.kubectl(&["delete", "--wait=false", &format!("pvc/data-{primary}")]);
        ns.kubectl(&["delete", "pod", primary]);
        ns.wait_ready("east");
    });
    bench.measure("Its node is drained", |primary| {
        let node = ns.node_of(primary);
        let cordon = Fault::cordon(&node);
        ns.kubectl(&["drain", &node, "--pod-selector=xashard.io/shard=east", "--timeout=180s"]);
        cordon
    });
    bench.measure("Scaling to 5 and back", |_| {
        for replicas in ["--replicas=5", "--replicas=3"] {
            ns.kubectl(&["scale", "shard/east", replicas]);
            ns.wait_ready("east");
        }
    });
    bench.finish();
}

#[test]
fn crashes_with_the_operator_up() {
    let bench = Bench::start();
    bench.crashes("");
    bench.finish();
}

#[test]
fn crashes_with_the_operator_down() {
    let bench = Bench::start();
    bench.ns.kubectl(&["scale", "deployment/xashard-operator", "--replicas=0"]);
    wait_until("the operator to stop", || {
        bench.ns.list("pods", "app.kubernetes.io/name=xashard-operator").is_empty()
    });
    bench.crashes(", no operator");
    bench.finish();
}
