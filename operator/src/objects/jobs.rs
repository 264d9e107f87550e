//! The Jobs that resolve branches and restore backups.

use kube::ResourceExt;
use serde_json::{Value, json};
use xashard_client::wire::Directory;

use super::merge::merge;
use super::metadata;
use super::pod::{key_variable, pod_spec};
use crate::config::Config;
use crate::crd::{Restore, Shard, XaResolution};
use crate::names::{ADMIN_SECRET, CONTAINER, MANAGED_BY_LABEL, OPERATOR, RESOLVES_LABEL};

/// Ends a run whose pod never starts, so that the next one can.
const RESOLUTION_DEADLINE_SECONDS: u32 = 600;

/// What of the replicas' pod template a Job needs too, to run where they may.
const PLACEMENT: [&str; 4] = ["nodeSelector", "tolerations", "imagePullSecrets", "securityContext"];

pub fn resolution_job(
    resolution: &XaResolution,
    shard: &Shard,
    directory: &Directory,
    config: &Config,
) -> Value {
    let command = [
        "/xashard-operator".into(),
        "resolve".into(),
        format!("--spec={}", json!(resolution.spec)),
        format!("--directory={}", json!(directory)),
    ];
    let labels = json!({MANAGED_BY_LABEL: OPERATOR, RESOLVES_LABEL: shard.name_any()});
    let metadata = metadata(resolution, &resolution.name_any(), labels);
    // The operator's own image, since it reads what this one reports.
    let mut job = job(metadata, shard, config, None, &command);
    job["spec"]["activeDeadlineSeconds"] = RESOLUTION_DEADLINE_SECONDS.into();
    job
}

pub fn restore_job(shard: &Shard, restore: &Restore, config: &Config) -> Value {
    let command = [
        "/xashard".into(),
        "restore".into(),
        format!("/backup/{}", restore.path),
        format!("--replicas={}", shard.spec.replicas),
        format!("--url={}", shard.pod_url(&shard.pod_name(0))),
    ];
    let metadata = metadata(shard, &shard.restore_job_name(), json!({MANAGED_BY_LABEL: OPERATOR}));
    let mut job = job(metadata, shard, config, shard.image(), &command);
    let backup = json!({
        "volumes": [{"name": "backup", "persistentVolumeClaim": {"claimName": restore.claim_name}}],
        "containers": [{
            "name": CONTAINER,
            "volumeMounts": [{"name": "backup", "mountPath": "/backup", "readOnly": true}],
        }],
    });
    merge(&mut job["spec"]["template"]["spec"], &backup);
    job
}

fn job(
    metadata: Value,
    shard: &Shard,
    config: &Config,
    image: Option<&str>,
    command: &[String],
) -> Value {
    let secret = shard.uses_tls().then_some(ADMIN_SECRET);
    let files = [("XASHARD_CA", "ca.crt"), ("XASHARD_TOKEN_FILE", "token")];
    // Kubernetes would expand a $(NAME) in the user's text.
    let command: Vec<String> = command.iter().map(|word| word.replace('$', "$$")).collect();
    let mut spec = json!({
        "restartPolicy": "Never",
        "containers": [{
            "name": CONTAINER,
            "command": command,
            "env": secret.map(|_| files.map(key_variable)),
            "resources": {"requests": {"cpu": "10m", "memory": "32Mi"}},
        }],
    });
    if let Some(template) = &shard.spec.pod_template {
        for field in PLACEMENT {
            merge(&mut spec, &json!({field: template["spec"][field]}));
        }
    }
    json!({
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": metadata,
        "spec": {
            "backoffLimit": 3,
            "template": {
                "metadata": {"labels": metadata["labels"]},
                "spec": pod_spec(config, image, secret, spec),
            },
        },
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{config, shard};

    #[test]
    fn a_job_takes_text_literally_runs_where_replicas_may_and_is_not_taken_for_one() {
        let mut shard = shard(3);
        shard.spec.pod_template = Some(json!({"spec": {"nodeSelector": {"pool": "data"}}}));
        let restore = Restore { claim_name: "backups".into(), path: "$(HOME) a".into() };
        let pod = &restore_job(&shard, &restore, &config())["spec"]["template"];
        assert_eq!(pod["spec"]["containers"][0]["command"][2], "/backup/$$(HOME) a");
        assert_eq!(pod["spec"]["nodeSelector"]["pool"], "data");
        assert_eq!(pod["metadata"]["labels"].get("xashard.io/shard"), None);
    }
}
