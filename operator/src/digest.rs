//! Hashes that stay the same from one release to the next.

use ring::digest::{SHA256, digest};
use serde_json::Value;

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn sha256(text: &str) -> String {
    hex(digest(&SHA256, text.as_bytes()).as_ref())
}

/// Ten hex digits, whatever the order of the keys.
pub fn short_digest(mut value: Value) -> String {
    value.sort_all_objects();
    sha256(&value.to_string())[..10].into()
}
