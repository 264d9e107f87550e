//! `xashard serve`: one replica, from its flags to a clean stop.

mod logging;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpSocket;
use tokio::signal::unix::{SignalKind, signal};
use xashard_client::Address;

use self::logging::Logging;
use crate::http::{Limits, Server, accept, dialer};
use crate::metrics::Metrics;
use crate::routing::Dispatcher;
use crate::runtime;
use crate::runtime::Settings;
use crate::security::{BrowserGuard, CredentialFiles};

const BACKLOG: u32 = 4096;
const DRAIN_TIME: Duration = Duration::from_secs(2);
/// For the requests that outlast the drain to hear that they have failed.
const REFUSAL_TIME: Duration = Duration::from_millis(500);

#[derive(clap::Args, Clone)]
pub struct Options {
    #[command(flatten)]
    settings: Settings,
    /// The address for clients, peers, metrics and health
    #[arg(long, env = "XASHARD_LISTEN", value_name = "IP:PORT", default_value = "127.0.0.1:7400")]
    listen: SocketAddr,
    /// The URL at which other replicas reach this one [default: from --listen]
    #[arg(long, env = "XASHARD_ADVERTISE", value_name = "URL")]
    advertise: Option<Address>,
    /// Close a connection that is over a second old after a forwarded answer or a 503, so that the
    /// clients of a load balancer end up at the primary
    #[arg(long, env = "XASHARD_BEHIND_LOAD_BALANCER", value_parser = clap::builder::BoolishValueParser::new())]
    behind_load_balancer: bool,
    #[command(flatten)]
    credentials: CredentialFiles,
    /// Listen beyond loopback with no tokens: whoever reaches the port is an administrator
    #[arg(long, env = "XASHARD_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    insecure: bool,
    /// How long a transaction across shards may take to commit, and its outcome be asked for
    #[arg(long, env = "XASHARD_DECISION_RETENTION_SECONDS", default_value_t = 600, value_parser = clap::value_parser!(u32).range(1..))]
    decision_retention_seconds: u32,
    /// How long an Idempotency-Key is kept at least
    #[arg(long, env = "XASHARD_IDEMPOTENCY_RETENTION_SECONDS", default_value_t = 86_400, value_parser = clap::value_parser!(u32).range(1..))]
    idempotency_retention_seconds: u32,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    logging: Logging,
}

/// Runs until SIGTERM or SIGINT. A fault of the disk ends it with an error.
pub fn run(mut options: Options) -> anyhow::Result<()> {
    ensure!(
        options.listen.ip().is_loopback()
            || options.credentials.admin_token_file.is_some()
            || options.insecure,
        "{} is not a loopback address, and no token protects it: give --admin-token-file, or --insecure",
        options.listen
    );
    options.logging.start(&options.settings.shard, &options.settings.name)?;
    options.limits = options.limits.within_open_files(allow_all_files())?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let served = runtime.block_on(serve(options));
    // A DNS lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    served
}

async fn serve(options: Options) -> anyhow::Result<()> {
    let shard = options.settings.shard.clone();
    let credentials = options.credentials.clone().watch(shard.clone())?;
    // Bound now, to fail early, but listening only after recovery, so that until then callers are
    // refused and know that nothing was sent.
    let cannot_listen = || format!("cannot listen on {}: choose another --listen", options.listen);
    let socket = bind(options.listen).with_context(cannot_listen)?;
    let url = advertised(&options, socket.local_addr()?)?;

    let metrics = Arc::new(Metrics::new(&shard)?);
    let dial = dialer(shard.clone(), credentials.clone());
    let (handle, replica) =
        runtime::start(options.settings, url.to_string(), dial, &metrics.registry)?;
    let mut replica = tokio::spawn(replica);

    let (outgoing, surplus) =
        (options.limits.outgoing_connections, options.limits.surplus_connections);
    let dispatcher = Dispatcher::new(shard, handle.clone(), credentials.clone(), outgoing, surplus);
    dispatcher.start_upkeep(
        Duration::from_secs(options.decision_retention_seconds.into()),
        Duration::from_secs(options.idempotency_retention_seconds.into()),
        metrics.clone(),
    );
    let browsers = BrowserGuard { own_host: url.authority().into(), any_host: options.insecure };
    let server = Arc::new(Server::new(dispatcher, credentials, browsers, metrics, options.limits));

    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let listener = socket.listen(BACKLOG).with_context(cannot_listen)?;
    let accepting = tokio::spawn(accept(listener, server.clone(), options.behind_load_balancer));
    tracing::info!(%url, version = env!("CARGO_PKG_VERSION"), "listening");

    tokio::select! {
        ended = &mut replica => return ended?,
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    handle.hand_over().await;
    accepting.abort();
    server.drain(DRAIN_TIME).await;
    handle.stop().await;
    server.await_answers(REFUSAL_TIME).await;
    replica.await?
}

fn bind(address: SocketAddr) -> std::io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address).map(|()| socket)
}

fn advertised(options: &Options, bound: SocketAddr) -> anyhow::Result<Address> {
    let secure = options.credentials.tls_cert.is_some();
    let scheme = if secure { "https" } else { "http" };
    let url: Address = match &options.advertise {
        Some(url) => url.clone(),
        None if bound.ip().is_unspecified() => {
            format!("{scheme}://localhost:{}", bound.port()).parse()?
        }
        None => format!("{scheme}://{bound}").parse()?,
    };
    ensure!(
        url.is_secure() == secure,
        "--advertise is {url}, but the node speaks {scheme}: use that scheme"
    );
    Ok(url)
}

/// Raises the soft limit on open files, which is often only 1,024, and returns it.
fn allow_all_files() -> u64 {
    let limit = getrlimit(Resource::Nofile);
    // macOS has no hard limit, but refuses a soft one above 10,240.
    let wanted = limit.maximum.or(limit.current.max(Some(10_240)));
    setrlimit(Resource::Nofile, Rlimit { current: wanted, ..limit }).ok();
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
