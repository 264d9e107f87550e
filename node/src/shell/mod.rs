//! Runs the core on tokio, with a real folder, real peers and a real clock.

mod appender;
mod clock;
mod conversation;
mod driver;
mod handle;
mod held_events;
mod input;
mod links;
mod meters;
mod peer_wire;
mod quick_run;
mod settings;
mod streams;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
pub use handle::Handle;
pub use held_events::HeldEvents;
pub use links::Dial;
use prometheus::Registry;
pub use settings::{Settings, dns_label};
use tokio::sync::{Mutex, mpsc, watch};
use tokio::time::Instant;
pub use xashard_client::Stream;

use self::appender::Appender;
use self::clock::Clock;
use self::driver::{Books, Driver};
use self::links::Links;
use self::meters::Meters;
use self::peer_wire::Greeting;
use self::quick_run::QuickRun;
use crate::disk::Folder;
use crate::replica::{Config, Replica};
use crate::storage::{self, Summary};

const QUEUED_BLOCKERS: usize = 1_024;

/// Recovers the folder. The future runs the replica until [`Handle::stop`] or a disk fault.
pub fn start(
    settings: Settings,
    url: String,
    dial: Dial,
    registry: &Registry,
) -> Result<(Handle, impl Future<Output = Result<()>> + Send + use<>)> {
    let clock = Clock::start();
    let Settings {
        shard,
        name,
        dir,
        segment_bytes,
        retain_segments,
        memtable_bytes,
        cache_bytes,
        reserve_bytes,
        quick_run_us,
    } = settings;
    let folder = Arc::new(Folder::create(&dir, cache_bytes)?);
    let recovered = storage::open(&*folder, &shard, streams::random_id(), segment_bytes)?;
    let (ledger, now) = (&recovered.state.ledger, clock.at(Instant::now()));
    let Summary { checkpoint, committed, rolled_back, prepared, torn_bytes } = recovered.summary;
    let gtid = ledger.lineage.gtid(ledger.applied);
    tracing::info!(%gtid, checkpoint, committed, rolled_back, prepared, torn_bytes, took_ms = now.steady_ms, "recovered");

    let meters = Meters::new(registry, &recovered.summary)?;
    let (retain_segments, memtable_bytes) = (retain_segments.into(), memtable_bytes as usize);
    let config = Config {
        name,
        url,
        segment_bytes,
        retain_segments,
        memtable_bytes,
        reserve_bytes,
        seed: streams::random_id(),
    };
    let replica = Replica::new(config, recovered, now)?;
    let id = replica.id();
    let (inputs, input_queue) = mpsc::unbounded_channel();
    let (blockers, blocker_queue) = mpsc::channel(QUEUED_BLOCKERS);
    let outlook = watch::Sender::new(replica.outlook());
    let handle = Handle(Arc::new(handle::Shared {
        shard: shard.clone(),
        id,
        folder: folder.clone(),
        inputs: inputs.clone(),
        outlook: outlook.subscribe(),
        blockers: Mutex::new(blocker_queue),
        installing: Mutex::default(),
    }));
    let greeting = Greeting { shard, uid: None, from: id, to: id, brings_clone: false };
    let processors = std::thread::available_parallelism().map_or(1, usize::from);
    let driver = Driver {
        appender: Appender::start(folder.clone(), inputs.clone(), meters.clone())?,
        quick_run: QuickRun::new(Duration::from_micros(quick_run_us), processors),
        links: Links::new(dial, greeting, inputs.clone()),
        held_events: HeldEvents::default(),
        books: Books::default(),
        replica,
        clock,
        folder,
        inputs,
        outlook,
        blockers,
        meters,
    };
    Ok((handle, driver.run(input_queue)))
}
