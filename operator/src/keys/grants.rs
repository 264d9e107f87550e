//! Turns a namespace's Tokens into their Secrets, and into the file that tells replicas of them.

use std::sync::Arc;

use anyhow::{bail, ensure};
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use serde::Serialize;
use serde_json::{Value, json};
use xashard_client::limits::TABLE_NAME_BYTES;

use super::issue::new_token;
use super::secrets::secret;
use crate::cluster::{Applied, secret_text, why_unreadable};
use crate::context::Context;
use crate::crd::Token;
use crate::digest::{sha256, short_digest};
use crate::names::{MANAGED_BY_LABEL, OPERATOR, annotation, namespace, owner};
use crate::objects::metadata;

/// Proves that the operator chose the token. One that a person wrote could be weak, or be another's.
const ISSUED_ANNOTATION: &str = "xashard.io/issued";
/// Half of what a Secret holds, so that no number of Tokens can keep out a new certificate.
const FILE_BYTES: usize = 512 << 10;

pub struct Grant {
    pub token: Arc<Token>,
    /// Or why it has none.
    pub issued: anyhow::Result<Issued>,
}

pub struct Issued {
    pub text: String,
    pub is_new: bool,
}

#[derive(Serialize)]
struct Entry<'a> {
    name: String,
    sha256: String,
    read_only: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    tables: &'a Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    shards: &'a Option<Vec<String>>,
}

/// Gives each Token its Secret, and returns them with the replicas' file.
pub async fn grant(
    context: &Context,
    applied: &mut Applied,
    mut tokens: Vec<Arc<Token>>,
    ca: &str,
) -> (Vec<Grant>, String) {
    // A new Token must not push out one that is in use.
    tokens.sort_by_key(|token| token.creation_timestamp());
    let (mut grants, mut file) = (Vec::new(), String::new());
    for token in tokens {
        let issued = issue(context, applied, &token, ca, &mut file).await;
        grants.push(Grant { token, issued });
    }
    (grants, file)
}

async fn issue(
    context: &Context,
    applied: &mut Applied,
    token: &Token,
    ca: &str,
    file: &mut String,
) -> anyhow::Result<Issued> {
    let Context { writer, caches, .. } = context;
    let old = writer.find(&caches.secrets, namespace(token), &token.secret_name()).await?;
    let is_leaving = |old: &Secret| {
        old.metadata.deletion_timestamp.is_some()
            || owner(old).is_some_and(|uid| Some(uid) != token.metadata.uid.as_deref())
    };
    ensure!(
        !old.as_ref().is_some_and(is_leaving),
        "Secret {} is being deleted, or belongs to something else: wait, or rename the Token",
        token.secret_name()
    );
    let issued = match old.as_ref().and_then(|old| issued_text(token, old)) {
        Some(text) => Issued { text: text.into(), is_new: false },
        None => Issued { text: new_token()?, is_new: true },
    };
    let entry = entry(token, &issued.text, FILE_BYTES - file.len())?;
    // A token that is in use goes on working, even if its Secret cannot be written just now.
    if !issued.is_new {
        file.push_str(&entry);
    }
    writer.apply(&caches.secrets, applied, token_secret(token, &issued.text, ca)).await?;
    if issued.is_new {
        file.push_str(&entry);
    }
    Ok(issued)
}

fn token_secret(token: &Token, text: &str, ca: &str) -> Value {
    let mut metadata = metadata(token, &token.secret_name(), json!({MANAGED_BY_LABEL: OPERATOR}));
    metadata["annotations"] = json!({ISSUED_ANNOTATION: proof(token, text)});
    secret(metadata, &[("ca.crt", ca), ("token", text)])
}

fn issued_text<'a>(token: &Token, secret: &'a Secret) -> Option<&'a str> {
    let text = secret_text(secret, "token")?;
    (annotation(secret, ISSUED_ANNOTATION)? == proof(token, text)).then_some(text)
}

fn proof(token: &Token, text: &str) -> String {
    short_digest(json!([token.name_any(), text]))
}

/// One item of a YAML list. Replicas refuse the whole file for one bad item, so none gets in.
fn entry(token: &Token, text: &str, room: usize) -> anyhow::Result<String> {
    if let Some(why) = why_unreadable(token) {
        bail!(why);
    }
    let (tables, shards) = (&token.spec.tables, &token.spec.shards);
    ensure!(
        tables.iter().flatten().all(|table| table.len() <= TABLE_NAME_BYTES),
        "a table's name has at most {TABLE_NAME_BYTES} bytes: correct spec.tables"
    );
    let (name, sha256, read_only) = (token.name_any(), sha256(text), token.spec.read_only);
    let entry = serde_yaml::to_string(&[Entry { name, sha256, read_only, tables, shards }])?;
    ensure!(
        entry.len() <= room,
        "the Tokens of a namespace may take {} KiB together: delete some, or shorten their lists",
        FILE_BYTES >> 10
    );
    Ok(entry)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crd::TokenSpec;

    fn token(name: &str, tables: &[&str]) -> Token {
        let tables = Some(tables.iter().map(|table| table.to_string()).collect());
        Token::new(name, TokenSpec { read_only: true, tables, shards: None })
    }

    #[test]
    fn entries_join_into_a_list_in_which_names_stay_text() {
        let tables = ["a: b", "- \"c\" #", "null", "\u{2028}"];
        let tokens = [token("true", &tables), token("1", &["t"])];
        let file = tokens.map(|token| entry(&token, "abc", FILE_BYTES).unwrap()).concat();
        let list: Value = serde_yaml::from_str(&file).unwrap();
        let sha256 = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        let first = json!({"name": "true", "sha256": sha256, "read_only": true, "tables": tables});
        assert_eq!((&list[0], &list[1]["name"]), (&first, &json!("1")));
    }

    #[test]
    fn an_entry_that_would_spoil_the_file_is_refused() {
        assert!(entry(&token("a", &[&"é".repeat(200)]), "abc", FILE_BYTES).is_err());
        assert!(entry(&token("a", &["t"]), "abc", 50).is_err());
    }

    #[test]
    fn only_the_text_that_was_issued_for_this_name_is_kept() {
        let own = token("a", &["t"]);
        let mut secret = token_secret(&own, "abc", "ca");
        secret["metadata"]["ownerReferences"] = json!([]);
        let mut secret: Secret = serde_json::from_value(secret).unwrap();
        assert_eq!(issued_text(&own, &secret), Some("abc"));
        assert_eq!(issued_text(&token("b", &["t"]), &secret), None);
        secret.data.as_mut().unwrap().get_mut("token").unwrap().0 = b"weak".into();
        assert_eq!(issued_text(&own, &secret), None);
    }
}
