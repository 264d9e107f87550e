//! The file of tokens that have less than all of an application's rights.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ring::digest::{SHA256, digest};
use serde::Deserialize;
use xashard_client::saved_text;

use super::credentials::cause_of;
use crate::txn::Grant;

/// By the digest of the token, so the time that a lookup takes tells nothing of a token.
#[derive(Default)]
pub struct LimitedTokens(HashMap<String, Arc<Grant>>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    name: String,
    token: Option<String>,
    sha256: Option<String>,
    #[serde(default)]
    read_only: bool,
    #[serde(default, deserialize_with = "present")]
    tables: Option<BTreeSet<String>>,
    #[serde(default, deserialize_with = "present")]
    shards: Option<BTreeSet<String>>,
}

/// A field with nothing after its colon must not pass for one that is left out, which grants all.
fn present<'de, D: serde::Deserializer<'de>>(
    input: D,
) -> Result<Option<BTreeSet<String>>, D::Error> {
    Option::deserialize(input).map(|names| Some(names.unwrap_or_default()))
}

impl LimitedTokens {
    pub fn read(file: &[u8]) -> Result<Self> {
        // The parser's own words may quote a token.
        let entries: Option<Vec<Entry>> = serde_yaml::from_str(&saved_text(file).map_err(cause_of)?).map_err(|cause| {
            let line = cause.location().map_or(1, |at| at.line());
            anyhow!(
                "line {line} is wrong: write a YAML list, in which each entry has `name`, `token` or `sha256`, and may have `read_only` (true or false) and the lists `tables` and `shards`"
            )
        })?;
        let mut tokens = HashMap::new();
        for (number, entry) in (1..).zip(entries.unwrap_or_default()) {
            let (digest, grant) = entry.check().with_context(|| format!("entry {number}"))?;
            let is_new = tokens.insert(digest, Arc::new(grant)).is_none();
            ensure!(is_new, "entry {number} has the token of an earlier one: give each its own");
        }
        Ok(Self(tokens))
    }

    pub fn grant(&self, token: &[u8]) -> Option<Arc<Grant>> {
        self.0.get(&hex_digest(token)).cloned()
    }
}

impl Entry {
    fn check(self) -> Result<(String, Grant)> {
        let Self { name, token, sha256, read_only, tables, shards } = self;
        ensure!(!name.is_empty(), "its `name` is empty: give one");
        for (field, names) in [("tables", &tables), ("shards", &shards)] {
            let is_empty = names.as_ref().is_some_and(BTreeSet::is_empty);
            ensure!(!is_empty, "its `{field}` is empty: name some, or leave it out to allow all");
        }
        let digest = match (token, sha256) {
            (Some(token), None) => {
                let is_sendable =
                    !token.is_empty() && token.bytes().all(|it| it.is_ascii_graphic());
                ensure!(is_sendable, "its `token` must be ASCII with no spaces");
                hex_digest(token.as_bytes())
            }
            (None, Some(digest)) => {
                let is_digest =
                    digest.len() == 64 && digest.bytes().all(|it| it.is_ascii_hexdigit());
                ensure!(is_digest, "its `sha256` must be 64 hex digits");
                ensure!(
                    !digest.eq_ignore_ascii_case(&hex_digest(b"")),
                    "its `sha256` is that of no token at all"
                );
                digest.to_ascii_lowercase()
            }
            _ => bail!("it must have either `token` or `sha256`"),
        };
        Ok((digest, Grant { name, read_only, tables, shards }))
    }
}

fn hex_digest(token: &[u8]) -> String {
    let digest = digest(&SHA256, token);
    let halves = digest.as_ref().as_chunks().0.iter().map(|half| u128::from_be_bytes(*half));
    halves.map(|half| format!("{half:032x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_known_by_its_text_or_by_its_digest() {
        let of_abc = "BA7816BF8F01CFEA414140DE5DAE2223B00361A396177A9CB410FF61F20015AD";
        let file = format!(
            "\u{feff}- {{name: a, token: 123, tables: [7]}}\r\n- {{name: b, sha256: {of_abc}}}"
        );
        let tokens = LimitedTokens::read(file.as_bytes()).unwrap();
        assert_eq!(tokens.grant(b"123").unwrap().tables, Some(["7".into()].into()));
        assert_eq!(tokens.grant(b"abc").unwrap().name, "b");
        assert!(tokens.grant(of_abc.as_bytes()).is_none());
    }

    #[test]
    fn a_file_with_no_entry_has_no_tokens() {
        for file in ["", "\n", "# none\n", "[]"] {
            assert!(LimitedTokens::read(file.as_bytes()).unwrap().0.is_empty(), "{file:?}");
        }
    }

    #[test]
    fn a_slip_that_would_grant_more_is_refused_and_no_token_is_quoted() {
        for (file, words) in [
            ("hunter2", "line 1 is wrong"),
            ("- name: a\n  hunter2: x", "line 2 is wrong"),
            ("- name: a\n  token: hunter2\n  readonly: true", "line 3 is wrong"),
            ("- name: a\n  token: hunter2\n  tables: orders", "line 3 is wrong"),
            ("- name: a\n  token: hunter2\n  read_only:", "line 3 is wrong"),
            ("- name: a\n  token: hunter2\n  tables:", "entry 1: its `tables` is empty"),
            ("- {name: a, token: hunter2, shards: []}", "entry 1: its `shards` is empty"),
            ("- {name: a, sha256: hunter2}", "64 hex digits"),
            ("- {name: a}", "either `token` or `sha256`"),
            ("- {name: a, token: hunter2}\n- {name: b, token: hunter2}", "entry 2 has the token"),
        ] {
            let refusal = format!("{:#}", LimitedTokens::read(file.as_bytes()).err().expect(file));
            assert!(refusal.contains(words) && !refusal.contains("hunter2"), "{file}: {refusal}");
        }
    }
}
