//! What a pod needs to reach an Archive's destination.

use serde_json::{Value, json};

use super::merge::merge;
use super::pod::{literal, variable};
use crate::crd::{Bucket, Destination};
use crate::names::CONTAINER;

const VOLUME_DIR: &str = "/archive";
const CA_DIR: &str = "/etc/archive";

/// As `xashard archive` takes it.
pub fn location(destination: &Destination) -> &str {
    destination.s3.as_ref().map_or(VOLUME_DIR, |bucket| &bucket.url)
}

pub fn give_access(pod: &mut Value, destination: &Destination, writes: bool) {
    if let Some(claim) = &destination.claim {
        let volume = json!({"name": "archive", "persistentVolumeClaim": {"claimName": claim.name}});
        mount(pod, volume, VOLUME_DIR, writes);
        // The kubelet makes the folder, so that a reader finds a new archive empty and not missing.
        let folder = json!({"name": "archive", "subPath": claim.path});
        merge(pod, &json!({"containers": [{"name": CONTAINER, "volumeMounts": [folder]}]}));
    }
    let Some(bucket) = &destination.s3 else { return };
    merge(pod, &json!({"containers": [{"name": CONTAINER, "env": environment(bucket)}]}));
    if let Some(name) = &bucket.ca_secret_name {
        let secret = json!({"secretName": name, "items": [{"key": "ca.crt", "path": "ca.crt"}]});
        mount(pod, json!({"name": "archive-ca", "secret": secret}), CA_DIR, false);
    }
}

pub fn mount(pod: &mut Value, volume: Value, path: &str, writes: bool) {
    let mount = json!({"name": volume["name"], "mountPath": path, "readOnly": !writes});
    let container = json!({"name": CONTAINER, "volumeMounts": [mount]});
    merge(pod, &json!({"volumes": [volume], "containers": [container]}));
}

/// The kubelet reads the credentials, so the operator never has them.
fn environment(bucket: &Bucket) -> Vec<Value> {
    let credentials = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|key| {
        json!({"name": key, "valueFrom": {"secretKeyRef": {"name": bucket.secret_name, "key": key}}})
    });
    let endpoint = bucket.endpoint.as_deref();
    let settings = [
        ("AWS_REGION", bucket.region.clone()),
        ("AWS_ENDPOINT_URL", endpoint.map(literal)),
        ("AWS_ALLOW_HTTP", endpoint.map(|url| url.starts_with("http://").to_string())),
        ("SSL_CERT_FILE", bucket.ca_secret_name.as_ref().map(|_| format!("{CA_DIR}/ca.crt"))),
    ];
    let settings = settings.into_iter().filter_map(|(name, value)| Some(variable(name, value?)));
    settings.chain(credentials).collect()
}
