//! The StatefulSet of a shard's replicas.

use kube::ResourceExt;
use serde_json::{Value, json};

use super::merge::merge;
use super::pod::{key_variable, own_container, pod_spec, variable};
use super::{pod_selector, shard_labels, shard_metadata};
use crate::config::Config;
use crate::crd::{Shard, Storage};
use crate::digest::short_digest;
use crate::names::{CONTAINER, LIMITED_TOKENS_KEY, PORT, REVISION_ANNOTATION, WRITES_LABEL};

/// How many seconds a replica may take to recover before it is restarted.
const RECOVERY_SECONDS: u32 = 6 * 60 * 60;
/// How long a pod that is being deleted goes on serving. Until every node has dropped it from the
/// Services, new connections still come, and would hang if its address were gone.
const FAREWELL_SECONDS: u64 = 3;

pub fn stateful_set(shard: &Shard, config: &Config, size: usize) -> Value {
    json!({
        "apiVersion": "apps/v1",
        "kind": "StatefulSet",
        "metadata": shard_metadata(shard, &shard.name_any()),
        "spec": {
            "replicas": size,
            "serviceName": shard.name_any(),
            "selector": pod_selector(shard),
            "podManagementPolicy": "Parallel",
            "updateStrategy": {"type": "OnDelete"},
            "template": pod_template(shard, config),
            "volumeClaimTemplates": [{
                "metadata": {"name": "data", "labels": shard_labels(shard)},
                "spec": claim_spec(&shard.spec.storage),
            }],
        },
    })
}

pub(super) fn claim_spec(storage: &Storage) -> Value {
    let mut claim = json!({
        "accessModes": ["ReadWriteOnce"],
        "resources": {"requests": {"storage": storage.size}},
    });
    merge(&mut claim, &json!({"storageClassName": storage.storage_class_name}));
    claim
}

/// A pod of another revision is restarted. It hashes what the user asked for and not the template,
/// so that a new release of the operator restarts nothing.
pub fn revision(shard: &Shard) -> String {
    let spec = &shard.spec;
    short_digest(json!([shard.image(), spec.resources, spec.settings, spec.pod_template]))
}

/// The image that the spec gives a replica. A pod template has the last word.
pub fn replica_image(shard: &Shard) -> Option<&str> {
    let own = shard.spec.pod_template.as_ref().map(own_container);
    own.and_then(|container| container["image"].as_str()).or(shard.image())
}

pub fn advertised_url(shard: &Shard) -> String {
    shard.pod_url("$(XASHARD_NAME)")
}

fn pod_template(shard: &Shard, config: &Config) -> Value {
    let secret = shard.uses_tls().then(|| shard.node_secret_name());
    let spec = json!({
        "containers": [container(shard, config)],
        "topologySpreadConstraints": [{
            "topologyKey": "topology.kubernetes.io/zone",
            "maxSkew": 1,
            "whenUnsatisfiable": "ScheduleAnyway",
            "labelSelector": pod_selector(shard),
        }],
        "affinity": {"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [{
            "weight": 100,
            "podAffinityTerm": {
                "topologyKey": "kubernetes.io/hostname",
                "labelSelector": pod_selector(shard),
            },
        }]}},
    });
    let mut template = json!({
        "metadata": {
            // From the start, so that the -rw Service needs no operator.
            "labels": {WRITES_LABEL: "true"},
            "annotations": {
                "kubectl.kubernetes.io/default-container": CONTAINER,
                "prometheus.io/scrape": "true",
                "prometheus.io/port": PORT.to_string(),
                "prometheus.io/scheme": shard.scheme(),
            },
        },
        "spec": pod_spec(config, shard.image(), secret.as_deref(), spec),
    });
    if let Some(overrides) = &shard.spec.pod_template {
        merge(&mut template, overrides);
    }
    let identity = json!({"metadata": {
        "labels": shard_labels(shard),
        "annotations": {REVISION_ANNOTATION: revision(shard)},
    }});
    merge(&mut template, &identity);
    template
}

fn container(shard: &Shard, config: &Config) -> Value {
    let probe = |path: &str, period: u32, failures: u32| {
        json!({
            "httpGet": {"path": path, "port": "api", "scheme": shard.scheme().to_uppercase()},
            "periodSeconds": period,
            "timeoutSeconds": 5,
            "failureThreshold": failures,
        })
    };
    let resources = match &shard.spec.resources {
        Some(resources) => json!(resources),
        None => json!({"requests": {"cpu": "50m", "memory": "256Mi"}}),
    };
    let mut container = json!({
        "name": CONTAINER,
        "command": ["/xashard", "serve"],
        "env": environment(shard, config),
        "ports": [{"name": "api", "containerPort": PORT}],
        "resources": resources,
        "volumeMounts": [{"name": "data", "mountPath": "/data"}],
        "startupProbe": probe("/healthz", 1, RECOVERY_SECONDS),
        "livenessProbe": probe("/healthz", 10, 6),
        // Long enough to stay ready through an election.
        "readinessProbe": probe("/readyz", 2, 3),
    });
    if has_room_for_farewell(shard.spec.pod_template.as_ref().unwrap_or(&Value::Null)) {
        container["lifecycle"] = json!({"preStop": {"sleep": {"seconds": FAREWELL_SECONDS}}});
    }
    container
}

/// Kubernetes refuses a second hook, and a sleep that outlasts the grace period.
fn has_room_for_farewell(template: &Value) -> bool {
    let grace = template["spec"]["terminationGracePeriodSeconds"].as_u64();
    own_container(template)["lifecycle"]["preStop"].is_null()
        && grace.is_none_or(|grace| grace >= 3 * FAREWELL_SECONDS)
}

fn environment(shard: &Shard, config: &Config) -> Vec<Value> {
    let mut variables = vec![
        json!({"name": "XASHARD_NAME", "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}),
        variable("XASHARD_SHARD", shard.name_any()),
        // Below the root of the volume, which may hold lost+found.
        variable("XASHARD_DIR", "/data/replica"),
        variable("XASHARD_LISTEN", config.platform.any_address(PORT)),
        variable("XASHARD_ADVERTISE", advertised_url(shard)),
        variable("XASHARD_BEHIND_LOAD_BALANCER", true),
        variable("XASHARD_LOG_FORMAT", "json"),
        // With XASHARD_CA, for `kubectl exec POD -- xashard status`.
        variable("XASHARD_URL", format!("{}://localhost:{PORT}", shard.scheme())),
    ];
    if shard.uses_tls() {
        let files = [
            ("XASHARD_TLS_CERT", "tls.crt"),
            ("XASHARD_TLS_KEY", "tls.key"),
            ("XASHARD_TLS_CA", "ca.crt"),
            ("XASHARD_CA", "ca.crt"),
            ("XASHARD_TOKEN_FILE", "tokens"),
            ("XASHARD_ADMIN_TOKEN_FILE", "admin-tokens"),
            ("XASHARD_LIMITED_TOKENS_FILE", LIMITED_TOKENS_KEY),
        ];
        variables.extend(files.map(key_variable));
    } else {
        variables.push(variable("XASHARD_INSECURE", true));
    }
    let settings = &shard.spec.settings;
    let settings = [
        ("XASHARD_SEGMENT_BYTES", settings.segment_bytes),
        ("XASHARD_RETAIN_SEGMENTS", settings.retain_segments),
        ("XASHARD_MEMTABLE_BYTES", settings.memtable_bytes),
        ("XASHARD_CACHE_BYTES", settings.cache_bytes),
        ("XASHARD_RESERVE_BYTES", settings.reserve_bytes),
        ("XASHARD_DECISION_RETENTION_SECONDS", settings.decision_retention_seconds),
    ];
    variables.extend(settings.into_iter().filter_map(|(name, value)| Some(variable(name, value?))));
    variables
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{config, shard};

    #[test]
    fn a_new_default_image_changes_nothing() {
        let newer = Config { image: "xashard:newer".into(), ..config() };
        assert_eq!(stateful_set(&shard(3), &newer, 3), stateful_set(&shard(3), &config(), 3));
    }

    /// If this fails, upgrading the operator would restart every pod.
    #[test]
    fn the_revision_is_the_same_in_every_release() {
        assert_eq!(revision(&shard(3)), "73bbc7cb17");
    }

    #[test]
    fn only_what_a_pod_runs_with_changes_the_revision() {
        let changes = |change: Value| {
            let mut changed = json!(shard(3));
            merge(&mut changed["spec"], &change);
            revision(&serde_json::from_value(changed).unwrap()) != revision(&shard(3))
        };
        assert!(changes(json!({"image": "other"})));
        assert!(changes(json!({"resources": {"limits": {"memory": "1Gi"}}})));
        assert!(changes(json!({"settings": {"cacheBytes": 1}})));
        assert!(changes(json!({"podTemplate": {"metadata": {"annotations": {"a": "b"}}}})));
        assert!(!changes(json!({"replicas": 5, "paused": true, "storage": {"size": "9Gi"}})));
    }

    #[test]
    fn the_farewell_gives_way_to_the_users_own_hook_and_to_a_short_grace_period() {
        let hook = |spec: Value| {
            let mut shard = shard(3);
            shard.spec.pod_template = Some(json!({"spec": spec}));
            pod_template(&shard, &config())["spec"]["containers"][0]["lifecycle"]["preStop"].take()
        };
        let own = json!({"exec": {"command": ["true"]}});
        assert_eq!(hook(json!({})), json!({"sleep": {"seconds": 3}}));
        assert_eq!(hook(json!({"terminationGracePeriodSeconds": 2})), Value::Null);
        let container = json!({"name": "xashard", "lifecycle": {"preStop": own}});
        assert_eq!(hook(json!({"containers": [container]})), own);
    }

    #[test]
    fn a_pod_template_adds_a_sidecar_but_cannot_change_whose_pod_it_is() {
        let mut shard = shard(3);
        shard.spec.pod_template = Some(json!({
            "metadata": {"labels": {"xashard.io/shard": "west", "team": "a"}},
            "spec": {"containers": [{"name": "sidecar", "image": "proxy"}]},
        }));
        let template = pod_template(&shard, &config());
        assert_eq!(template["metadata"]["labels"]["xashard.io/shard"], "east");
        assert_eq!(template["metadata"]["labels"]["team"], "a");
        assert_eq!(template["spec"]["containers"][0]["command"][1], "serve");
        assert_eq!(template["spec"]["containers"][1]["image"], "proxy");
    }
}
