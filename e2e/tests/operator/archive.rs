//! A mistake is undone from an Archive. The test reaches into the archive's volume, so it needs the
//! local cluster.

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};
use xashard_client::wire::{Answer, Op, Request, Transact};
use xashard_e2e::kubernetes::{Connection, Namespace, project_path, run, wait_until};

use crate::support::{change_spec, manifest, text, wait_for_reason, with_shards};

const PATIENTLY: &str = "--timeout=180s";
const ACCOUNTS: &str = "accounts";

#[test]
fn a_dropped_table_comes_back_on_new_volumes_with_each_transfer_whole() {
    let ns = with_shards("archive", &[("east", 1), ("west", 1)]);
    ns.kubectl(&["apply", "--filename", &project_path("examples/archive.yaml")]);
    ns.kubectl(&["wait", "--for=condition=Ready", "archive/vault", PATIENTLY]);
    let uid = ns.get("shard/east")["status"]["uid"].take();
    let (moment, least, most) = drop_a_table_under_transfers(&ns);

    delete_shards_and_volumes(&ns);
    restore(&ns, "east", 3, Some("2001-01-01T00:00:00Z"));
    wait_for_reason(&ns, "east", "RestoreRefused", "choose a time from");
    change_spec(&ns, "east", json!({"restore": {"time": moment}}));
    restore(&ns, "west", 1, Some(&moment));
    assert_ne!(ns.wait_ready("east")["status"]["uid"], uid);
    ns.wait_ready("west");
    let restored = transfers(&ns);
    assert!((least..=most).contains(&restored), "{restored} is not from {least} to {most}");

    ns.service("east-rw").retry::<Answer>(transfer());
    wait_until_archived(&ns);
    delete_shards_and_volumes(&ns);
    the_latest_is_restored_once_damage_is_mended(&ns);
    assert_eq!(transfers(&ns), restored + 1);
}

/// Gives a moment before the drop, and how many transfers there were then, at least and at most.
fn drop_a_table_under_transfers(ns: &Namespace) -> (String, i64, i64) {
    let (east, west) = (ns.service("east-rw"), ns.service("west-rw"));
    let (done, stops) = (AtomicI64::new(0), AtomicBool::new(false));
    let wait_for_more = || {
        let goal = done.load(SeqCst) + 20;
        wait_until("transfers", || done.load(SeqCst) >= goal);
    };
    thread::scope(|scope| {
        scope.spawn(|| keep_transferring(&east, &done, &stops));
        let _stop = Stop(&stops);
        wait_for_more();
        let moment = (done.load(SeqCst), date("now"), done.load(SeqCst) + 1);
        wait_for_more();
        west.retry::<Answer>(Request::DropTable(ACCOUNTS.into()));
        wait_until_archived(ns);
        (moment.1, moment.0, moment.2)
    })
}

/// Ends the transfers when the test fails, too.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn keep_transferring(east: &Connection, done: &AtomicI64, stops: &AtomicBool) {
    while !stops.load(SeqCst) {
        east.call::<Answer>(transfer()).unwrap();
        done.fetch_add(1, SeqCst);
        thread::sleep(Duration::from_millis(10));
    }
}

fn the_latest_is_restored_once_damage_is_mended(ns: &Namespace) {
    let volume = text(&ns.get("pvc/vault")["spec"]["volumeName"]);
    let root = text(&ns.get(&format!("pv/{volume}"))["spec"]["local"]["path"]);
    let bases = run("find", &[&root, "-type", "f", "-path", "*/west/*/bases/*"]);
    let flip = || {
        for file in bases.lines() {
            let mut bytes = fs::read(file).unwrap();
            let middle = bytes.len() / 2;
            bytes[middle] ^= 1;
            fs::write(file, bytes).unwrap();
        }
    };
    flip();
    restore(ns, "west", 1, None);
    let message = wait_for_reason(ns, "west", "RestoreFailed", "damaged");
    let mut objects = bases.lines().filter_map(|file| Some(file.split_once("/archive/")?.1));
    assert!(objects.any(|object| message.contains(object)), "{message}");
    assert_eq!(ns.pod("west-0").status().uid, None);
    let instant = ns.get("archive/vault")["status"]["restore"]["time"].take();

    flip();
    ns.kubectl(&["delete", "job/west-restore"]);
    restore(ns, "east", 1, None);
    ns.wait_ready("east");
    ns.wait_ready("west");
    assert_eq!(ns.get("archive/vault")["status"]["restore"]["time"], instant);
    wait_until("the scratch volumes to go", || ns.list("pvc", "").len() == 3);
}

fn transfer() -> Request {
    let ops = vec![Op::add(ACCOUNTS, "ann", -1).on("east"), Op::add(ACCOUNTS, "bob", 1).on("west")];
    Request::Transact(Transact { ops, lock_wait_ms: None })
}

/// How many the Shards hold. Each must be whole.
#[track_caller]
fn transfers(ns: &Namespace) -> i64 {
    let [ann, bob] = [("east-rw", "ann"), ("west-rw", "bob")].map(|(service, key)| {
        let balance = ns.service(service).get(ACCOUNTS, key).expect("the account exists");
        json!(balance).as_i64().unwrap()
    });
    assert_eq!(ann + bob, 0);
    bob
}

fn restore(ns: &Namespace, shard: &str, replicas: usize, time: Option<&str>) {
    let restore = json!({"archive": "vault", "time": time});
    let spec = json!({"replicas": replicas, "storage": {"size": "1Gi"}, "restore": restore});
    ns.apply(&manifest("Shard", shard, spec));
}

fn delete_shards_and_volumes(ns: &Namespace) {
    ns.kubectl(&["delete", "shards", "--all", PATIENTLY]);
    ns.kubectl(&["delete", "pvc", "--selector=xashard.io/shard", PATIENTLY]);
}

fn wait_until_archived(ns: &Namespace) {
    let now = date("now");
    wait_until(
        "the archive to reach the present",
        || matches!(&ns.get("archive/vault")["status"]["to"], Value::String(to) if date(to) > now),
    );
}

/// In a form that sorts as text.
fn date(time: &str) -> String {
    run("date", &["--utc", "--date", time, "+%FT%T.%6NZ"])
}
