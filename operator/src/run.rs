//! The operator's process: it waits for the Lease, then runs the controllers until it is stopped.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, anyhow};
use futures::StreamExt;
use futures::future::BoxFuture;
use k8s_openapi::api::core::v1::Namespace;
use kube::api::ListParams;
use kube::runtime::controller::{self, Action};
use kube::runtime::{Controller, watcher};
use kube::{Api, Client, ResourceExt};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};

use crate::cluster::{Caches, Leadership, Object, Writer, watched};
use crate::config::Config;
use crate::context::Context;
use crate::crd::{Shard, XaResolution};
use crate::metrics::Metrics;
use crate::names::namespace;
use crate::{keys, resolution, server, shard};

const ADDRESS: &str = "0.0.0.0:8080";
/// Whatever a reconcile waits for, it gives way to the next after this long.
const RECONCILE_TIMEOUT: Duration = Duration::from_secs(30);
const UNLIMITED: u16 = 0;

pub async fn run(config: Config) -> anyhow::Result<()> {
    let metrics = Metrics::new()?;
    let listener =
        TcpListener::bind(ADDRESS).await.context(format!("cannot listen on {ADDRESS}"))?;
    tokio::spawn(server::serve(listener, metrics.registry.clone()));
    let client = Client::try_default().await.context("cannot find the Kubernetes API server")?;
    let mut leadership = Leadership::new(client.clone(), &config);
    let mut terminate = signal(SignalKind::terminate())?;

    let lead = async {
        leadership.win().await;
        tracing::info!("holding the Lease");
        tokio::select! {
            () = leadership.hold() => Err(anyhow!("the Lease could not be renewed: starting again")),
            result = control(client.clone(), config.clone(), metrics) => result,
        }
    };
    tokio::select! {
        result = lead => return result,
        _ = terminate.recv() => tracing::info!("stopping"),
    }
    let resigned = leadership.resign().await;
    release_own_namespace(client, &config).await?;
    Ok(resigned?)
}

async fn control(client: Client, config: Config, metrics: Metrics) -> anyhow::Result<()> {
    let caches = Caches::start(&client, &config).await?;
    let context = Arc::new(Context::new(config, Writer(client), caches, metrics));
    let forget = async {
        loop {
            sleep(Duration::from_secs(2)).await;
            context.forget_deleted_shards();
        }
    };
    let follow = Loop::<Shard> {
        kind: "status",
        concurrency: UNLIMITED,
        reconcile: |context, shard| Box::pin(shard::follow(context, shard)),
        backoff: |_, _| Duration::from_secs(1),
    };
    let manage = Loop::<Shard> {
        kind: "shard",
        concurrency: UNLIMITED,
        reconcile: |context, shard| Box::pin(shard::manage(context, shard)),
        backoff: |context, shard| {
            Duration::from_millis(250 << context.memory(shard).notes().failures.min(6))
        },
    };
    let resolve = Loop::<XaResolution> {
        kind: "resolution",
        concurrency: 1,
        reconcile: |context, run| Box::pin(resolution::reconcile(context, run)),
        backoff: |_, _| Duration::from_secs(5),
    };
    tokio::join!(
        follow.run(context.clone()),
        manage.run(context.clone()),
        resolve.run(context.clone()),
        keys::run(context.clone()),
        forget,
    );
    Ok(())
}

/// Gives the time until the next run, or nothing to wait for a change.
type Reconciled<'a> = BoxFuture<'a, anyhow::Result<Option<Duration>>>;

struct Loop<K> {
    kind: &'static str,
    concurrency: u16,
    reconcile: for<'a> fn(&'a Context, &'a K) -> Reconciled<'a>,
    backoff: fn(&Context, &K) -> Duration,
}

#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
struct Failure(anyhow::Error);

impl<K: Object> Loop<K> {
    async fn run(self, context: Arc<Context>) {
        let Self { kind, concurrency, reconcile, backoff } = self;
        let reconcile = move |object: Arc<K>, context: Arc<Context>| async move {
            let result = timeout(RECONCILE_TIMEOUT, reconcile(&context, &object)).await;
            let result = result.unwrap_or_else(|_| Err(anyhow!("the reconcile took too long")));
            context.metrics.count_reconcile(kind, result.is_ok());
            Ok(result.map_err(Failure)?.map_or(Action::await_change(), Action::requeue))
        };
        let on_failure = move |object: Arc<K>, failure: &Failure, context: Arc<Context>| {
            tracing::warn!(
                kind,
                namespace = namespace(&*object),
                name = object.name_any(),
                "{failure}"
            );
            Action::requeue(backoff(&context, &object))
        };
        Controller::new(watched(&context.writer.0, &context.config), watcher::Config::default())
            .with_config(controller::Config::default().concurrency(concurrency))
            .run(reconcile, on_failure, context)
            .for_each(async |_| ())
            .await;
    }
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
            is_done &= shard::release(&writer, &shard).await?;
        }
    }
    Ok(())
}
