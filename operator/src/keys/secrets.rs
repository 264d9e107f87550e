//! Builds and reads the Secrets that hold keys.

use std::collections::BTreeMap;

use anyhow::Context;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::issue::{Certificate, Keys, host_names};
use super::ring::{KeyRing, Trust};
use crate::cluster::secret_text;
use crate::crd::Shard;
use crate::digest::short_digest;
use crate::names::{
    ADMIN_SECRET, CLIENT_SECRET, KEYS_SECRET, LIMITED_TOKENS_KEY, MANAGED_BY_LABEL, OPERATOR,
    annotation,
};
use crate::objects::shard_metadata;
use crate::platform::Platform;

const ISSUER_ANNOTATION: &str = "xashard.io/issuer";
const RENEW_ANNOTATION: &str = "xashard.io/renew-at";

/// The operator's own, with the CA's private key.
pub fn ring_secret(namespace: &str, ring: &KeyRing) -> Value {
    secret(unowned(namespace, KEYS_SECRET), &[("keys.json", &json!(ring).to_string())])
}

pub fn read_ring(secret: &Secret) -> anyhow::Result<KeyRing> {
    // The parser's message could quote a key.
    serde_json::from_str(required(secret, "keys.json")?).ok().with_context(|| {
        format!("Secret {KEYS_SECRET} is damaged: put it back, or delete it to get new keys")
    })
}

/// What applications and administrators read.
pub fn client_secrets(namespace: &str, trust: &Trust) -> [Value; 2] {
    [(CLIENT_SECRET, &trust.tokens), (ADMIN_SECRET, &trust.admin_tokens)].map(|(name, tokens)| {
        secret(unowned(namespace, name), &[("ca.crt", &trust.ca), ("token", &tokens[0])])
    })
}

/// What the user's own `xashard-client` and `xashard-admin` say.
pub fn read_trust(client: &Secret, admin: &Secret) -> anyhow::Result<Trust> {
    let tokens = |secret: &Secret| -> anyhow::Result<Vec<String>> {
        let others = secret_text(secret, "other-tokens").unwrap_or_default();
        let lines = required(secret, "token")?.lines().chain(others.lines());
        Ok(lines.map(|line| line.trim().to_owned()).filter(|line| !line.is_empty()).collect())
    };
    let ca = required(admin, "ca.crt")?.into();
    Ok(Trust {
        ca,
        tokens: tokens(client)?,
        admin_tokens: tokens(admin)?,
        limited_tokens: String::new(),
    })
}

/// What a shard's replicas mount, with the user's certificate from the Secret `tls`.
pub fn node_secret_from(shard: &Shard, trust: &Trust, tls: &Secret) -> anyhow::Result<Value> {
    Ok(node_secret(shard, trust, required(tls, "tls.crt")?, required(tls, "tls.key")?))
}

/// What a shard's replicas mount. It keeps the certificate in `old` while that is good.
pub fn issued_node_secret(
    shard: &Shard,
    platform: &Platform,
    keys: &Keys,
    trust: &Trust,
    old: Option<&Secret>,
    now: u64,
) -> anyhow::Result<Value> {
    let hosts = host_names(shard, platform);
    // With the names, since a Secret may have been restored into another namespace.
    let issuer = short_digest(json!([keys.ca.pem, hosts]));
    let kept = old.and_then(|old| certificate_by(&issuer, old)).filter(|it| now < it.renew_at);
    let certificate = kept.map_or_else(|| keys.issue(shard, hosts, now), Ok)?;
    let mut secret = node_secret(shard, trust, &certificate.pem, &certificate.key_pem);
    secret["metadata"]["annotations"] = json!({
        ISSUER_ANNOTATION: issuer,
        RENEW_ANNOTATION: certificate.renew_at.to_string(),
    });
    Ok(secret)
}

fn certificate_by(issuer: &str, secret: &Secret) -> Option<Certificate> {
    annotation(secret, ISSUER_ANNOTATION).filter(|found| *found == issuer)?;
    Some(Certificate {
        pem: secret_text(secret, "tls.crt")?.into(),
        key_pem: secret_text(secret, "tls.key")?.into(),
        renew_at: annotation(secret, RENEW_ANNOTATION)?.parse().ok()?,
    })
}

/// One Secret, so that a pod's files all change at once.
fn node_secret(shard: &Shard, trust: &Trust, certificate: &str, key: &str) -> Value {
    let files = [
        ("ca.crt", &*trust.ca),
        ("tls.crt", certificate),
        ("tls.key", key),
        ("tokens", &trust.tokens.join("\n")),
        ("admin-tokens", &trust.admin_tokens.join("\n")),
        (LIMITED_TOKENS_KEY, &trust.limited_tokens),
    ];
    secret(shard_metadata(shard, &shard.node_secret_name()), &files)
}

pub fn secret(metadata: Value, files: &[(&str, &str)]) -> Value {
    let data: BTreeMap<&str, ByteString> =
        files.iter().map(|(key, text)| (*key, ByteString(text.as_bytes().into()))).collect();
    json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "data": data})
}

/// With no owner, it outlives the Shards.
fn unowned(namespace: &str, name: &str) -> Value {
    json!({"name": name, "namespace": namespace, "labels": {MANAGED_BY_LABEL: OPERATOR}})
}

fn required<'a>(secret: &'a Secret, key: &str) -> anyhow::Result<&'a str> {
    let text = secret_text(secret, key).filter(|text| !text.trim().is_empty());
    text.with_context(|| format!("Secret {} has no {key}: add it", secret.name_any()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::shard;
    use crate::keys::issue::DAY;

    #[test]
    fn a_certificate_is_kept_until_it_is_old_or_its_ca_or_its_names_change() {
        let new_ring = || KeyRing { in_use: Keys::generate(0).unwrap(), rotation: None };
        let issue = |shard: &Shard, ring: &KeyRing, old: Option<&Secret>, now: u64| {
            issued_node_secret(shard, &Platform::default(), &ring.in_use, &ring.trust(), old, now)
        };
        let (ring, east) = (new_ring(), shard(3));
        let first = issue(&east, &ring, None, 0).unwrap();
        let old: Secret = serde_json::from_value(first.clone()).unwrap();
        let is_kept = |shard: &Shard, ring: &KeyRing, now: u64| {
            issue(shard, ring, Some(&old), now).unwrap()["data"]["tls.crt"]
                == first["data"]["tls.crt"]
        };
        assert!(is_kept(&east, &ring, 100 * DAY));
        assert!(!is_kept(&east, &ring, 200 * DAY) && !is_kept(&east, &new_ring(), 0));
        let mut moved = east.clone();
        moved.metadata.namespace = Some("elsewhere".into());
        assert!(!is_kept(&moved, &ring, 0));
    }
}
