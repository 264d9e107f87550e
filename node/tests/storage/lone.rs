//! A shard of one replica, driven step by step on this thread. Dropping it is a crash.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use tempfile::TempDir;
use xashard::format::Level;
use xashard::replica::{Config, Effect, Replica};
use xashard::store;
use xashard::store::binlog::Writer;
use xashard::store::disk::Folder;
use xashard::store::snapshot;
use xashard::txn::{Answered, Authority, Conditions, Keyed, Now};
use xashard_client::wire::{
    self, Admin, Consistency, CreateTable, EngineKind, Init, Op, Reply, Request, Role, Then, Verb,
};
use xashard_client::{Json, Xid};

pub const SEGMENT_BYTES: u64 = 4096;

pub struct Lone {
    pub replica: Replica,
    pub folder: Folder,
    writer: Writer,
}

impl Lone {
    pub fn open(dir: &Path) -> Result<Self> {
        let folder = Folder::create(dir, 1 << 20)?;
        let config = Config {
            snapshot_bytes: 1 << 20,
            name: "east-0".into(),
            url: "http://127.0.0.1:7400".into(),
            segment_bytes: SEGMENT_BYTES,
            retain_segments: 2,
            memtable_bytes: 1 << 20,
            reserve_bytes: 0,
            seed: 1,
            supported_level: Level::HIGHEST,
        };
        let replica =
            Replica::new(config, store::open(&folder, "east", 7, SEGMENT_BYTES)?, Now::default())?;
        Ok(Self { replica, folder, writer: Writer::default() })
    }

    pub fn serve(dir: &Path) -> Self {
        let mut lone = Self::open(dir).unwrap();
        if lone.replica.status().role == Role::Blank {
            lone.call(Request::Admin(Admin::Init(Init { replicas: 1 })));
        }
        while lone.replica.status().role != Role::Primary {
            lone.replica.tick().unwrap();
            lone.settle().unwrap();
        }
        lone
    }

    pub fn restored(dir: &Path, backup: &Path) -> Self {
        let mut blank = Self::open(dir).unwrap();
        let mut backup = fs::File::open(backup).unwrap();
        blank.replica.restore(0, snapshot::receive(&blank.folder, 1, &mut backup).unwrap(), 1);
        blank.settle().unwrap().unwrap().unwrap();
        drop(blank);
        Self::serve(dir)
    }

    pub fn settle(&mut self) -> Result<Option<Answered>> {
        let mut answer = None;
        loop {
            let effects = self.replica.poll()?;
            if effects.is_empty() && !self.replica.has_backlog() {
                return Ok(answer);
            }
            for effect in effects {
                match effect {
                    Effect::Answer(_, answered) => answer = Some(answered),
                    Effect::Append(append) => {
                        self.writer.run(&self.folder, &append).map(|()| self.replica.synced())?
                    }
                    Effect::Job(job) => self.replica.done(job(&self.folder)?)?,
                    Effect::Send(_) | Effect::Clone(..) | Effect::Resolve(_) => {
                        panic!("a lone replica has no peers")
                    }
                }
            }
        }
    }

    pub fn try_call(&mut self, request: Request) -> Result<Answered> {
        self.replica.request(0, request, Authority::Admin)?;
        Ok(self.settle()?.expect("the request is answered"))
    }

    pub fn call(&mut self, request: Request) -> Reply {
        self.try_call(request).unwrap().unwrap()
    }

    /// `settle` gives the answer.
    pub fn send_keyed(&mut self, key: &str, ops: Vec<Op>) {
        let request = Request::Transact(wire::Transact { ops, lock_wait_ms: None });
        let mut conditions = Conditions::from(Authority::Admin);
        conditions.keyed = Some(Box::new(Keyed::new(key.into(), &request, &conditions, "east")));
        self.replica.request(0, request, conditions).unwrap();
    }

    pub fn put(&mut self, table: &str, key: &str, value: &str) {
        self.call(Request::Put {
            table: table.into(),
            key: key.into(),
            value: Json::of(&value).unwrap(),
        });
    }

    pub fn get(&mut self, table: &str, key: &str) -> Option<String> {
        let request = Request::Get {
            table: table.into(),
            key: key.into(),
            consistency: Consistency::Linearizable,
        };
        self.try_call(request)
            .unwrap()
            .ok()
            .map(|reply| Json::try_from(reply).unwrap().to().unwrap())
    }

    pub fn prepare(&mut self, xid: &str, ops: Vec<Op>) {
        let work = wire::Work { ops, then: Some(Then::Prepare), ..Default::default() };
        self.call(Request::Xa(xid.parse::<Xid>().unwrap(), Verb::Start(work)));
    }

    pub fn create_table(&mut self, name: &str, engine: EngineKind) {
        self.call(Request::CreateTable(name.into(), CreateTable { engine }));
    }

    pub fn checkpoint(&mut self) {
        self.call(Request::Admin(Admin::Checkpoint));
    }
}

/// A folder with several segments, a checkpoint, events after it, both engines and a prepared branch.
pub fn used_folder() -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    let mut lone = Lone::serve(dir.path());
    lone.create_table("log", EngineKind::Lsm);
    lone.prepare("held", vec![Op::add("bank", "held", 1), Op::add("log", "held", 1)]);
    for n in 0..60 {
        lone.put(
            ["bank", "log"][n % 2],
            &format!("key-{n}"),
            &format!("value-{n}-{}", "x".repeat(200)),
        );
    }
    lone.checkpoint();
    lone.put("bank", "after", "the checkpoint");
    dir
}

pub fn copy_of(from: &Path) -> TempDir {
    fn copy(from: &Path, to: &Path) {
        fs::create_dir_all(to).unwrap();
        for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
            if entry.path().is_dir() {
                copy(&entry.path(), &to.join(entry.file_name()));
            } else {
                fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
            }
        }
    }
    let dir = tempfile::tempdir().unwrap();
    copy(from, dir.path());
    dir
}

/// The entries of `dir` whose names start with `prefix`, in order.
pub fn named(dir: &Path, prefix: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    let mut paths: Vec<_> = entries
        .filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix))
        .map(|entry| entry.path())
        .collect();
    paths.sort();
    paths
}
