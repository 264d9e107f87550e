//! The pod that keeps an Archive, or only reads it.

use kube::ResourceExt;
use serde_json::{Value, json};

use super::destination::{give_access, location};
use super::merge::merge;
use super::metadata;
use super::network_policy::admitting_clients;
use super::pod::command_pod_spec;
use crate::config::Config;
use crate::crd::{Archive, Shard};
use crate::digest::short_digest;
use crate::names::{
    APP_LABEL, ARCHIVE_LABEL, ARCHIVER_PORT, CONTAINER, MANAGED_BY_LABEL, OPERATOR,
    REVISION_ANNOTATION, SHARD_LABEL,
};

/// Where an archiver finds the Shards.
pub struct Source<'a> {
    pub shard: &'a Shard,
    /// Changes with the CA and the admin token, which the archiver reads only when it starts.
    pub keys_digest: String,
}

/// A Deployment, since a StatefulSet would not replace a pod whose node has died. Without a source
/// the pod only reports what can be restored.
pub fn archiver(archive: &Archive, source: Option<&Source>, config: &Config) -> Value {
    json!({
        "apiVersion": "apps/v1",
        "kind": "Deployment",
        "metadata": metadata(archive, &archive.archiver_name(), labels(archive)),
        "spec": {
            "replicas": 1,
            "revisionHistoryLimit": 0,
            "strategy": {"type": "Recreate"},
            "selector": selector(archive),
            "template": pod_template(archive, source, config),
        },
    })
}

pub fn archiver_policy(archive: &Archive, config: &Config) -> Value {
    let metadata = metadata(archive, &archive.archiver_name(), labels(archive));
    admitting_clients(metadata, selector(archive), ARCHIVER_PORT, config)
}

pub(super) fn selector(archive: &Archive) -> Value {
    json!({"matchLabels": {ARCHIVE_LABEL: archive.name_any()}})
}

fn labels(archive: &Archive) -> Value {
    json!({APP_LABEL: "xashard-archiver", MANAGED_BY_LABEL: OPERATOR, ARCHIVE_LABEL: archive.name_any()})
}

fn pod_template(archive: &Archive, source: Option<&Source>, config: &Config) -> Value {
    let shard = source.map(|source| source.shard);
    let mut spec = command_pod_spec(config, None, shard, &command(archive, shard, config));
    let container = json!({
        "name": CONTAINER,
        "ports": [{"name": "metrics", "containerPort": ARCHIVER_PORT}],
        "resources": {"requests": {"cpu": "20m", "memory": "64Mi"}},
        "livenessProbe": {
            "httpGet": {"path": "/healthz", "port": "metrics"},
            "timeoutSeconds": 5,
            "failureThreshold": 6,
        },
    });
    // It may be killed at any point.
    merge(&mut spec, &json!({"terminationGracePeriodSeconds": 2, "containers": [container]}));
    give_access(&mut spec, &archive.spec.destination, source.is_some());
    let annotations =
        json!({"prometheus.io/scrape": "true", "prometheus.io/port": ARCHIVER_PORT.to_string()});
    let mut template = json!({"metadata": {"annotations": annotations}, "spec": spec});
    if let Some(overrides) = &archive.spec.pod_template {
        merge(&mut template, overrides);
    }
    let revision = short_digest(json!([template, source.map(|source| &source.keys_digest)]));
    let identity =
        json!({"labels": labels(archive), "annotations": {REVISION_ANNOTATION: revision}});
    merge(&mut template, &json!({"metadata": identity}));
    merge(&mut template["metadata"]["labels"], &json!({SHARD_LABEL: null}));
    template
}

fn command(archive: &Archive, shard: Option<&Shard>, config: &Config) -> Vec<String> {
    let spec = &archive.spec;
    let mut command =
        ["/xashard", "archive", "run", location(&spec.destination)].map(String::from).to_vec();
    command.push(format!("--listen={}", config.platform.any_address(ARCHIVER_PORT)));
    match shard {
        Some(shard) => command.extend([
            format!("--url={}", shard.service_url()),
            format!("--base-every={}", spec.base_every),
            format!("--retain={}", spec.retain),
        ]),
        None => command.push("--read-only".into()),
    }
    command
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{archive, config, shard};

    fn pod(destination: Value, keys: Option<&str>) -> Value {
        let shard = shard(3);
        let source = keys.map(|keys| Source { shard: &shard, keys_digest: keys.into() });
        pod_template(&archive(destination), source.as_ref(), &config())
    }

    #[test]
    fn credentials_are_only_referred_to_and_plain_http_is_allowed_only_if_the_endpoint_says_so() {
        for (endpoint, allowed) in [("http://s3", "true"), ("https://s3", "false")] {
            let s3 = json!({"url": "s3://a/b", "endpoint": endpoint, "secretName": "bucket"});
            let pod = pod(json!({"s3": s3}), Some("keys"));
            let variables = pod["spec"]["containers"][0]["env"].as_array().unwrap();
            let variable = |name: &str| variables.iter().find(|it| it["name"] == name).unwrap();
            assert_eq!(variable("AWS_ALLOW_HTTP")["value"], allowed);
            let reference = &variable("AWS_SECRET_ACCESS_KEY")["valueFrom"]["secretKeyRef"];
            assert_eq!(reference["name"], "bucket");
        }
    }

    #[test]
    fn a_reader_has_no_token_and_cannot_write_and_new_keys_restart_a_writer() {
        let pod = |keys| pod(json!({"claim": {"name": "vault"}}), keys);
        let mounts = pod(None)["spec"]["containers"][0]["volumeMounts"].take();
        assert!(mounts[0]["readOnly"] == true && mounts[1].is_null(), "{mounts}");
        assert_ne!(pod(Some("old"))["metadata"], pod(Some("new"))["metadata"]);
    }
}
