//! The operator's process: it holds or awaits the Lease, and runs the controllers until it is stopped.

use anyhow::{Context, anyhow};
use k8s_openapi::api::core::v1::Namespace;
use kube::api::ListParams;
use kube::{Api, Client};
use tokio::net::TcpListener;
use tokio::runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

use crate::cluster::{Leadership, Writer};
use crate::config::Config;
use crate::crd::Shard;
use crate::health::Health;
use crate::metrics::Metrics;
use crate::{controllers, server, shard};

const PORT: u16 = 8080;

pub async fn run(mut config: Config) -> anyhow::Result<()> {
    let (metrics, health) = (Metrics::new()?, Health::default());
    let mut terminate = signal(SignalKind::terminate())?;
    config.platform.detect_network();
    let address = config.platform.any_address(PORT);
    let listener =
        TcpListener::bind(&address).await.context(format!("cannot listen on {address}"))?;
    tokio::spawn(server::serve(listener, metrics.registry.clone(), health.clone()));
    let client = Client::try_default().await.context("cannot find the Kubernetes API server")?;
    config.platform.detect_user(&client).await?;
    tracing::info!(platform = ?config.platform, "starting");
    let mut leadership = Leadership::new(client.clone(), &config);

    // On a thread of their own, so that a backlog of reconciles cannot cost the Lease or a probe.
    let workers = runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let (announce, elected) = oneshot::channel();
    let controllers = workers.spawn(controllers::run(config.clone(), metrics, health, elected));
    let lead = async {
        leadership.win().await;
        tracing::info!("holding the Lease");
        // If the controllers have ended, their result says why.
        announce.send(()).ok();
        leadership.hold().await;
    };
    let result = tokio::select! {
        () = lead => Err(anyhow!("the Lease could not be renewed: starting again")),
        ended = controllers => ended.unwrap_or_else(|panic| Err(panic.into())),
        _ = terminate.recv() => Ok(()),
    };
    workers.shutdown_background();
    result?;
    let resigned = leadership.resign().await;
    release_own_namespace(client, &config).await?;
    Ok(resigned?)
}

/// When a namespace is deleted its pods go first, and no operator would be left to remove the
/// finalizers of the Shards beside it.
async fn release_own_namespace(client: Client, config: &Config) -> anyhow::Result<()> {
    let name = &config.pod_namespace;
    let is_watched = config.watch_namespace.is_empty() || config.watch_namespace == *name;
    let namespace = Api::<Namespace>::all(client.clone()).get(name).await?;
    let writer = Writer(client);
    let mut is_done = !is_watched || namespace.metadata.deletion_timestamp.is_none();
    while !is_done {
        is_done = true;
        for shard in writer.api::<Shard>(name).list(&ListParams::default()).await? {
            is_done &= shard::release(&writer, &shard.0).await?;
        }
    }
    Ok(())
}
