//! What the tests share.

mod api;
mod authority;
mod half_done;
mod raw;
mod site;

use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};
pub use xashard_e2e::local::{Cluster, Signal};

pub use self::api::{Api, Said};
pub use self::authority::CertificateAuthority;
pub use self::half_done::{HalfDone, now_ms};
pub use self::raw::{raw_connection, raw_exchange, read_answer, read_until};
pub use self::site::{ADMIN, APPLICATION, Site, TOKENS, form, member};

pub const BINARY: &str = env!("CARGO_BIN_EXE_xashard");
/// When a test gives up.
pub const PATIENCE: Duration = Duration::from_secs(90);

pub async fn cluster(shards: &[&str], replicas: u16, env: &[(&str, &str)]) -> Cluster {
    let builder = Cluster::builder(BINARY).shards(shards).replicas(replicas);
    env.iter().fold(builder, |builder, (name, value)| builder.env(name, value)).start().await
}

pub async fn one_replica() -> (Cluster, Api) {
    let cluster = cluster(&["east"], 1, &[]).await;
    let api = primary(&cluster, "east").await;
    (cluster, api)
}

pub async fn primary(cluster: &Cluster, shard: &str) -> Api {
    Api::new(&cluster.primary(shard).await.url, None)
}

/// All but the primary.
pub async fn replicas(cluster: &Cluster, shard: &str) -> Vec<Api> {
    cluster.roles(shard).await.1.iter().map(|replica| Api::new(&replica.url, None)).collect()
}

/// After SIGKILL.
pub async fn restart(cluster: &Cluster) {
    cluster.kill_shard("east").await;
    cluster.wait_healthy().await;
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    xashard_e2e::local::eventually(what, async || holds().await.then_some(())).await;
}

pub fn get(key: &str) -> Value {
    json!({"op": "get", "table": "t", "key": key})
}

pub fn put(key: &str, value: impl Serialize) -> Value {
    json!({"op": "put", "table": "t", "key": key, "value": value})
}

pub fn add(key: &str, by: i64) -> Value {
    json!({"op": "add", "table": "t", "key": key, "by": by})
}

pub fn on(shard: &str, mut op: Value) -> Value {
    op["shard"] = shard.into();
    op
}
