//! Says in a Token's status whether the replicas accept it.

use std::sync::Arc;

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use xashard_client::Access;

use super::grants::Grant;
use crate::cluster::is_running;
use crate::context::Context;
use crate::crd::{READY, Shard, Token, Why, holds, set_condition};
use crate::probe::ProbedPod;

/// Replicas are asked only until all accept it: one that starts later reads the present file.
pub async fn check(context: &Context, shards: &[Arc<Shard>], ca: &str, grant: &Grant) {
    let token = &grant.token;
    let was_ready = token.status.as_ref().is_some_and(|status| {
        holds(&status.conditions, READY) && status.observed_generation == token.metadata.generation
    });
    let readiness = match &grant.issued {
        Err(error) => (false, Why::new("Blocked", format!("{error:#}"))),
        Ok(issued) if was_ready && !issued.is_new => return,
        Ok(issued) => match ask_replicas(context, shards, token, ca, &issued.text).await {
            Ok(()) => (
                true,
                Why::new(
                    READY,
                    "the replicas that ran when it was issued or changed have accepted the token",
                ),
            ),
            Err(message) => (false, Why::new("Waiting", message)),
        },
    };
    report(context, token, readiness).await;
}

pub async fn report(context: &Context, token: &Token, readiness: (bool, Why)) {
    let mut status = token.status.clone().unwrap_or_default();
    let generation = token.metadata.generation;
    (status.observed_generation, status.secret_name) = (generation, token.secret_name());
    set_condition(&mut status.conditions, READY, readiness, generation, Timestamp::now());
    if token.status.as_ref() != Some(&status) {
        let updated = Token { status: Some(status), ..token.clone() };
        if let Err(error) = context.writer.replace_status(&updated).await {
            tracing::warn!(namespace = token.metadata.namespace, "{error:#}");
        }
    }
}

async fn ask_replicas(
    context: &Context,
    shards: &[Arc<Shard>],
    token: &Token,
    ca: &str,
    text: &str,
) -> Result<(), String> {
    let access = Access::new(Some(ca.as_bytes()), Some(text)).map_err(|it| it.message.clone())?;
    let mut result = Err("no replica of a Shard that it names is running".into());
    for shard in shards.iter().filter(|shard| token.covers(&shard.name_any())) {
        for pod in context.pods(shard).iter().filter(|pod| is_running(pod)) {
            let name = pod.name_any();
            match ProbedPod::new(shard, pod, &access).knows_token().await {
                Ok(true) => result = Ok(()),
                Ok(false) => {
                    return Err(format!(
                        "waiting for {name} to accept the token; if that lasts, its image or its \
                         pod is from before limited tokens: set the Shard's spec.image"
                    ));
                }
                Err(cause) => return Err(format!("waiting for {name}: {cause}")),
            }
        }
    }
    result
}
