//! A machine with a disk, on which a replica runs, dies and starts again.

mod driver;

use std::cell::{Cell, RefCell};
use std::ops::Deref;
use std::rc::Rc;

use anyhow::Result;
pub use driver::{Outgoing, Process};
use xashard::format::Level;
use xashard::replica::{Config, Replica};
use xashard::store;
use xashard::store::disk::Disk;
use xashard::store::{Checkpoint, Verified};
use xashard::txn::Now;
use xashard_client::wire::{Role, Status};

use crate::check::Log;
use crate::clock;
use crate::clock::{MS, trace};
use crate::disk::{FakeDisk, Fault};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub segment_bytes: u64,
    pub retain_segments: usize,
    pub memtable_bytes: usize,
    pub snapshot_bytes: usize,
    pub reserve_bytes: u64,
    /// The longest that a group commit usually takes.
    pub sync_us: u64,
    /// The chance that an append or a job takes a hundred times longer.
    pub stalls: f64,
    /// At which the shard is founded.
    pub level: Level,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            segment_bytes: 2 << 10,
            retain_segments: 0,
            memtable_bytes: 2 << 10,
            snapshot_bytes: 1 << 20,
            reserve_bytes: 1 << 20,
            sync_us: 2 * MS,
            stalls: 0.0,
            level: Level::ONE,
        }
    }
}

#[derive(Clone)]
pub struct Node(Rc<Machine>);

pub struct Machine {
    pub shard: &'static str,
    pub name: String,
    /// How far its wall clock is ahead.
    pub skew_ms: Cell<i64>,
    pub free_bytes: Cell<u64>,
    /// Of the program that its next start runs.
    pub supported_level: Cell<Level>,
    /// How fast its steady clock runs, in percent.
    pace: u64,
    settings: Settings,
    disk: RefCell<FakeDisk>,
    process: RefCell<Option<Process>>,
    /// Counts deaths, so that nothing meant for one process reaches the next.
    life: Cell<u64>,
    paused_until_us: Cell<u64>,
    hung_until_us: Cell<u64>,
    log: Rc<RefCell<Log>>,
    /// The last event that `log` has been shown.
    followed: Cell<u64>,
    outlet: fn(&Node, Outgoing),
}

impl Deref for Node {
    type Target = Machine;

    fn deref(&self) -> &Machine {
        &self.0
    }
}

impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }
}

impl Node {
    pub(crate) fn new(
        shard: &'static str,
        index: usize,
        settings: Settings,
        log: Rc<RefCell<Log>>,
        outlet: fn(&Node, Outgoing),
    ) -> Self {
        Self(Rc::new(Machine {
            shard,
            name: format!("{shard}-{index}"),
            skew_ms: Cell::default(),
            free_bytes: Cell::new(u64::MAX),
            supported_level: Cell::new(Level::HIGHEST),
            pace: fastrand::u64(85..=115),
            settings,
            disk: RefCell::default(),
            process: RefCell::default(),
            life: Cell::default(),
            paused_until_us: Cell::default(),
            hung_until_us: Cell::default(),
            log,
            followed: Cell::default(),
            outlet,
        }))
    }

    pub fn url(&self) -> String {
        format!("http://{}:7400", self.name)
    }

    pub fn disk(&self) -> FakeDisk {
        self.disk.borrow().clone()
    }

    pub fn is_up(&self) -> bool {
        self.process.borrow().is_some()
    }

    /// Looks into the replica, if it runs.
    pub fn look<T>(&self, look: impl FnOnce(&Replica) -> T) -> Option<T> {
        self.process.borrow().as_ref().map(|process| look(&process.replica))
    }

    pub fn status(&self) -> Option<Status> {
        self.look(Replica::status)
    }

    /// Whether it believes that it is.
    pub fn is_primary(&self) -> bool {
        self.look(|replica| replica.routing_state().role) == Some(Role::Primary)
    }

    /// What a program must support to open its folder.
    pub fn folder_level(&self) -> Level {
        self.disk().inspect(|disk| Checkpoint::read(disk).map_or(Level::ONE, |it| it.level))
    }

    /// Recovers the folder, unless the replica runs already. An armed fault may strike meanwhile.
    pub fn start(&self) {
        if self.is_up() {
            return;
        }
        let Settings { segment_bytes, retain_segments, memtable_bytes, reserve_bytes, .. } =
            self.settings;
        let open =
            |disk: &dyn Disk| store::open(disk, self.shard, fastrand::u64(1..), segment_bytes);
        let Some(recovered) = self.on_disk(open) else { return };
        trace!(
            "{} starts at event {}: {:?}",
            self.name, recovered.state.ledger.applied, recovered.summary
        );
        let config = Config {
            name: self.name.clone(),
            url: self.url(),
            segment_bytes,
            retain_segments,
            memtable_bytes,
            snapshot_bytes: self.settings.snapshot_bytes,
            reserve_bytes,
            seed: fastrand::u64(..),
            supported_level: self.supported_level.get(),
        };
        let replica = Replica::new(config, recovered, self.now()).expect("a replica starts");
        self.process.replace(Some(Process::new(replica)));
        self.check_state();
        self.keep_ticking();
    }

    /// Ends the process, and checks the folder that it leaves. A power loss also strikes a machine
    /// whose process is dead.
    pub fn crash(&self, fault: Fault) {
        trace!("{} dies: {fault:?}", self.name);
        self.follow_log();
        self.life.update(|life| life + 1);
        self.paused_until_us.set(0);
        let process = self.process.take();
        if fault == Fault::PowerLoss {
            self.disk().lose_power();
        } else if let Some(process) = process {
            (self.outlet)(self, Outgoing::Closed(process.replica.id()));
        }
        if self.disk().inspect(|disk| disk.read("checkpoint").is_ok()) {
            self.verify();
        }
    }

    /// Replaces the disk with a blank one. The replica stays down.
    pub fn wipe(&self) {
        self.crash(Fault::Kill);
        trace!("{} is wiped", self.name);
        self.disk.take();
        self.followed.set(0);
    }

    /// As SIGSTOP does: all input waits.
    pub fn pause(&self, ms: u64) {
        trace!("{} pauses for {ms} ms", self.name);
        self.paused_until_us.set(clock::now_us() + ms * MS);
    }

    /// Appends and jobs wait, while the process runs on.
    pub fn hang_disk(&self, ms: u64) {
        trace!("the disk of {} hangs for {ms} ms", self.name);
        self.hung_until_us.set(clock::now_us() + ms * MS);
    }

    pub fn verify(&self) -> Verified {
        let verified = self.disk().inspect(|disk| store::verify_disk(disk));
        verified.unwrap_or_else(|cause| panic!("the folder of {} is wrong: {cause:#}", self.name))
    }

    /// Has the present state compared with the shard's log, when that is replayed.
    pub(crate) fn check_state(&self) {
        self.follow_log();
        self.look(|replica| self.log.borrow_mut().picture(&self.name, replica.state()));
    }

    /// Call it before anything that may remove events.
    fn follow_log(&self) {
        self.look(|replica| {
            let level = replica.state().ledger.level();
            assert!(level <= self.supported_level.get(), "{} is too old for {level}", self.name);
            let from = self.followed.get() + 1;
            self.disk()
                .inspect(|disk| self.log.borrow_mut().follow(&self.name, replica, disk, from));
            self.followed.update(|followed| followed.max(replica.state().ledger.applied));
        });
    }

    /// `None` if the process died of it. Only a fault may make `job` fail.
    pub(crate) fn on_disk<T>(&self, job: impl FnOnce(&dyn Disk) -> Result<T>) -> Option<T> {
        let disk = self.disk();
        match (job(&disk), disk.take_strike()) {
            (Ok(result), None | Some(Fault::IoError)) => Some(result),
            (Err(cause), None) => panic!("{} failed on a sound disk: {cause:#}", self.name),
            (_, Some(fault)) => {
                self.crash(fault);
                None
            }
        }
    }

    fn now(&self) -> Now {
        let steady_ms = clock::now_us() * self.pace / 100 / MS;
        Now { steady_ms, wall_us: clock::wall_ms(self.skew_ms.get()) * MS + clock::now_us() % MS }
    }
}
