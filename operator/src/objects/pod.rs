//! What the pods of replicas and of Jobs have in common.

use serde_json::{Value, json};

use super::merge::merge;
use crate::config::Config;
use crate::crd::Shard;
use crate::names::{ADMIN_SECRET, CONTAINER};

/// Where a pod finds its Secret.
pub const KEYS_DIR: &str = "/etc/xashard";

const USER: u32 = 65532;

/// A pod spec of one container that meets the restricted Pod Security level, with `extra` merged in.
pub fn pod_spec(config: &Config, image: Option<&str>, secret: Option<&str>, extra: Value) -> Value {
    let pull_secrets: Vec<Value> = config
        .image_pull_secrets
        .split(',')
        .filter(|name| !name.trim().is_empty())
        .map(|name| json!({"name": name.trim()}))
        .collect();
    let mut spec = json!({
        "automountServiceAccountToken": false,
        // A Service named xashard would set XASHARD_* variables.
        "enableServiceLinks": false,
        "imagePullSecrets": pull_secrets,
        "securityContext": {
            "runAsNonRoot": true,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [{
            "name": CONTAINER,
            "image": image.unwrap_or(&config.image),
            "imagePullPolicy": config.image_pull_policy,
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "securityContext": {
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
            },
        }],
    });
    if config.platform.fixed_user != Some(false) {
        let ids = json!({"runAsUser": USER, "runAsGroup": USER, "fsGroup": USER});
        merge(&mut spec["securityContext"], &ids);
    }
    if let Some(secret) = secret {
        let keys = json!({
            "volumes": [{"name": "keys", "secret": {"secretName": secret, "defaultMode": 0o440}}],
            "containers": [{
                "name": CONTAINER,
                "volumeMounts": [{"name": "keys", "mountPath": KEYS_DIR, "readOnly": true}],
            }],
        });
        merge(&mut spec, &keys);
    }
    merge(&mut spec, &extra);
    spec
}

/// The same for a pod that runs one command, as the administrator of `shard` if there is one.
pub fn command_pod_spec(
    config: &Config,
    image: Option<&str>,
    shard: Option<&Shard>,
    command: &[String],
) -> Value {
    let secret = shard.is_some_and(Shard::uses_tls).then_some(ADMIN_SECRET);
    let files = [("XASHARD_CA", "ca.crt"), ("XASHARD_TOKEN_FILE", "token")];
    let container = json!({
        "name": CONTAINER,
        "command": command.iter().map(|word| literal(word)).collect::<Vec<String>>(),
        "env": secret.map(|_| files.map(key_variable)),
    });
    pod_spec(config, image, secret, json!({"containers": [container]}))
}

/// Kubernetes would expand a $(NAME) in the user's text.
pub fn literal(text: &str) -> String {
    text.replace('$', "$$")
}

/// What the user's pod template says of the `xashard` container.
pub fn own_container(template: &Value) -> &Value {
    let mut containers = template["spec"]["containers"].as_array().into_iter().flatten();
    containers.find(|container| container["name"] == CONTAINER).unwrap_or(&Value::Null)
}

pub fn variable(name: &str, value: impl ToString) -> Value {
    json!({"name": name, "value": value.to_string()})
}

/// A variable that holds the path of one key of the pod's Secret.
pub fn key_variable((name, key): (&str, &str)) -> Value {
    variable(name, format!("{KEYS_DIR}/{key}"))
}
