//! `xashard archive run`.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;
use xashard_client::{Code, Error};

use super::monitor::Monitor;
use super::{Place, Restorable, spans};
use crate::archive::{Archiver, Destination, Round, Schedule, Source};
use crate::cli::output::{note, or_dash};
use crate::cli::remote::Remote;

const ROUND_EVERY: Duration = Duration::from_secs(3);
/// While a mark waits for a base, each pause is so much longer than the last.
const SHORT_PAUSE: Duration = Duration::from_millis(250);
/// `--once` outlasts a failover, and then gives up.
const FAILURES_ONCE: u32 = 4;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    place: Place,
    /// End once the archive holds all that was acknowledged before the start
    #[arg(long)]
    once: bool,
    /// How often each shard gets a new base backup
    #[arg(long, default_value = "24h", value_name = "DURATION", value_parser = duration)]
    base_every: Duration,
    /// How far back a restore can go
    #[arg(long, default_value = "7d", value_name = "DURATION", value_parser = duration)]
    retain: Duration,
    /// Serve /status, /metrics and /healthz here, without a token
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// Only serve what the archive holds: change nothing, and ask no shard
    #[arg(long, requires = "listen", conflicts_with = "once")]
    read_only: bool,
}

pub async fn run(remote: &Remote, options: Options) -> Result<()> {
    let Options { place, once, base_every, retain, listen, read_only } = options;
    let stopped = stop_signal()?;
    let open = if read_only { Destination::open } else { Destination::create };
    let destination = open(&place.destination)?;
    let monitor = Monitor::new(destination.clone());
    if let Some(address) = listen {
        monitor.serve(address).await?;
    }
    let source = Source::new(remote.endpoint.clone(), remote.access.clone())?;
    let schedule = Schedule { base_every, retain, is_once: once };
    let mut archiver = Archiver::new(source, destination.clone(), schedule, note);
    let work = async {
        match read_only {
            true => watch(&destination, &monitor).await,
            false => keep(&mut archiver, &monitor, once).await,
        }
    };
    tokio::select! {
        result = work => result?,
        () = stopped => match once {
            true => bail!("stopped before the archive held everything"),
            false => return Ok(()),
        },
    }
    let span = archiver.span().as_ref().map(Restorable::from).unwrap_or_default();
    let (from, to, shards) =
        (or_dash(span.from.as_ref()), or_dash(span.to.as_ref()), span.shards.join(", "));
    remote.output.show(&span, || format!("{destination} can restore {shards} from {from} to {to}"))
}

async fn keep(archiver: &mut Archiver, monitor: &Monitor, once: bool) -> Result<(), Error> {
    let (mut failures, mut waits): (u32, u32) = (0, 0);
    loop {
        let began = Instant::now();
        let round = archiver.round().await;
        monitor.show(Vec::from_iter(archiver.span()), archiver.gaps());
        waits = if matches!(round, Ok(Round::Archived)) { 0 } else { waits.saturating_add(1) };
        let pause = match round {
            Ok(Round::Archived) => {
                monitor.note_archived(began);
                monitor.note_problem(archiver.trouble());
                match once {
                    true if archiver.is_busy() => ROUND_EVERY / 3,
                    true => return Ok(()),
                    false => ROUND_EVERY,
                }
            }
            Ok(Round::Waiting | Round::Overtaken) => ROUND_EVERY.min(SHORT_PAUSE * waits),
            Err(error) => {
                failures += 1;
                if once && (error.code != Code::Unavailable || failures == FAILURES_ONCE) {
                    // Whatever was stored does no harm.
                    return Err(error.with(|error| error.safe_to_retry = true));
                }
                monitor.note_failure(&error);
                if once { ROUND_EVERY / 3 } else { ROUND_EVERY }
            }
        };
        sleep(pause.saturating_sub(began.elapsed())).await;
    }
}

async fn watch(destination: &Destination, monitor: &Monitor) -> Result<(), Error> {
    loop {
        match spans(destination).await {
            Ok(spans) => {
                monitor.show(spans, 0);
                monitor.note_problem(None);
            }
            Err(error) => monitor.note_failure(&error),
        }
        sleep(ROUND_EVERY).await;
    }
}

/// From the call on, SIGINT and SIGTERM only end the future.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let units = [('s', 1), ('m', 60), ('h', 3_600), ('d', 86_400)];
    let seconds = units.into_iter().find_map(|(unit, seconds): (char, u64)| {
        let count: u32 = text.strip_suffix(unit)?.parse().ok()?;
        (count > 0).then_some(u64::from(count) * seconds)
    });
    seconds
        .map(Duration::from_secs)
        .ok_or("write a number above 0 and a unit, such as 90s, 30m, 24h or 7d")
}
