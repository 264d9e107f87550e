//! The Jobs that resolve branches, move slots, and restore backups and archives.

use kube::ResourceExt;
use serde_json::{Value, json};
use xashard_client::wire::Directory;

use super::destination::{give_access, location, mount};
use super::merge::merge;
use super::pod::{command_pod_spec, own_container};
use super::stateful_set::claim_spec;
use super::{archiver, metadata};
use crate::config::Config;
use crate::crd::{Archive, Shard, XaResolution};
use crate::names::{
    APP_LABEL, CONTAINER, MANAGED_BY_LABEL, MOVER_JOB, MOVES_LABEL, OPERATOR, RESOLVES_LABEL,
    SHARD_LABEL,
};
use crate::quantity::amount;
use crate::slots::Orders;

/// Ends a run whose pod never starts, so that the next one can.
const RESOLUTION_DEADLINE_SECONDS: u32 = 600;

/// Kubernetes deletes a mover this long after it has failed, and the next one can then start.
const MOVER_RETRY_SECONDS: u32 = 60;

/// What of the replicas' pod template a Job needs too, to run where they may.
const PLACEMENT: [&str; 9] = [
    "nodeSelector",
    "tolerations",
    "imagePullSecrets",
    "securityContext",
    "serviceAccountName",
    "priorityClassName",
    "runtimeClassName",
    "dnsPolicy",
    "dnsConfig",
];

/// For each resource: what a Job asks for, and the highest limit that it needs.
type Needs = [(&'static str, &'static str, &'static str); 2];
const NEEDS: Needs = [("cpu", "10m", "500m"), ("memory", "32Mi", "256Mi")];
/// Building a shard from an archive takes up to all that a replica may have.
const REBUILD_NEEDS: Needs = [("cpu", "50m", "1024"), ("memory", "256Mi", "1024Gi")];

/// These have Istio and Linkerd inject their proxy as a sidecar that ends with the Job.
const NATIVE_SIDECARS: [&str; 3] = [
    "sidecar.istio.io/nativeSidecar",
    "config.alpha.linkerd.io/proxy-enable-native-sidecar",
    "config.beta.linkerd.io/proxy-enable-native-sidecar",
];

pub fn resolution_job(
    resolution: &XaResolution,
    shard: &Shard,
    directory: &Directory,
    config: &Config,
) -> Value {
    let created = resolution.creation_timestamp().map_or(0, |time| time.0.as_second());
    let command = [
        "/xashard-operator".into(),
        "resolve".into(),
        format!("--spec={}", json!(resolution.spec)),
        format!("--directory={}", json!(directory)),
        format!("--requested-at={created}"),
    ];
    let labels = json!({MANAGED_BY_LABEL: OPERATOR, RESOLVES_LABEL: shard.name_any()});
    let metadata = metadata(resolution, &resolution.name_any(), labels);
    // The operator's own image, since it reads what this one reports.
    let mut job = job(metadata, shard, config, None, &command);
    job["spec"]["activeDeadlineSeconds"] = RESOLUTION_DEADLINE_SECONDS.into();
    job
}

/// `shard` is the one through which it reaches them all.
pub fn mover_job(shard: &Shard, orders: &Orders, config: &Config) -> Value {
    let mut command =
        vec!["/xashard".into(), "rebalance".into(), format!("--url={}", shard.service_url())];
    command.extend(orders.weights.iter().map(|(name, weight)| format!("--weight={name}={weight}")));
    command.extend(orders.rows_per_second.map(|rows| format!("--rows-per-second={rows}")));
    command.extend(orders.max_pause_ms.map(|pause| format!("--max-pause-ms={pause}")));
    let labels = json!({MANAGED_BY_LABEL: OPERATOR, MOVES_LABEL: orders.digest()});
    let mut job = job(metadata(shard, MOVER_JOB, labels), shard, config, shard.image(), &command);
    job["spec"]["ttlSecondsAfterFinished"] = MOVER_RETRY_SECONDS.into();
    // It may be killed at any point.
    job["spec"]["template"]["spec"]["terminationGracePeriodSeconds"] = 2.into();
    job
}

pub fn restore_job(shard: &Shard, claim: &str, path: &str, config: &Config) -> Value {
    let mut job = restoring_job(shard, &["restore", &format!("/backup/{path}")], config);
    let volume = json!({"name": "backup", "persistentVolumeClaim": {"claimName": claim}});
    mount(&mut job["spec"]["template"]["spec"], volume, "/backup", false);
    job
}

pub fn archive_restore_job(shard: &Shard, archive: &Archive, time: &str, config: &Config) -> Value {
    let (destination, storage) = (&archive.spec.destination, &shard.spec.storage);
    let words =
        ["archive", "restore", location(destination), "--at", time, "--scratch", "/scratch"];
    let mut job = restoring_job(shard, &words, config);
    // Each failed pod keeps its scratch volume.
    job["spec"]["backoffLimit"] = 1.into();
    let pod = &mut job["spec"]["template"]["spec"];
    pod["containers"][0]["resources"] = resources(shard, REBUILD_NEEDS);
    give_access(pod, destination, false);
    // The shard is built there, and a node's own disk may be far smaller than that.
    let claim = json!({"spec": claim_spec(storage)});
    let scratch = json!({"name": "scratch", "ephemeral": {"volumeClaimTemplate": claim}});
    mount(pod, scratch, "/scratch", true);
    if destination.claim.is_some() {
        // Most volumes can be attached to only one node.
        let beside = json!({
            "topologyKey": "kubernetes.io/hostname",
            "labelSelector": archiver::selector(archive),
        });
        pod["affinity"]["podAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"] =
            json!([beside]);
    }
    job
}

fn restoring_job(shard: &Shard, words: &[&str], config: &Config) -> Value {
    let replicas = format!("--replicas={}", shard.spec.replicas);
    let url = format!("--url={}", shard.pod_url(&shard.pod_name(0)));
    let command = [&["/xashard"], words, &[&replicas, &url]].concat();
    let command: Vec<String> = command.into_iter().map(String::from).collect();
    let metadata = metadata(shard, &shard.restore_job_name(), json!({MANAGED_BY_LABEL: OPERATOR}));
    job(metadata, shard, config, shard.image(), &command)
}

fn job(
    metadata: Value,
    shard: &Shard,
    config: &Config,
    image: Option<&str>,
    command: &[String],
) -> Value {
    let mut spec = json!({
        "restartPolicy": "Never",
        "containers": [{"name": CONTAINER, "resources": resources(shard, NEEDS)}],
    });
    let template = shard.spec.pod_template.as_ref().unwrap_or(&Value::Null);
    for field in PLACEMENT {
        merge(&mut spec, &json!({field: template["spec"][field]}));
    }
    let security = &own_container(template)["securityContext"];
    merge(&mut spec["containers"][0], &json!({"securityContext": security}));
    let mut pod = command_pod_spec(config, image, Some(shard), command);
    merge(&mut pod, &spec);
    json!({
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": metadata,
        "spec": {
            "backoffLimit": 3,
            "template": {
                "metadata": pod_metadata(template, &metadata["labels"]),
                "spec": pod,
            },
        },
    })
}

/// The user's labels and annotations, which meshes and policies go by, less those that would make
/// a Service, a budget, Prometheus or the replicas' anti-affinity take the pod for a replica.
fn pod_metadata(template: &Value, own_labels: &Value) -> Value {
    let native: Value = NATIVE_SIDECARS.into_iter().map(|key| (key, "true")).collect();
    let mut metadata = json!({"labels": {}, "annotations": native});
    let repelling = template["spec"]["affinity"]["podAntiAffinity"].to_string();
    let is_of_replicas = |key: &str| {
        // Kubernetes refuses a profile for a container that the pod lacks.
        let profiled = key.strip_prefix("container.apparmor.security.beta.kubernetes.io/");
        key.starts_with("prometheus.io/")
            || repelling.contains(&json!(key).to_string())
            || profiled.is_some_and(|container| container != CONTAINER)
    };
    for part in ["labels", "annotations"] {
        let theirs = template["metadata"][part].as_object().into_iter().flatten();
        for (key, value) in theirs.filter(|(key, _)| !is_of_replicas(key)) {
            merge(&mut metadata[part], &json!({key: value}));
        }
    }
    merge(&mut metadata["labels"], &json!({SHARD_LABEL: null, APP_LABEL: null}));
    merge(&mut metadata["labels"], own_labels);
    metadata
}

/// A quota on limits refuses a pod that has none, and has little room for one as large as a replica.
fn resources(shard: &Shard, needs: Needs) -> Value {
    if let Some(given) = &shard.spec.job_resources {
        return json!(given);
    }
    let mut replicas = json!(shard.spec.resources);
    let overrides = shard.spec.pod_template.as_ref().map(|it| &own_container(it)["resources"]);
    overrides.filter(|it| !it.is_null()).inspect(|overrides| merge(&mut replicas, overrides));
    let mut resources = json!({"requests": {}});
    for (name, request, most) in needs {
        let limit = match &replicas["limits"][name] {
            Value::Null => None,
            Value::String(limit) => Some(limit.clone()),
            number => Some(number.to_string()),
        };
        let least = |own: &'static str| {
            limit.as_deref().filter(|it| amount(it) < amount(own)).unwrap_or(own)
        };
        resources["requests"][name] = least(request).into();
        if limit.is_some() {
            resources["limits"][name] = least(most).into();
        }
    }
    resources
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{archive, config, shard};

    #[test]
    fn a_job_takes_text_literally_runs_where_replicas_may_and_is_not_taken_for_one() {
        let mut shard = shard(3);
        shard.spec.pod_template = Some(json!({"spec": {"nodeSelector": {"pool": "data"}}}));
        let pod = &restore_job(&shard, "backups", "$(HOME) a", &config())["spec"]["template"];
        assert_eq!(pod["spec"]["containers"][0]["command"][2], "/backup/$$(HOME) a");
        assert_eq!(pod["spec"]["nodeSelector"]["pool"], "data");
        assert_eq!(pod["metadata"]["labels"].get("xashard.io/shard"), None);
    }

    fn pod_with(template: Value) -> Value {
        let mut shard = shard(3);
        shard.spec.pod_template = Some(template);
        restore_job(&shard, "backups", "a", &config())["spec"]["template"].take()
    }

    #[test]
    fn a_job_has_the_users_metadata_but_cannot_be_made_a_replica() {
        let labels = json!({"sidecar.istio.io/inject": "false", "xashard.io/shard": "west"});
        let annotations = json!({"linkerd.io/inject": "disabled"});
        let pod = pod_with(json!({"metadata": {"labels": labels, "annotations": annotations}}));
        let labels = json!({"sidecar.istio.io/inject": "false", MANAGED_BY_LABEL: OPERATOR});
        assert_eq!(pod["metadata"]["labels"], labels);
        assert_eq!(pod["metadata"]["annotations"]["linkerd.io/inject"], "disabled");
        assert_eq!(pod["metadata"]["annotations"]["sidecar.istio.io/nativeSidecar"], "true");
    }

    #[test]
    fn a_job_is_not_repelled_by_the_replicas_and_names_no_sidecar() {
        let term = json!({"labelSelector": {"matchLabels": {"app": "east"}}});
        let affinity =
            json!({"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [term]}});
        let profile = "container.apparmor.security.beta.kubernetes.io/proxy";
        let metadata =
            json!({"labels": {"app": "east", "team": "a"}, "annotations": {profile: "x"}});
        let pod = pod_with(json!({"metadata": metadata, "spec": {"affinity": affinity}}));
        assert_eq!(pod["metadata"]["labels"], json!({"team": "a", MANAGED_BY_LABEL: OPERATOR}));
        assert_eq!(pod["metadata"]["annotations"].get(profile), None);
    }

    #[test]
    fn a_job_has_a_small_limit_wherever_the_replicas_have_one() {
        let resources = |limits: Value| {
            let container = json!({"name": "xashard", "resources": {"limits": limits}});
            let mut pod = pod_with(json!({"spec": {"containers": [container]}}));
            pod["spec"]["containers"][0]["resources"].take()
        };
        assert_eq!(resources(json!({"memory": "16Gi"}))["limits"], json!({"memory": "256Mi"}));
        let tight = resources(json!({"memory": "24Mi", "cpu": 2}));
        assert_eq!(tight["limits"], json!({"memory": "24Mi", "cpu": "500m"}));
        assert_eq!(tight["requests"], json!({"memory": "24Mi", "cpu": "10m"}));
    }

    #[test]
    fn a_restore_from_an_archive_may_use_as_much_memory_as_a_replica() {
        let mut shard = shard(3);
        shard.spec.resources =
            serde_json::from_value(json!({"limits": {"memory": "2Gi"}})).unwrap();
        let job = archive_restore_job(&shard, &archive(json!({})), "", &config());
        let container = &job["spec"]["template"]["spec"]["containers"][0];
        assert_eq!(container["resources"]["limits"], json!({"memory": "2Gi"}));
    }

    #[test]
    fn a_pod_template_of_any_shape_is_left_for_kubernetes_to_refuse() {
        for odd in
            [json!(5), json!([5]), json!({"containers": 5, "labels": [5], "securityContext": 5})]
        {
            let template = json!({"metadata": odd, "spec": odd});
            assert_eq!(pod_with(template.clone())["spec"]["restartPolicy"], "Never");
            let mut shard = shard(3);
            shard.spec.pod_template = Some(template);
            assert_eq!(crate::objects::stateful_set(&shard, &config(), 3)["kind"], "StatefulSet");
        }
    }
}
