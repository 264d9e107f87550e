//! Slow links and a slow name server between the replicas of a shard.

use std::time::Duration;

use futures::future::join_all;
use tempfile::TempDir;
use xashard_client::Json;
use xashard_client::wire::{Op, Request, Role, Then, Verb, Work};
use xashard_e2e::local::eventually;

use crate::lone::Lone;
use crate::support::xa;
use crate::wire::Wire;

const HUNDRED_MBIT: f64 = 12.5e6;
const MIB: usize = 1 << 20;
const VALUE_BYTES: usize = 128 << 10;

/// The replicas `a`, `b` and `c`, which reach each other only through wires. `a` is the primary.
struct Wired {
    replicas: Vec<Lone>,
    wires: Vec<Wire>,
    flags: &'static [&'static str],
    dir: TempDir,
}

impl Wired {
    async fn form(flags: &'static [&'static str]) -> Self {
        let wires = join_all([HUNDRED_MBIT; 3].map(Wire::new)).await;
        let mut shard = Self { replicas: Vec::new(), wires, flags, dir: TempDir::new().unwrap() };
        for _ in 0..3 {
            shard.start_next().await;
        }
        let urls = shard.wires.iter().map(|wire| wire.url.as_str());
        shard.replicas[0].admin(&Vec::from_iter(["init"].into_iter().chain(urls))).await;
        shard
    }

    async fn start_next(&mut self) {
        let (name, wire) = (["a", "b", "c"][self.replicas.len()], &self.wires[self.replicas.len()]);
        let flags = [self.flags, &["--advertise", &wire.url]].concat();
        let replica = Lone::start(self.dir.path(), name, &flags).await;
        wire.lead_to(&replica.url);
        self.replicas.push(replica);
    }

    async fn call(&self, request: Request) {
        let endpoint = self.replicas[0].endpoint().with_timeout(Duration::from_secs(90));
        endpoint.call(request).await.unwrap();
    }

    /// Fills a branch by many small requests, since an unoptimised program takes seconds to parse a
    /// large one. It reaches the links all at once, with its commit.
    async fn fill(&self, xid: &str, bytes: usize) -> Request {
        self.call(xa(xid, Verb::Start(Work { timeout_ms: Some(600_000), ..Work::default() })))
            .await;
        let value = Json::of(&"x".repeat(bytes.min(VALUE_BYTES))).unwrap();
        for n in 0..bytes.div_ceil(VALUE_BYTES) {
            let ops = vec![Op::put("t", format!("{xid}-{n}"), value.clone())];
            self.call(xa(xid, Verb::Ops(Work { ops, ..Work::default() }))).await;
        }
        xa(xid, Verb::Ops(Work { then: Some(Then::Commit), ..Work::default() }))
    }

    async fn write(&self, xid: &str, bytes: usize) {
        self.call(self.fill(xid, bytes).await).await;
    }

    async fn wait_until_level(&self) {
        let last = self.replicas[0].status().await.applied;
        for replica in &self.replicas {
            eventually("a replica to catch up", async || {
                let status = replica.status().await;
                (status.ready && status.applied >= last).then_some(())
            })
            .await;
        }
    }

    async fn assert_term(&self, term: u64) {
        for replica in &self.replicas {
            assert_eq!(replica.status().await.term, term, "there was an election");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_largest_transactions_cross_slow_links_once_and_cause_no_election() {
    let mut shard = Wired::form(&["--retain-segments", "8"]).await;
    let term = shard.replicas[0].status().await.term;
    shard.write("alone", 16 * MIB).await;
    let commits = [shard.fill("first", 16 * MIB).await, shard.fill("second", 16 * MIB).await];
    join_all(commits.map(|commit| shard.call(commit))).await;
    shard.wait_until_level().await;
    shard.assert_term(term).await;

    shard.replicas.pop();
    shard.write("missed", 16 * MIB).await;
    shard.start_next().await;
    shard.write("meanwhile", 16 * MIB).await;
    shard.wait_until_level().await;
    shard.assert_term(term).await;
    for wire in &shard.wires[1..] {
        assert!((5 * 16 * MIB..5 * 17 * MIB).contains(&wire.bytes_brought()));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clone_that_outlasts_the_retained_segments_is_sent_once_and_is_not_ready_meanwhile() {
    const SEGMENT_BYTES: usize = 1 << 10;
    let mut shard = Wired::form(&["--segment-bytes", "1024", "--retain-segments", "1"]).await;
    let primary = shard.replicas[0].status().await;
    shard.wait_until_level().await;
    shard.replicas.pop();
    shard.write("bulk", 3 * MIB).await;
    eventually("the missed events to be purged", async || {
        shard.write("filler", SEGMENT_BYTES).await;
        (shard.replicas[0].status().await.first_retained > primary.applied + 2).then_some(())
    })
    .await;

    let (clones, brought) = (shard.replicas[0].clones().await, shard.wires[2].bytes_brought());
    shard.wires[2].set_rate(40e3);
    shard.start_next().await;
    eventually("the clone to be under way", async || {
        (shard.wires[2].bytes_brought() > brought + 50_000).then_some(())
    })
    .await;
    // More segments than are kept for a replica that only lags.
    for _ in 0..100 {
        shard.write("filler", 2 * SEGMENT_BYTES).await;
    }
    shard.replicas[0].admin(&["checkpoint"]).await;
    let stranded = shard.replicas[2].status().await;
    assert!(stranded.applied <= primary.applied + 1, "the clone was too quick");
    assert_eq!((stranded.primary.as_deref(), stranded.ready), (Some("a"), false));

    shard.wires[2].set_rate(HUNDRED_MBIT);
    shard.wait_until_level().await;
    let counted = async || Some(shard.replicas[0].clones().await).filter(|&count| count > clones);
    assert_eq!(eventually("the clone to be counted", counted).await, clones + 1);
    shard.assert_term(primary.term).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn replicas_form_forward_and_fail_over_though_each_name_takes_seconds_to_look_up() {
    const SLOW_LOOKUP: &str = r#"
        #define _GNU_SOURCE
        #include <dlfcn.h>
        #include <unistd.h>
        int getaddrinfo(void *name, void *service, void *hints, void *found) {
            int (*look_up)(void *, void *, void *, void *) = dlsym(RTLD_NEXT, "getaddrinfo");
            usleep(3300000);
            return look_up(name, service, hints, found);
        }"#;
    let dir = TempDir::new().unwrap();
    std::fs::write(dir.path().join("slow.c"), SLOW_LOOKUP).unwrap();
    let mut compiler = std::process::Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-o", "slow.so", "slow.c", "-ldl"]).current_dir(&dir);
    assert!(compiler.status().unwrap().success());

    let library = dir.path().join("slow.so");
    let start = |name| {
        let mut command = std::process::Command::new(crate::support::BINARY);
        Lone::spawn_as(command.env("LD_PRELOAD", &library), dir.path(), name, &[]).started()
    };
    let mut replicas = join_all(["a", "b", "c"].map(start)).await;
    let urls = Vec::from_iter(replicas.iter().map(|it| it.url.replace("127.0.0.1", "localhost")));
    replicas[0].admin(&["init", &urls[0], &urls[1], &urls[2]]).await;
    let began = std::time::Instant::now();
    replicas[1].put("k", 1).await;
    assert!(began.elapsed() > Duration::from_secs(3), "the forward looked up no name");

    replicas.remove(0);
    let primary = eventually("a new primary", async || {
        let statuses = join_all(replicas.iter().map(Lone::status)).await;
        statuses.iter().position(|status| status.role == Role::Primary)
    });
    replicas[primary.await].put("k", 2).await;
}
