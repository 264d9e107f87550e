//! Runs the core on tokio, with a real folder, real peers and a real clock.
//!
//! # How it works
//!
//! One task, the `driver`, owns the [`Replica`]. All else reaches it as an `Input` on one channel:
//! requests through a [`Handle`], messages from the tasks of the connections, and word from other
//! threads that a sync or a job has ended. In each turn the driver feeds the core, polls it, and
//! starts the effects that come out. It never waits for one.
//!
//! | File | Job |
//! |---|---|
//! | `askers` | Who waits for which answer |
//! | `requests`, `prefetch` | The requests that wait for the core; bringing their rows into the cache |
//! | `appender` | The binlog's thread |
//! | `links`, `conversation`, `peer_wire` | Which connection a message takes; one connection; its bytes |
//! | `own_address` | The check that keeps a copied folder away from the original's peers |
//! | `streams` | Clones and backups, between the network and blocking code |
//! | `upkeep` | Looking for damage, and giving back space, in the background |
//!
//! # Hard rules
//!
//! - The driver shares its thread with HTTP and with the peers' sockets. So a turn takes requests
//!   for a few milliseconds only, and a driver with more to do yields before it goes on.
//! - Peers' messages and completions go before requests, and before the tick. Ticks that were
//!   missed are not made up. So a replica that was busy does not take its primary for silent.
//! - Clients' requests reach the core in the order in which they came, so that a rollback cannot pass its start.
//! - No message reaches the core before the greeting has named this shard, uid and member.
//! - A replica dials no peer before it knows that its member URL leads to this process.
//! - A failed sync, job or prefetch ends the replica.
//!
//! # Left out
//!
//! Who may connect, and TLS: [`Dial`] and [`Handle::accept_peer`] deal in streams that are
//! authenticated already.

mod appender;
mod askers;
mod clock;
mod conversation;
mod driver;
mod handle;
mod input;
mod links;
mod meters;
mod own_address;
mod peer_wire;
mod prefetch;
mod requests;
mod settings;
mod streams;
mod upkeep;

use std::sync::Arc;

use anyhow::Result;
pub use handle::{Handle, into_error};
pub use input::Charged;
pub use links::Dial;
use prometheus::Registry;
pub use settings::{Settings, dns_label};
use tokio::sync::{Mutex, mpsc, watch};
use tokio::time::Instant;
pub use xashard_client::Stream;

use self::appender::Appender;
use self::askers::Askers;
use self::clock::Clock;
use self::driver::Driver;
use self::links::Links;
use self::meters::Meters;
use self::own_address::OwnAddress;
use self::requests::Requests;
use self::upkeep::Upkeep;
use crate::budget::Budget;
use crate::format::{Greeting, Level};
use crate::replica::{Config, Replica};
use crate::store;
use crate::store::Summary;
use crate::store::disk::Folder;

/// For the large answers that their clients have not yet read.
const ANSWER_BYTES: usize = 64 << 20;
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
        snapshot_bytes,
        reserve_bytes,
        scrub_bytes_per_second,
        skip_address_check,
        ..
    } = settings;
    let folder = Arc::new(Folder::create(&dir, cache_bytes)?);
    let recovered = store::open(&*folder, &shard, streams::random_id(), segment_bytes)?;
    let (ledger, now) = (&recovered.state.ledger, clock.at(Instant::now()));
    let Summary { checkpoint, committed, rolled_back, prepared, torn_bytes } = recovered.summary;
    let gtid = ledger.lineage.gtid(ledger.applied);
    tracing::info!(%gtid, checkpoint, committed, rolled_back, prepared, torn_bytes, took_ms = now.steady_ms, "recovered");

    let own_address = OwnAddress::new(skip_address_check || ledger.lineage.uid().is_none());
    let meters = Meters::new(registry, &recovered.summary)?;
    let (retain_segments, memtable_bytes) = (retain_segments.into(), memtable_bytes as usize);
    let config = Config {
        name,
        url,
        segment_bytes,
        retain_segments,
        memtable_bytes,
        snapshot_bytes: snapshot_bytes as usize,
        reserve_bytes,
        seed: streams::random_id(),
        supported_level: Level::HIGHEST,
    };
    let replica = Replica::new(config, recovered, now)?;
    let id = replica.id();
    let (inputs, input_queue) = mpsc::unbounded_channel();
    let (blockers, blocker_queue) = mpsc::channel(QUEUED_BLOCKERS);
    let routing_state = watch::Sender::new(replica.routing_state());
    let answers = Budget::new(ANSWER_BYTES);
    let handle = Handle(Arc::new(handle::Shared {
        shard: shard.clone(),
        id,
        own_address: own_address.clone(),
        folder: folder.clone(),
        inputs: inputs.clone(),
        routing_state: routing_state.subscribe(),
        blockers: Mutex::new(blocker_queue),
        installing: Mutex::default(),
        answers: answers.clone(),
    }));
    let greeting =
        Greeting { level: Level::ONE, shard, uid: None, from: id, to: id, brings_clone: false };
    let upkeep = Upkeep {
        folder: folder.clone(),
        member: id.0,
        scrub_bytes_per_second,
        scrubbed_bytes: meters.scrubbed_bytes.clone(),
        scrubs: meters.scrubs.clone(),
    };
    if !own_address.is_confirmed() {
        tokio::spawn(own_address.clone().check(
            dial.clone(),
            greeting.clone(),
            handle.routing_state(),
        ));
    }
    let driver = Driver {
        appender: Appender::start(folder.clone(), inputs.clone(), meters.clone())?,
        links: Links::new(dial, greeting, own_address, inputs.clone()),
        askers: Askers::new(answers, meters.commit_seconds.clone()),
        requests: Requests::new(folder.clone(), inputs.clone()),
        last_gauges: replica.gauges(),
        replica,
        clock,
        folder,
        inputs,
        routing_state,
        blockers,
        meters,
    };
    Ok((handle, upkeep.beside(driver.run(input_queue))))
}
