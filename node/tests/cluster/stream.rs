//! Clients that take many branches through their steps, so that a kill finds some at every step.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use tokio::task::JoinSet;
use xashard_client::wire::{
    Admin, Consistency, CreateTable, EngineKind, EventList, Finish, Op, Page, Request, Scan, Then,
    Transact, Verb,
};
use xashard_client::{Client, Code, Gtid, Transport};
use xashard_e2e::local::{Cluster, Replica, eventually};

use crate::support::{east, listed_xids, start, xa};

/// Each branch adds 1 to its own key in both engines.
const TABLES: [(&str, EngineKind); 2] = [("b", EngineKind::Btree), ("l", EngineKind::Lsm)];

/// Named as its event is.
pub type Step = &'static str;

pub struct Stream {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

#[derive(Default)]
struct Shared {
    stopped: AtomicBool,
    branches: Mutex<BTreeMap<String, Course>>,
}

struct Course {
    steps: &'static [Step],
    acknowledged: usize,
    /// Whether one more step may have been taken.
    unknown: bool,
}

impl Stream {
    pub async fn start(cluster: &Cluster, scripts: &[&'static [Step]]) -> Self {
        Self::of_clients(8, cluster, scripts).await
    }

    /// The clients share out `scripts`.
    pub async fn of_clients(count: usize, cluster: &Cluster, scripts: &[&'static [Step]]) -> Self {
        for (table, engine) in TABLES {
            east(cluster, Request::CreateTable(table.into(), CreateTable { engine }))
                .await
                .unwrap();
        }
        let mut stream = Self { shared: Arc::default(), clients: JoinSet::new() };
        for (number, steps) in scripts.iter().cycle().take(count).enumerate() {
            stream.clients.spawn(work(number, steps, cluster.client(), stream.shared.clone()));
        }
        stream
    }

    pub async fn wait_for(&self, more: usize) {
        let count = || self.shared.branches.lock().unwrap().len();
        let wanted = count() + more;
        eventually("more branches", async || (count() >= wanted).then_some(())).await;
    }

    /// Stops the clients, and checks that list, engines and locks agree on each branch and with its
    /// answers. Returns the steps that each has taken.
    pub async fn audit(self, cluster: &Cluster) -> BTreeMap<String, &'static [Step]> {
        self.shared.stopped.store(true, Ordering::Relaxed);
        self.clients.join_all().await;
        cluster.wait_healthy().await;
        let mark = east(cluster, Request::Admin(Admin::Mark)).await.unwrap().gtid.unwrap();
        let listed = listed_xids(cluster).await;
        let prepared = BTreeSet::from_iter(listed.iter().cloned());
        assert_eq!(prepared.len(), listed.len(), "a branch is listed twice");
        let committed = keys(&cluster.replicas[0], TABLES[0].0, &mark).await;
        for replica in &cluster.replicas {
            for (table, _) in TABLES {
                assert_eq!(
                    keys(replica, table, &mark).await,
                    committed,
                    "{table} on {}",
                    replica.name
                );
            }
        }

        let mut taken = BTreeMap::new();
        let mut writes = Vec::new();
        for (xid, course) in std::mem::take(&mut *self.shared.branches.lock().unwrap()) {
            let found = (prepared.contains(&xid), committed.contains(&xid));
            let counts = course.acknowledged..=course.acknowledged + usize::from(course.unknown);
            let steps =
                counts.map(|count| &course.steps[..count]).find(|steps| effect(steps) == found);
            let steps = steps.unwrap_or_else(|| {
                panic!(
                    "{xid} is (listed, visible) = {found:?} after {:?}",
                    &course.steps[..course.acknowledged]
                )
            });
            if !found.0 {
                writes.extend(TABLES.map(|(table, _)| Op::delete(table, &xid)));
            }
            taken.insert(xid, steps);
        }
        let free = Transact { ops: writes, lock_wait_ms: Some(100) };
        east(cluster, Request::Transact(free)).await.expect("ended branches hold no locks");
        if let Some(xid) = prepared.first() {
            let held =
                Transact { ops: vec![Op::delete(TABLES[1].0, xid)], lock_wait_ms: Some(100) };
            assert_eq!(
                east(cluster, Request::Transact(held)).await.unwrap_err().code,
                Code::Timeout
            );
        }
        taken
    }
}

/// The kinds of each XID's events in a replica's binlog.
pub async fn logged(replica: &Replica) -> BTreeMap<String, Vec<String>> {
    let (mut kinds, mut from) = (BTreeMap::<String, Vec<String>>::new(), None);
    loop {
        let reply = replica.endpoint.call(Request::Binlog { from, limit: None }).await.unwrap();
        let list = EventList::try_from(reply).unwrap();
        for event in list.events {
            from = Some(event.gtid.event + 1);
            if let Some(xid) = event.xid {
                kinds.entry(xid.to_string()).or_default().push(event.kind);
            }
        }
        if !list.more {
            return kinds;
        }
    }
}

/// Whether a branch is listed after `steps`, and whether its writes are visible.
fn effect(steps: &[Step]) -> (bool, bool) {
    let last = steps.last().copied().unwrap_or_default();
    (last == "prepare", last.starts_with("commit"))
}

async fn work(client_number: usize, steps: &'static [Step], client: Client, shared: Arc<Shared>) {
    for serial in (0..).take_while(|_| !shared.stopped.load(Ordering::Relaxed)) {
        let xid = format!("x-{client_number}-{serial}");
        let mut course = Course { steps, acknowledged: 0, unknown: false };
        for &step in steps {
            let ops = TABLES.map(|(table, _)| Op::add(table, &xid, 1)).into();
            let verb = match step {
                "prepare" => start(ops, Then::Prepare),
                "commit_one_phase" => start(ops, Then::Commit),
                "commit" => Verb::Commit(Finish::default()),
                _ => Verb::Rollback(Finish::default()),
            };
            if let Err(error) = client.call("east", xa(&xid, verb)).await {
                assert_eq!(error.code, Code::Unavailable, "{step} of {xid}: {error}");
                course.unknown = error.is_outcome_unknown();
                break;
            }
            course.acknowledged += 1;
        }
        shared.branches.lock().unwrap().insert(xid, course);
        if steps == ["prepare"] {
            // These pile up, and each checkpoint writes them all.
            tokio::time::sleep(std::time::Duration::from_millis(serial / 10)).await;
        }
    }
}

async fn keys(replica: &Replica, table: &str, at: &Gtid) -> BTreeSet<String> {
    let (mut keys, mut scan) = (BTreeSet::new(), Scan::default());
    loop {
        let consistency = Consistency::Stale { min_gtid: Some(at.clone()) };
        let request = Request::Scan { table: table.into(), scan: scan.clone(), consistency };
        let page = Page::try_from(replica.endpoint.call(request).await.unwrap()).unwrap();
        for row in page.rows {
            assert_eq!(row.value, 1.into(), "{} was applied more than once", row.key);
            scan.after = Some(row.key.clone());
            keys.insert(row.key);
        }
        if !page.more {
            return keys;
        }
    }
}
