//! Inputs that many tests share.

use serde_json::{Value, json};

use crate::config::Config;
use crate::crd::{Archive, Shard, ShardStatus};

pub fn config() -> Config {
    Config {
        image: "xashard:first".into(),
        image_pull_policy: "IfNotPresent".into(),
        image_pull_secrets: String::new(),
        watch_namespace: String::new(),
        pod_name: "operator".into(),
        pod_namespace: "system".into(),
        secure: true,
        network_policy: true,
        watch_nodes: true,
        platform: Default::default(),
    }
}

/// The Shard `east` in the namespace `shop`, whose data has the uid `uid`.
pub fn shard(replicas: i32) -> Shard {
    let spec = json!({"replicas": replicas, "storage": {"size": "1Gi"}});
    let mut shard = Shard::new("east", serde_json::from_value(spec).unwrap());
    shard.metadata.namespace = Some("shop".into());
    shard.metadata.uid = Some("object".into());
    let (uid, default_image) = (Some("uid".into()), config().image);
    shard.status = Some(ShardStatus { uid, default_image, tls: true, ..ShardStatus::default() });
    shard
}

/// The Archive `vault` in the namespace `shop`.
pub fn archive(destination: Value) -> Archive {
    let spec = serde_json::from_value(json!({"destination": destination})).unwrap();
    let mut archive = Archive::new("vault", spec);
    archive.metadata.namespace = Some("shop".into());
    archive.metadata.uid = Some("archive".into());
    archive
}
