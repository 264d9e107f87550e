//! The operator's loops: one while it stands by, and the rest once it leads.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use futures::StreamExt;
use futures::future::BoxFuture;
use kube::runtime::controller::{self, Action};
use kube::runtime::{Controller, watcher};
use kube::{Client, ResourceExt};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use crate::cluster::{Caches, Lenient, Object, Writer, watched};
use crate::config::Config;
use crate::context::Context;
use crate::crd::{Archive, Shard, XaResolution};
use crate::health::Health;
use crate::metrics::Metrics;
use crate::names::namespace;
use crate::{archive, keys, resolution, shard, slots};

/// Whatever a reconcile waits for, it gives way to the next after this long.
const RECONCILE_TIMEOUT: Duration = Duration::from_secs(30);
const UNLIMITED: u16 = 0;

pub async fn run(
    config: Config,
    metrics: Metrics,
    health: Health,
    elected: oneshot::Receiver<()>,
) -> anyhow::Result<()> {
    let client = Client::try_default().await?;
    let caches = Caches::start(&client, &config, &health).await?;
    let context = Arc::new(Context::new(config, Writer(client), caches, metrics));
    let stand_in = Loop::<Shard> {
        kind: "status",
        concurrency: UNLIMITED,
        reconcile: |context, shard| Box::pin(shard::stand_in(context, shard)),
        backoff: |_, _| Duration::from_secs(1),
    };
    tokio::select! {
        () = stand_in.run(context.clone()) => {}
        () = keep_house(&context, &health, false) => {}
        result = elected => result?,
    }
    tokio::join!(lead(context.clone()), keep_house(&context, &health, true));
    Ok(())
}

async fn keep_house(context: &Context, health: &Health, leads: bool) {
    loop {
        health.pulse(Instant::now());
        context.metrics.active.set((leads && health.trouble(Instant::now()).is_none()).into());
        context.forget_the_deleted();
        sleep(Duration::from_secs(2)).await;
    }
}

async fn lead(context: Arc<Context>) {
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
    let archive = Loop::<Archive> {
        kind: "archive",
        concurrency: UNLIMITED,
        reconcile: |context, archive| Box::pin(archive::reconcile(context, archive)),
        backoff: |_, _| Duration::from_secs(5),
    };
    tokio::join!(
        archive.run(context.clone()),
        follow.run(context.clone()),
        manage.run(context.clone()),
        resolve.run(context.clone()),
        slots::run(context.clone()),
        keys::run(context),
    );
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
        let reconcile = move |object: Arc<Lenient<K>>, context: Arc<Context>| async move {
            let result = timeout(RECONCILE_TIMEOUT, reconcile(&context, &object.0)).await;
            let result = result.unwrap_or_else(|_| Err(anyhow!("the reconcile took too long")));
            context.metrics.count_reconcile(kind, result.is_ok());
            Ok(result.map_err(Failure)?.map_or(Action::await_change(), Action::requeue))
        };
        let on_failure =
            move |object: Arc<Lenient<K>>, failure: &Failure, context: Arc<Context>| {
                tracing::warn!(
                    kind,
                    namespace = namespace(&*object),
                    name = object.name_any(),
                    "{failure}"
                );
                Action::requeue(backoff(&context, &object.0))
            };
        let objects = watched::<K>(&context.writer.0, &context.config);
        Controller::new(objects, watcher::Config::default().page_size(50))
            .with_config(controller::Config::default().concurrency(concurrency))
            .run(reconcile, on_failure, context)
            .for_each(async |_| ())
            .await;
    }
}
